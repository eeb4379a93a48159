//! What the drills of a transfer have in common. Each phone makes or takes at most one long call.

use anyhow::{Context, Result, ensure};
use imsplane::internal::ims::transfer::api::{Order, State};
use imsplane::internal::ims::transfer::command::{CALLS_LEFT, Move};
use imsplane::internal::ims::transfer::signed::Letter;
use imsplane::internal::wire::diameter::{avp, result};

use super::TELLS_CFD;
use crate::drill::checks::expect_text;
use crate::drill::ims::scene::expect_uri;
use crate::drill::ims::subscriber::sip;
use crate::drill::ims::{Core, Subscriber};
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::host;
use crate::ims::operator::Ctl;
use crate::rig;

/// The events of a call, which are all that an application sees of it.
const OF_A_CALL: [&str; 3] = ["Incoming", "Established", "Ended"];

impl Core<'_> {
    /// Registers a phone with an LCF, which knows no other P-CSCF.
    pub(super) fn add_movable(&mut self, name: Party, pcscf: Party, scscf: Party) -> Result<()> {
        self.add(Subscriber { name, scscf, criteria: TELLS_CFD })?;
        let key = self.operator("cfs").key().public();
        self.start_phone(name, &[pcscf], &format!("--rings --lcf {key}"))?;
        self.register(name)
    }

    /// Until the CFS finds each of these up, with so many users.
    pub(super) fn await_users(&mut self, cfs: Party, wanted: &[(Party, u64)]) -> Result<()> {
        rig::wait_for(&format!("{cfs} to count {wanted:?}"), || {
            Ok(self.ctl(cfs, "nodes")?.finish()?.shows(wanted)?.then_some(()))
        })
    }

    /// Opens a scene with the command as its title.
    pub(super) fn command(&mut self, cfs: Party, words: &str) -> Result<Ctl> {
        self.scene(format!("at {cfs}: imsplane ctl {words}"))?;
        self.ctl(cfs, words)
    }

    /// The scene's first Move for this phone. It must come straight from the home CFS, and be signed.
    pub(super) fn expect_move(&mut self, phone: Party, from: Party) -> Result<(Seen<Sip>, Move)> {
        let message = self.request_to(phone, "MESSAGE")?;
        ensure!(message.from == "cfs", "{phone} was told by {}", message.from);
        let keys = [self.operator("cfs").key().public()];
        let letter = Letter::<Move>::open(&message.message(), &keys, &private(phone), message.at);
        let order = letter.map_err(|flaw| anyhow::anyhow!("the Move is {flaw:?}"))?.statement;
        let source = self.sip_address(from).to_string();
        ensure!(order.from == source, "{phone} was told to leave {}, not {source}", order.from);
        Ok((message, order))
    }

    /// The phone is told to leave `from`, registers by these two, and says that no call is left.
    pub(super) fn expect_moved(&mut self, phone: Party, from: Party, by: [Party; 2]) -> Result<()> {
        self.expect_move(phone, from)?;
        self.expect_registration(phone, by)?;
        let scene = self.scene;
        let ok = self.expect_sip(&format!("{phone} to say that it has moved"), |it| {
            it.place >= scene && (it.from, it.to, it.code()) == (phone, "cfs", Some(200))
        })?;
        ensure!(ok.header(CALLS_LEFT).is_none(), "{phone} has left a call behind");
        Ok(())
    }

    /// In this scene it is challenged and registered by these two, and the CFD is told.
    pub(super) fn expect_registration(&mut self, phone: Party, by: [Party; 2]) -> Result<()> {
        let (scene, [pcscf, scscf], user) = (self.scene, by, sip(phone));
        for (from, to, code) in [(scscf, "icscf", 401), (pcscf, phone, 200), ("cfd", scscf, 200)] {
            self.expect_sip(&format!("{from}'s {code} to a REGISTER of {phone}"), |it| {
                (it.from, it.to, it.code(), it.method()) == (from, to, Some(code), "REGISTER")
                    && it.place >= scene
                    && it.uris("To") == [&user]
            })?;
        }
        Ok(())
    }

    /// The CFS's MAR, which names the new S-CSCF. Returns the MAA.
    pub(super) fn expect_reservation(&mut self, phone: Party, scscf: Party) -> Result<Seen> {
        let exchange = self.expect_hss("cfs", "MAR", result::SUCCESS)?;
        expect_text(&exchange.request, avp::ORIGIN_HOST, &host("cfs"))?;
        expect_text(&exchange.request, avp::PUBLIC_IDENTITY, &sip(phone))?;
        expect_text(&exchange.request, avp::SERVER_NAME, &self.name(scscf))?;
        Ok(exchange.answer)
    }

    /// Follows the replacements of the dialog that `old` made, until one avoids `source`. Returns
    /// that one's INVITE, as a phone got it.
    pub(super) fn expect_replaced(&mut self, old: &Seen<Sip>, source: Party) -> Result<Seen<Sip>> {
        let mut old = old.clone();
        loop {
            let new = self.expect_successor(&old)?;
            let bye =
                self.sent("BYE", new.to, |it| it.from == new.to && it.call_id() == old.call_id())?;
            let ack =
                self.sent("ACK", new.to, |it| it.to == new.to && it.call_id() == new.call_id())?;
            ensure!(ack.place < bye.place, "the old dialog was ended before the new one was up");
            let address = self.sip_address(source).to_string();
            if !new.uris("Record-Route").iter().any(|hop| hop.contains(&address)) {
                return Ok(new);
            }
            old = new;
        }
    }

    /// The call that they have had all along still works, and they have seen nothing of its moves.
    pub(super) fn end_long_call(&mut self, caller: Party, callee: Party) -> Result<()> {
        self.hang_up(caller, callee)?;
        self.await_event(caller, "Ended { call: CallId(1), end: HungUp(200) }")?;
        for (phone, wanted) in [(caller, &OF_A_CALL[1..]), (callee, &OF_A_CALL)] {
            let kind = |line: &String| OF_A_CALL.into_iter().find(|kind| line.starts_with(kind));
            let found = Vec::from_iter(self.printed_by(phone)?.iter().filter_map(kind));
            ensure!(found == wanted, "{phone}'s application has seen {found:?}");
        }
        Ok(())
    }

    /// The INVITE with Replaces that a phone has accepted in place of this one.
    fn expect_successor(&mut self, old: &Seen<Sip>) -> Result<Seen<Sip>> {
        let named = format!("{};", old.call_id());
        let new = rig::wait_for("the dialog to be replaced", || {
            self.watch()?;
            let is_it = |it: &Seen<Sip>| {
                it.header("Replaces").is_some_and(|value| value.starts_with(&named))
                    && it.from.contains("pcscf")
                    && !it.to.contains("cscf")
                    && self.sip.iter().any(|ok| ok.answers(it) && ok.code() == Some(200))
            };
            Ok(self.requests("INVITE").into_iter().find(is_it))
        })?;
        let first = self.sent("INVITE", new.to, |it| it.call_id() == new.call_id())?;
        expect_uri(&new, "P-Asserted-Identity", &sip(first.from))?;
        Ok(new)
    }
}

/// The order ends with so many users at each target, and nobody and no call left.
pub(super) fn expect_done(ctl: Ctl, wanted: &[(Party, u64)]) -> Result<Order> {
    let (order, account) = ctl.finish()?.order().context("ctl printed no order")?;
    let found = Vec::from_iter(order.to.iter().map(|it| (&*it.node.name, it.moved)));
    ensure!(order.state == State::Done && found == wanted, "the order ended as {order:?}");
    ensure!(account.is_empty() && order.calls_left == 0, "its account has {account:?}");
    Ok(order)
}

fn private(phone: Party) -> String {
    sip(phone).replace("sip:", "")
}
