//! Playing a drill a scene at a time. Each question here is about the present scene.

use anyhow::{Context, Result, ensure};
use imsplane::internal::wire::diameter::{Key, avp};

use super::Core;
use super::core::is_node;
use crate::diameter::HSS;
use crate::drill::checks::expect_text;
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::host;

/// A request to the HSS, and its answer, as the client sent and got them.
pub struct Exchange {
    pub request: Seen,
    pub answer: Seen,
}

impl Core<'_> {
    pub fn scene(&mut self, title: impl Into<String>) -> Result<()> {
        self.open_scene(title.into(), true)
    }

    /// One whose messages the ladder only counts.
    pub fn aside(&mut self, title: impl Into<String>) -> Result<()> {
        self.open_scene(title.into(), false)
    }

    fn open_scene(&mut self, title: String, is_drawn: bool) -> Result<()> {
        self.watch()?;
        self.scene = self.seen();
        self.draw_from_here(is_drawn);
        self.note(title);
        Ok(())
    }

    /// Registers a phone that is not, and waits until it has been notified.
    pub fn register(&mut self, phone: Party) -> Result<()> {
        self.tell(phone, "register")?;
        self.await_event(phone, "Registered")?;
        let notify = self.request_to(phone, "NOTIFY")?;
        self.expect_sip("the 200 to the NOTIFY", |it| {
            it.to.starts_with("scscf")
                && it.call_id() == notify.call_id()
                && it.method() == "NOTIFY"
        })?;
        Ok(())
    }

    /// `order` is what follows `call`. Returns the INVITE as the callee got it.
    pub fn connect(&mut self, caller: Party, order: &str, callee: Party) -> Result<Seen<Sip>> {
        self.tell(caller, &format!("call {order}"))?;
        let invite = self.request_to(callee, "INVITE")?;
        self.await_event(callee, "Incoming")?;
        self.tell(callee, "answer")?;
        [caller, callee].iter().try_for_each(|end| self.await_event(end, "Established"))?;
        Ok(invite)
    }

    pub fn hang_up(&mut self, party: Party, other: Party) -> Result<()> {
        self.tell(party, "hang-up")?;
        self.await_event(other, "RemoteHungUp")?;
        let bye = self.sent("BYE", party, |it| it.from == party)?;
        self.expect_response(&bye, 200).map(drop)
    }

    /// A whole call, whose INVITE must visit just these servers and end at the last party.
    pub fn call(&mut self, caller: Party, order: &str, visits: &[Party]) -> Result<Seen<Sip>> {
        let callee = *visits.last().expect("a call has a callee");
        let invite = self.connect(caller, order, callee)?;
        self.hang_up(caller, callee)?;
        let mut found = self.path("INVITE").split_off(1);
        found.retain(|party| !is_node(party));
        ensure!(found == visits, "the INVITE visited {found:?}, not {visits:?}");
        Ok(invite)
    }

    /// The first one, past or to come.
    pub fn request_to(&mut self, to: Party, method: &str) -> Result<Seen<Sip>> {
        self.sent(method, to, |it| it.to == to)
    }

    /// The final response, which must have this code.
    pub fn expect_response(&mut self, request: &Seen<Sip>, code: u16) -> Result<Seen<Sip>> {
        let what = format!("{}'s answer to {}'s {}", request.to, request.from, request.label());
        let response = self.expect_sip(&what, |it| it.answers(request))?;
        ensure!(response.code() == Some(code), "{what} is {}, not {code}", response.label());
        Ok(response)
    }

    /// Those so far, without retransmissions.
    pub fn requests(&self, method: &str) -> Vec<Seen<Sip>> {
        let all = Vec::from_iter(self.sip.iter().filter(|it| it.is(method)));
        let is_repeat = |it: &Seen<Sip>| {
            all.iter().any(|old| old.place < it.place && old.shares_transaction(it))
        };
        all.iter().copied().filter(|it| it.place >= self.scene && !is_repeat(it)).cloned().collect()
    }

    /// The sender of the first such request, and then each party that got one.
    pub fn path(&self, method: &str) -> Vec<Party> {
        let hops = self.requests(method);
        hops.iter().take(1).map(|it| it.from).chain(hops.iter().map(|it| it.to)).collect()
    }

    pub fn check_path(&self, method: &str, wanted: &[Party]) -> Result<()> {
        let found = self.path(method);
        ensure!(found == wanted, "{method} went by {found:?}, not {wanted:?}");
        Ok(())
    }

    /// What `client` has asked with this label, such as "UAR", so far.
    pub fn asked(&self, client: Party, label: &str) -> Vec<Seen> {
        let is_it = |it: &&Seen| it.place >= self.scene && it.from == client && it.label() == label;
        self.wire.iter().filter(is_it).cloned().collect()
    }

    /// The first such request, past or to come. It must pass the proxy, reach a front end, and get
    /// this result from the logical HSS.
    pub fn expect_hss(&mut self, client: Party, label: &str, result: u32) -> Result<Exchange> {
        let scene = self.scene;
        let request = self.expect(&format!("{client} to send {label}"), |it| {
            it.place >= scene && it.from == client && it.label() == label
        })?;
        self.expect_result(request, result)
    }

    pub fn expect_result(&mut self, request: Seen, result: u32) -> Result<Exchange> {
        let (label, answer) = (request.label(), self.expect_answer(&request)?);
        ensure!(answer.result() == Some(result), "{label} got {}, not {result}", answer.label());
        let session = request.text(avp::SESSION_ID);
        let served = self.wire.iter().find(|it| {
            it.from == "dra" && it.to.starts_with("hss") && it.text(avp::SESSION_ID) == session
        });
        let served = served.with_context(|| format!("the proxy did not pass {label} on"))?;
        expect_text(served, avp::DESTINATION_HOST, &host(served.to))?;
        expect_text(&answer, avp::ORIGIN_HOST, HSS)?;
        Ok(Exchange { request, answer })
    }

    /// The HSS has named no S-CSCF, and asks for the capability of this one.
    pub fn check_capabilities(&self, answer: &Seen, scscf: Party) -> Result<()> {
        let wanted = answer.message().find(avp::SERVER_CAPABILITIES);
        let wanted = wanted.and_then(|it| it.members().first(avp::MANDATORY_CAPABILITY)?.as_u32());
        ensure!(answer.text(avp::SERVER_NAME).is_none(), "{} names an S-CSCF", answer.label());
        ensure!(wanted == Some(self.capability(scscf)), "{} asks for {wanted:?}", answer.label());
        Ok(())
    }

    /// The first such request, past or to come. `party` is for the error.
    pub fn sent(
        &mut self,
        method: &str,
        party: Party,
        is_it: impl Fn(&Seen<Sip>) -> bool,
    ) -> Result<Seen<Sip>> {
        crate::rig::wait_for(&format!("{party}'s {method}"), || {
            self.watch()?;
            Ok(self.requests(method).into_iter().find(&is_it))
        })
    }
}

