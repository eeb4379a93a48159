//! An I-CSCF and a CFD join the core and leave it, and the others learn of that from DNS alone.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, ensure};

use super::steps::expect_done;
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::subscriber::sip;
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::Stage;
use crate::ims::operator::WHOLE_REGISTRATION;
use crate::rig::{self, knot::Knot};

pub const DRILL: Drill = Drill {
    name: "scale-dns",
    outcome: "an I-CSCF and a CFD are added and removed, the CFS updates Knot, and traffic follows",
    parties: &[
        "alice", "bob", "carol", "pcscf", "icscf1", "icscf2", "scscf", "cfd1", "cfd2", "cfs",
        "dra", "hss1",
    ],
    play,
};

const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 53));
/// Each role, with the node that it starts with and the one that is added.
const ROLES: [(&str, Party, Party); 2] = [("icscf", "icscf1", "icscf2"), ("cfd", "cfd1", "cfd2")];
/// Were the added nodes still in use, all of so many rounds would hardly miss them.
const QUIET_ROUNDS: usize = 3;

fn play(stage: &mut Stage) -> Result<()> {
    let knot = &Knot::start(SERVER, "ims.test")?;
    let core = &mut Core::start(stage, &[])?;
    use_dns(core, knot)?;
    for (role, first, _) in ROLES {
        expect_published(core, knot, role, &[(first, 100)])?;
    }
    core.aside("alice and bob register, and one calls the other")?;
    let found = traffic(core)?;
    ensure!(found == ["icscf1", "cfd1"].into(), "their requests went to {found:?}");

    for (role, first, added) in ROLES {
        let flags = format!("--role {role} --uri {} --capacity 3000000", core.name(added));
        core.command("cfs", &format!("node add {added} {flags}"))?.finish()?;
        expect_published(core, knot, role, &[(first, 33), (added, 100)])?;
    }
    core.aside("they do so again, until both nodes of each role have had requests")?;
    let mut used = BTreeSet::new();
    rig::wait_for("requests to reach all four nodes", || {
        used.extend(traffic(core)?);
        Ok((used.len() == 4).then_some(()))
    })?;

    for (role, first, added) in ROLES {
        expect_done(core.command("cfs", &format!("drain {added}"))?, &[(first, 0)])?;
        expect_published(core, knot, role, &[(first, 100)])?;
        core.command("cfs", &format!("node remove {added}"))?.finish()?;
        let left = knot.look_up(&format!("{added}.nodes.ims.test"), "A")?;
        ensure!(left.is_empty(), "{added} has left its address in DNS");
    }
    core.aside("they do so again, until the TTL has run out and the removed nodes get nothing")?;
    let mut quiet = 0;
    rig::wait_for("requests to leave the removed nodes", || {
        quiet = if traffic(core)? == ["icscf1", "cfd1"].into() { quiet + 1 } else { 0 };
        Ok((quiet == QUIET_ROUNDS).then_some(()))
    })?;

    ROLES.iter().for_each(|(.., added)| core.end(added));
    core.scene("icscf2 and cfd2 are stopped, and carol registers")?;
    register_anew(core, "carol")?;
    core.check_path(
        "REGISTER",
        &["carol", "pcscf", "icscf1", "scscf", "pcscf", "icscf1", "scscf", "cfd1"],
    )?;
    core.await_users("cfs", &[("pcscf", 3), ("scscf", 3)])
}

/// Restarts the CSCFs with names for their next hops, and the CFS with one node of each role.
fn use_dns(core: &mut Core, knot: &Knot) -> Result<()> {
    for party in ["pcscf", "scscf"] {
        let config = core.config(party).replace(&core.name("icscf1"), "sip:icscf.ims.test");
        core.start_node(party, &format!("{config}[dns]\nservers = ['{SERVER}']\n"))?;
    }
    core.await_log("scscf", "of pool dra is up")?;
    let config = ROLES.iter().fold(core.config("cfs"), |config, (role, _, added)| {
        config.replace(
            &format!("{{ name = '{added}', role = '{role}', uri = '{}' }},", core.name(added)),
            "",
        )
    });
    let dns = format!(
        "[cfs.dns]\nserver = '{SERVER}'\nzone = 'ims.test'\nkey_file = '{}'\nttl = '1s'\n\
         weights = 'capacity'\nicscf = 'icscf.ims.test'\ncfd = 'cfd.ims.test'\n",
        knot.key_file()
    );
    core.start_node("cfs", &(config + &dns))?;

    let profile = core.file(&format!(
        "<ServiceProfile><InitialFilterCriteria><Priority>1</Priority><TriggerPoint>\
         <ConditionTypeCNF>0</ConditionTypeCNF><SPT><Group>0</Group><Method>REGISTER</Method></SPT>\
         </TriggerPoint><ApplicationServer><ServerName>sip:cfd.ims.test</ServerName>\
         {WHOLE_REGISTRATION}</ApplicationServer></InitialFilterCriteria></ServiceProfile>"
    ))?;
    ["alice", "bob", "carol"]
        .iter()
        .try_for_each(|user| core.add_sim(user, &format!("--profile {profile}")))
}

/// Knot comes to have just these nodes for the role, with these weights.
fn expect_published(
    core: &mut Core,
    knot: &Knot,
    role: &str,
    nodes: &[(Party, u16)],
) -> Result<()> {
    let name = format!("_sip._udp.{role}.ims.test");
    let record = |(node, weight): &(Party, u16)| format!("0 {weight} 5060 {node}.nodes.ims.test.");
    let wanted = BTreeSet::from_iter(nodes.iter().map(record));
    rig::wait_for(&format!("{name} to be {wanted:?}"), || {
        Ok(knot.look_up(&name, "SRV")?.iter().eq(&wanted).then_some(()))
    })?;
    nodes.iter().for_each(|node| core.note(format!("Knot has {name} SRV {}", record(node))));
    Ok(())
}

/// Both phones register, and one calls the other. Returns the I-CSCFs and CFDs that had a part.
fn traffic(core: &mut Core) -> Result<BTreeSet<Party>> {
    core.watch()?;
    core.scene = core.seen();
    for phone in ["alice", "bob"] {
        register_anew(core, phone)?;
    }
    core.call("alice", &sip("bob"), &["bob"])?;
    let visited = [core.path("REGISTER"), core.path("INVITE")].concat().into_iter();
    Ok(visited.filter(|party| ROLES.iter().any(|(role, ..)| party.starts_with(role))).collect())
}

/// A server is drawn by the Call-ID, which a phone keeps until it restarts.
fn register_anew(core: &mut Core, phone: Party) -> Result<()> {
    core.start_phone(phone, &["pcscf"], "")?;
    core.register(phone)?;
    let (scene, user) = (core.scene, sip(phone));
    let is_recorded = |it: &Seen<Sip>| {
        it.place >= scene
            && it.from.starts_with("cfd")
            && it.code() == Some(200)
            && it.uris("To") == [&user]
    };
    core.expect_sip(&format!("a CFD to record {phone}"), is_recorded).map(drop)
}
