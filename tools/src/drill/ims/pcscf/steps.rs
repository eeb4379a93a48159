//! What the drills of a callee's P-CSCF have in common.
//!
//! alice is on `pcscf1`, which works. The others are on `pcscf2`, which fails, and turn to `pcscf1`.
//! The drill is the radio: it tells a phone what its serving node has done.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{avp, result};
use nix::sys::signal::Signal::SIGKILL;

use crate::diameter::HSS;
use crate::drill::checks::expect_text;
use crate::drill::ims::scene::{Exchange, expect_number};
use crate::drill::ims::subscriber::{imsi, sip};
use crate::drill::ims::{Core, Criterion, Subscriber};
use crate::drill::seen::{Party, Seen, Sip};
use crate::mme::{Event, Imsi, RE_ATTACH_PROCEDURE};

/// The User-Authorization-Type that `[private_codes]` has by default.
pub const NEW_REGISTRATION_NEEDED: u32 = 1000;

#[derive(Clone, Copy)]
pub struct Callee {
    pub name: Party,
    pub scscf: Party,
    /// The MME or SGSN where the phone is.
    pub node: Party,
    pub criteria: &'static [Criterion],
}

impl Callee {
    pub const fn on(node: Party, name: Party, scscf: Party) -> Callee {
        Callee { name, scscf, node, criteria: &[] }
    }

    pub fn imsi(self) -> String {
        imsi(self.name)
    }

    fn event(self, kind: fn(Imsi) -> Event) -> Result<String> {
        Ok(format!("{:?}", kind(self.imsi().parse()?)))
    }
}