pub fn expect_number(seen: &Seen, key: Key, wanted: u32) -> Result<()> {
    let (label, found) = (seen.label(), seen.number(key));
    ensure!(found == Some(wanted), "AVP {} of the {label} is {found:?}, not {wanted}", key.code);
    Ok(())
}

/// Of the header's first value.
pub fn expect_uri(seen: &Seen<Sip>, header: &str, wanted: &str) -> Result<()> {
    let (label, to, found) = (seen.label(), seen.to, seen.uris(header));
    ensure!(
        found.first() == Some(&wanted),
        "{header} of the {label} to {to} is {found:?}, not {wanted}"
    );
    Ok(())
}

pub fn expect_target(seen: &Seen<Sip>, wanted: &str) -> Result<()> {
    let (label, to, found) = (seen.label(), seen.to, seen.uri());
    ensure!(found == wanted, "the {label} to {to} is for {found}, not {wanted}");
    Ok(())
}

/// RFC 5502. `case` and `state` are the values of its two parameters.
pub fn expect_served(seen: &Seen<Sip>, user: &str, case: &str, state: &str) -> Result<()> {
    let (found, wanted) =
        (seen.header("P-Served-User"), format!("<{user}>;sescase={case};regstate={state}"));
    ensure!(found == Some(&wanted), "P-Served-User at {} is {found:?}, not {wanted}", seen.to);
    Ok(())
}
