//! Another operator drains a P-CSCF that serves our users.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use imsplane::internal::ims::transfer::api::{Cause, Node, Role};
use imsplane::internal::ims::transfer::roaming::{Announcement, Announcements, EVENT};
use imsplane::internal::ims::transfer::signed::{Letter, SigningKey};
use nix::sys::signal::Signal::SIGKILL;

use super::steps::expect_done;
use crate::diameter::REALM;
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::core::VISITED;
use crate::drill::ims::subscriber::sip;
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::Stage;
use crate::rig;

pub const DRILL: Drill = Drill {
    name: "transfer-roaming",
    outcome: "the home CFS moves its users as a visited CFS announces, but only between P-CSCFs",
    parties: &[
        "vcfs", "cfs", "alice", "vpcscf1", "vpcscf2", "icscf", "scscf1", "cfd", "pcscf", "bob",
        "scscf2", "dra", "hss1",
    ],
    play,
};

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.draw_only(|_| false);
    core.add_movable("bob", "pcscf", "scscf1")?;
    core.await_users("cfs", &[("pcscf", 1)])?;
    core.await_users("vcfs", &[("vpcscf1", 0), ("vpcscf2", 0)])?;

    core.scene("alice is the first to register in the visited network")?;
    ensure!(!core.sip.iter().any(|it| it.to == "vcfs" && it.is("SUBSCRIBE")), "it is too early");
    core.add_movable("alice", "vpcscf1", "scscf1")?;
    let subscribe = core.request_to("vcfs", "SUBSCRIBE")?;
    ensure!(subscribe.from == "cfs" && subscribe.header("Event") == Some(EVENT), "it is another");
    core.expect_response(&subscribe, 200)?;
    core.aside("she calls bob, who is at home")?;
    let invite = core.connect("alice", &sip("bob"), "bob")?;

    core.command("vcfs", "drain vpcscf1 --cause overload")?.finish()?;
    let notify = core.sent("NOTIFY", "cfs", |it| it.to == "cfs" && it.mentions("vpcscf1"))?;
    check_announced(core, &notify)?;
    core.expect_response(&notify, 200)?;
    let order = expect_done(core.ctl("cfs", "order 1")?, &[("vpcscf2", 1)])?;
    ensure!((&*order.ordered_by, order.cause) == (VISITED, Cause::Overload), "it is {order:?}");
    core.expect_moved("alice", "vpcscf1", ["vpcscf2", "scscf1"])?;
    core.expect_replaced(&invite, "vpcscf1")?;

    core.aside("with vpcscf1 gone, she hangs up")?;
    core.signal("vpcscf1", SIGKILL)?;
    core.end_long_call("alice", "bob")?;
    overstep(core, &notify)
}

fn check_announced(core: &Core, notify: &Seen<Sip>) -> Result<()> {
    let keys = [core.operator("vcfs").key().public()];
    let letter = Letter::<Announcements>::open(&notify.message(), &keys, REALM, notify.at);
    let orders = letter.map_err(|flaw| anyhow!("the NOTIFY is {flaw:?}"))?.statement.orders;
    let is_right = |it: &Announcement| {
        let alternatives = it.to.iter().map(|(node, percent)| (&*node.name, *percent));
        it.cause == Cause::Overload && alternatives.eq([("vpcscf2", 100.0)])
    };
    ensure!(matches!(&orders[..], [only] if is_right(only)), "it announces {orders:?}");
    Ok(())
}

/// No CFS would send these, so the drill takes the visited one's place in the subscription.
fn overstep(core: &mut Core, genuine: &Seen<Sip>) -> Result<()> {
    core.scene("the visited CFS's key orders users off an S-CSCF; then another key, off a P-CSCF")?;
    core.end("vcfs");
    let socket = UdpSocket::bind(core.sip_address("vcfs"))?;
    let [partners, own] = ["vcfs", "cfs"].map(|it| core.operator(it).key());
    for (role, nodes, key, phrase) in [
        (Role::Scscf, ["scscf1", "scscf2"], partners, "Only Your Own P-CSCFs"),
        (Role::Pcscf, ["vpcscf2", "vpcscf1"], own, "Bad Signature"),
    ] {
        socket.send_to(&forged(core, genuine, role, nodes, &key), core.sip_address("cfs"))?;
        let notify =
            core.sent("NOTIFY", "cfs", |it| it.to == "cfs" && it.mentions(&branch(role)))?;
        let refusal = core.expect_response(&notify, 403)?;
        ensure!(refusal.mentions(phrase), "the 403 does not say \"{phrase}\"");
    }
    ensure!(core.ctl("cfs", "orders")?.finish()?.orders()?.len() == 1, "an order was made");
    core.await_users("cfs", &[("scscf1", 2), ("scscf2", 0)])
}

fn forged(
    core: &Core,
    genuine: &Seen<Sip>,
    role: Role,
    nodes: [Party; 2],
    key: &SigningKey,
) -> Vec<u8> {
    let [from, to] = nodes.map(|it| Node {
        name: it.into(),
        role,
        uri: core.name(it),
        address: None,
        capacity: 1000,
    });
    let (id, to, cause) = (role.to_string(), vec![(to, 100.0)], Cause::Maintenance);
    let orders = vec![Announcement { id, from, cause, to, drain: true, cancelled: false }];
    let letter =
        Letter::new(REALM, rig::unix_time(), Duration::from_secs(60), Announcements { orders });
    let dialog = ["From", "To", "Call-ID", "Event", "Subscription-State"]
        .map(|name| format!("{name}: {}\r\n", genuine.header(name).unwrap_or_default()));
    let head = format!(
        "NOTIFY {} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch={}\r\nMax-Forwards: 70\r\n{}CSeq: {} NOTIFY\r\n",
        genuine.uri(),
        core.sip_address("vcfs"),
        branch(role),
        dialog.concat(),
        1_000_000 + role as u32
    );
    [head.into_bytes(), letter.seal(key)].concat()
}

fn branch(role: Role) -> String {
    format!("z9hG4bK-forged-{role}")
}