impl Core<'_> {
    /// Registers alice, and attaches and registers the others.
    pub fn add_users(&mut self, callees: &[Callee]) -> Result<()> {
        self.add_registered(Subscriber { name: "alice", scscf: "scscf1", criteria: &[] })?;
        for &callee @ Callee { name, scscf, node, criteria } in callees {
            self.add(Subscriber { name, scscf, criteria })?;
            self.tell(node, &format!("attach {}", callee.imsi()))?;
            self.await_event(node, &callee.event(Event::Attached)?)?;
            self.start_phone(name, &["pcscf2", "pcscf1"], "--rings")?;
            self.register(name)?;
        }
        Ok(())
    }

    /// The phone goes to the other radio, and both nodes know it.
    pub(super) fn roam(&mut self, callee: Callee, to: Party) -> Result<Callee> {
        self.tell(callee.node, &format!("leave {}", callee.imsi()))?;
        self.tell(to, &format!("arrive {}", callee.imsi()))?;
        self.await_event(to, &callee.event(Event::Attached)?)?;
        Ok(Callee { node: to, ..callee })
    }

    pub(super) fn wipe_pcscf(&mut self) -> Result<()> {
        self.signal("pcscf2", SIGKILL)?;
        self.start_party("pcscf2")?;
        self.note("pcscf2 is back, with no memory");
        Ok(())
    }

    /// alice calls. Returns her INVITE, once the callee's S-CSCF has sent it to the failed P-CSCF.
    pub(super) fn dial(&mut self, callee: Callee) -> Result<Seen<Sip>> {
        self.tell("alice", &format!("call {}", sip(callee.name)))?;
        self.request_to("pcscf2", "INVITE")?;
        self.request_to("pcscf1", "INVITE")
    }

    /// The private UAR, and its success.
    pub fn expect_uar(&mut self, client: Party, callee: Callee) -> Result<Exchange> {
        let exchange = self.expect_hss(client, "UAR", result::SUCCESS)?;
        expect_number(&exchange.request, avp::USER_AUTHORIZATION_TYPE, NEW_REGISTRATION_NEEDED)?;
        expect_text(&exchange.request, avp::PUBLIC_IDENTITY, &sip(callee.name))?;
        ensure!(!exchange.request.mentions(&callee.imsi()), "{client} has named the IMSI");
        Ok(exchange)
    }

    /// The first CLR or IDR that the logical HSS sends this node about the phone, and its success.
    pub(super) fn expect_told(
        &mut self,
        node: Party,
        label: &str,
        callee: Callee,
    ) -> Result<Exchange> {
        let (scene, imsi) = (self.scene, callee.imsi());
        let request = self.expect(&format!("{node}'s {label} for {}", callee.name), |it| {
            (it.to, it.text(avp::USER_NAME)) == (node, Some(&imsi))
                && it.place >= scene
                && it.label() == label
        })?;
        expect_text(&request, avp::ORIGIN_HOST, HSS)?;
        let answer = self.expect_answer(&request)?;
        ensure!(answer.is_success(), "the {label} got {}", answer.label());
        Ok(Exchange { request, answer })
    }

    pub fn expect_private_clr(&mut self, node: Party, callee: Callee) -> Result<Exchange> {
        let exchange = self.expect_told(node, "CLR", callee)?;
        expect_number(&exchange.request, avp::CANCELLATION_TYPE, RE_ATTACH_PROCEDURE)?;
        Ok(exchange)
    }

    /// The node detaches the phone, and authenticates and attaches it anew. Returns the ULA.
    pub fn expect_attach(&mut self, callee: Callee) -> Result<Seen> {
        self.await_event(callee.node, &callee.event(Event::Detached)?)?;
        self.expect_hss(callee.node, "AIR", result::SUCCESS)?;
        let update = self.expect_hss(callee.node, "ULR", result::SUCCESS)?;
        expect_text(&update.request, avp::USER_NAME, &callee.imsi())?;
        Ok(update.answer)
    }

    /// The phone hears that it has a new connection, and registers through the working P-CSCF.
    pub fn come_back(&mut self, callee: Callee) -> Result<()> {
        self.await_event(callee.node, &callee.event(Event::Reattached)?)?;
        self.tell(callee.name, "reattach")?;
        self.await_event(callee.name, "Registered")?;
        let register = self.request_to("pcscf1", "REGISTER")?;
        ensure!(register.from == callee.name, "it was {} who registered", register.from);
        Ok(())
    }

    /// That very call rings, by the new P-CSCF, and is answered and ended.
    pub(super) fn expect_delivery(&mut self, invite: &Seen<Sip>, callee: Callee) -> Result<()> {
        let delivered = self.request_to(callee.name, "INVITE")?;
        ensure!(delivered.from == "pcscf1", "the call came by {}", delivered.from);
        ensure!(delivered.call_id() == invite.call_id(), "another call has rung");
        self.await_event(callee.name, "Incoming")?;
        self.tell(callee.name, "answer")?;
        self.expect_response(invite, 200)?;
        ["alice", callee.name].iter().try_for_each(|end| self.await_event(end, "Established"))?;
        self.hang_up("alice", callee.name)
    }

    pub fn expect_next_call_rings(&mut self, callee: Callee) -> Result<()> {
        self.aside(format!("the next call to {} rings", callee.name))?;
        self.tell("alice", &format!("call {}", sip(callee.name)))?;
        let invite = self.request_to("pcscf1", "INVITE")?;
        self.expect_delivery(&invite, callee)
    }

    /// The code of the first response that `pcscf2` has given in this scene, if any.
    pub(super) fn word_of_pcscf(&self) -> Option<u16> {
        let mut said = self.sip.iter().filter(|it| it.place >= self.scene && it.from == "pcscf2");
        said.find_map(|it| it.code())
    }

    /// In the whole drill the HSS has sent nothing about this phone, which has attached only once.
    pub fn check_undisturbed(&mut self, idle: Callee) -> Result<()> {
        let imsi = idle.imsi();
        let about = self.watch()?.iter().filter(|it| it.text(avp::USER_NAME) == Some(&imsi));
        let labels = Vec::from_iter(about.filter(|it| it.from == "dra").map(|it| it.label()));
        ensure!(labels == ["AIR", "ULR"], "{} has met {labels:?}", idle.name);
        self.note(format!("{} has not been disturbed", idle.name));
        Ok(())
    }
}
