//! Sending SIP requests, judging their responses, and seeing each call to its end.
//!
//! An exchange has at most two requests: the opening one with CSeq 1, and then a BYE or a REGISTER
//! with credentials. So the book's step is the CSeq that it waits on.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use imsplane::internal::config::{Endpoint, Transport};
use imsplane::internal::ims::identity::derive_private_identity;
use imsplane::internal::wire::sip::{Address, Fields, Message, Name, StartLine, write};
use imsplane_hw::clock::Time;

use super::NO_BODY;
use super::credentials::Secrets;
use super::requests::{Draft, Mix, via_start};
use crate::load::template::{self, digits};
use crate::traffic::arguments::{Offer, Sip, Subscribers};
use crate::traffic::book::Serial;
use crate::traffic::engine::Turn;
use crate::traffic::mix::Cycle;
use crate::traffic::stencil::Stencil;
use crate::traffic::wire::Post;

/// Between the copies of a request over UDP (RFC 3261 17.1.2.2). The last is repeated.
const REPEAT_AFTER: [Duration; 4] = [
    Duration::from_millis(500),
    Duration::from_secs(1),
    Duration::from_secs(2),
    Duration::from_secs(4),
];
/// How often Timer G can fire before Timer H does (RFC 3261 17.2.1).
const REJECTION_REPEATS: u8 = 10;
const LONGEST_HOLD: f64 = 5.0;

pub struct Caller {
    pub is_enrolling: bool,
    kinds: Vec<Kind>,
    cycle: Option<Cycle>,
    enrolment: Kind,
    bye_row: usize,
    users: Subscribers,
    accepted: Vec<u32>,
    secrets: Secrets,
    /// Starts each Call-ID of this run.
    run: String,
    via_start: String,
    is_reliable: bool,
    hold: Duration,
    /// For hold times, if they vary.
    random: Option<fastrand::Rng>,
    hang_ups: BinaryHeap<Reverse<(Time, Serial)>>,
    /// For each wait, those that are in it, with their step.
    repeats: [VecDeque<(Time, Serial, u8)>; REPEAT_AFTER.len()],
}

struct Kind {
    method: String,
    row: usize,
    stencil: Stencil,
}

impl Caller {
    pub fn new(mix: Mix, options: &Sip, offer: &Offer, own: Endpoint) -> Caller {
        let run = format!("{:08x}", fastrand::u32(..));
        let kind = |it: &Draft, row| Kind {
            method: it.method.clone(),
            row,
            stencil: it.stencil(own, &run),
        };
        Caller {
            is_enrolling: false,
            kinds: mix.drafts.iter().map(|it| kind(it, mix.row_of(&it.method))).collect(),
            enrolment: kind(&Draft::named("register", &options.domain, &offer.users), 0),
            bye_row: mix.row_of("BYE"),
            cycle: mix.cycle,
            users: offer.users.clone(),
            accepted: offer.accept.clone(),
            secrets: Secrets::new(&options.keys, options.password.clone()),
            via_start: via_start(own, &run),
            run,
            is_reliable: own.transport != Transport::Udp,
            hold: options.hold,
            random: offer.poisson.then(|| fastrand::Rng::with_seed(!offer.seed)),
            hang_ups: BinaryHeap::new(),
            repeats: Default::default(),
        }
    }

    #[inline]
    pub fn start(&mut self, turn: &mut Turn<'_>, due: Time) {
        let serial = turn.book.next_serial();
        turn.book.open(turn.now, due, self.kind(serial).row);
        send(turn.post, |out| self.write_opening(serial, out));
        self.repeat_later(turn.now, serial, 1);
    }

    #[inline]
    pub fn judge(&mut self, turn: &mut Turn<'_>, code: u16, response: &Message<'_>) {
        let (Some(serial), Some(cseq)) = (self.serial_of(response), response.cseq()) else {
            return turn.book.note_extra(None);
        };
        let exchange = turn.book.waiting(serial).filter(|it| u32::from(it.step) == cseq.number);
        let is_awaited = exchange.map(|it| it.has_progressed = true).is_some();
        if code < 200 {
            return;
        }
        let is_invite = cseq.method == b"INVITE";
        let is_in_order = match is_invite {
            true => self.acknowledge(turn.post, serial, code, response),
            false => Ok(()),
        };
        if !is_awaited {
            if is_invite && code < 300 && turn.book.expects_forks {
                return turn.book.repeats.acceptances += 1;
            }
            turn.book.note_extra(Some(serial));
            // Else a call that was counted as lost would stay up at the target.
            if is_invite && code < 300 && turn.book.get(serial).is_none() && is_in_order.is_ok() {
                send(turn.post, |out| self.write_in_dialog("BYE", serial, response, out));
            }
            return;
        }
        if is_invite && code >= 300 && turn.book.expects_forks {
            turn.book.get(serial).into_iter().for_each(|it| it.excuse_answers(REJECTION_REPEATS));
        }
        let outcome =
            is_in_order.and_then(|()| self.check(serial, cseq.number, response)).and_then(|()| {
                match code {
                    ..300 if is_invite => self.hold(turn, serial, response),
                    _ if code < 300 || self.accepted.contains(&code.into()) => {
                        turn.book.succeed(turn.now, serial, true)
                    }
                    401 if cseq.number == 1 && cseq.method == b"REGISTER" => {
                        self.authenticate(turn, serial, response)?
                    }
                    _ => turn.book.refuse(serial, code.into()),
                }
                Ok(())
            });
        outcome.unwrap_or_else(|why| turn.book.condemn(serial, why, response.bytes()));
    }

    #[inline]
    pub fn fire_timers(&mut self, turn: &mut Turn<'_>, is_in_a_hurry: bool) -> Time {
        while let Some(&Reverse((due, serial))) =
            self.hang_ups.peek().filter(|it| it.0.0 <= turn.now || is_in_a_hurry)
        {
            self.hang_ups.pop();
            turn.book.ask(turn.now, serial, due.min(turn.now), self.bye_row);
            self.send_stored(turn, serial);
            self.repeat_later(turn.now, serial, 2);
        }
        for level in 0..self.repeats.len() {
            while let Some((_, serial, step)) =
                self.repeats[level].pop_front_if(|it| it.0 <= turn.now)
            {
                self.repeat(turn, serial, step, level);
            }
        }
        let repeats = self.repeats.iter().filter_map(|it| Some(it.front()?.0));
        repeats.chain(self.hang_ups.peek().map(|it| it.0.0)).fold(Time::NEVER, Time::min)
    }

    /// The response is to this request of ours, and has been through nobody who left a Via on it.
    #[inline]
    fn check(&self, serial: Serial, step: u32, response: &Message<'_>) -> Result<(), &'static str> {
        let via = response.top_via().ok_or("it has no Via")?;
        let method = response.cseq().map_or(&b""[..], |it| it.method);
        let opening = &self.kind(serial).method;
        let expected = if step == 2 && opening == "INVITE" { "BYE" } else { opening };
        let branch = via.branch.strip_suffix(&[b'.', b'0' + step as u8]);
        if response.flaw.is_some() {
            Err("it is malformed")
        } else if response.repeats(Name::Via) || response.vias().nth(1).is_some() {
            Err("it has a Via besides ours")
        } else if !branch.is_some_and(|it| it.ends_with(&digits(serial))) {
            Err("it has another branch")
        } else if method != expected.as_bytes() {
            Err("it is to another method")
        } else {
            Ok(())
        }
    }

    #[inline]
    fn acknowledge(
        &self,
        post: &mut Post,
        serial: Serial,
        code: u16,
        response: &Message<'_>,
    ) -> Result<(), &'static str> {
        if code < 300 {
            contact(response).ok_or("it accepts a call, and has no Contact")?;
            send(post, |out| self.write_in_dialog("ACK", serial, response, out));
            return Ok(());
        }
        // RFC 3261 17.1.1.3.
        let mut invite = Vec::new();
        self.write_opening(serial, &mut invite);
        let uri = invite.split(|&byte| byte == b' ').nth(1).unwrap_or_default();
        send(post, |out| self.write_request(("ACK", uri, "1"), b"", (serial, b'1'), response, out));
        Ok(())
    }

    #[inline]
    fn hold(&mut self, turn: &mut Turn<'_>, serial: Serial, accepted: &Message<'_>) {
        turn.book.succeed(turn.now, serial, false);
        if self.hold.is_zero() && self.is_reliable {
            turn.book.ask(turn.now, serial, turn.now, self.bye_row);
            return send(turn.post, |out| self.write_in_dialog("BYE", serial, accepted, out));
        }
        let mut bye = Vec::with_capacity(512);
        self.write_in_dialog("BYE", serial, accepted, &mut bye);
        turn.book
            .get(serial)
            .into_iter()
            .zip([bye])
            .for_each(|(it, bye)| it.request = Some(bye.into()));
        let factor =
            self.random.as_mut().map_or(1.0, |it| (-(1.0 - it.f64()).ln()).min(LONGEST_HOLD));
        self.hang_ups.push(Reverse((turn.now + self.hold.mul_f64(factor), serial)));
    }

    fn authenticate(
        &mut self,
        turn: &mut Turn<'_>,
        serial: Serial,
        response: &Message<'_>,
    ) -> Result<(), &'static str> {
        const OWN: &str = "we wrote it";
        let (mut first, mut second) = (Vec::new(), Vec::with_capacity(1536));
        self.write_opening(serial, &mut first);
        let request = Message::from_datagram(&first).expect(OWN);
        let (StartLine::Request { uri, .. }, fields) = (request.start_line, Fields::of(&request))
        else {
            return Ok(());
        };
        let user = fields
            .addresses("To")
            .next()
            .and_then(|it| derive_private_identity(it.uri))
            .unwrap_or_default();
        let challenge =
            Fields::of(response).value("WWW-Authenticate").ok_or("it has no challenge")?;
        let credentials = self.secrets.answer(challenge, &String::from_utf8_lossy(&user), uri)?;
        write::all(
            &mut second,
            [b"REGISTER ", uri, b" SIP/2.0\r\n", self.via_start.as_bytes(), &digits(serial)],
        );
        write::all(
            &mut second,
            [b".2\r\nCSeq: 2 REGISTER\r\nAuthorization: ", credentials.as_bytes(), b"\r\n"],
        );
        let kept = fields
            .iter()
            .filter(|it| !["Via", "CSeq", "Authorization"].iter().any(|name| it.is(name)));
        kept.for_each(|it| second.extend_from_slice(it.line));
        write::all(&mut second, [b"\r\n", request.body()]);
        turn.book
            .get(serial)
            .into_iter()
            .zip([second])
            .for_each(|(it, second)| it.request = Some(second.into()));
        turn.book.keep_waiting(turn.now, serial);
        self.send_stored(turn, serial);
        self.repeat_later(turn.now, serial, 2);
        Ok(())
    }

    /// A provisional response stops the copies of an INVITE only.
    fn repeat(&mut self, turn: &mut Turn<'_>, serial: Serial, step: u8, level: usize) {
        let is_invite = step == 1 && self.kind(serial).method == "INVITE";
        let Some(it) = turn
            .book
            .waiting(serial)
            .filter(|it| it.step == step && !(is_invite && it.has_progressed))
        else {
            return;
        };
        it.excuse_answers(1);
        turn.book.extras.retransmissions += 1;
        match step {
            1 => send(turn.post, |out| self.write_opening(serial, out)),
            _ => self.send_stored(turn, serial),
        }
        let level = (level + 1).min(REPEAT_AFTER.len() - 1);
        self.repeats[level].push_back((turn.now + REPEAT_AFTER[level], serial, step));
    }

    #[inline]
    fn repeat_later(&mut self, now: Time, serial: Serial, step: u8) {
        if !self.is_reliable {
            self.repeats[0].push_back((now + REPEAT_AFTER[0], serial, step));
        }
    }

    fn send_stored(&self, turn: &mut Turn<'_>, serial: Serial) {
        if let Some(request) = turn.book.get(serial).and_then(|it| it.request.as_deref()) {
            send(turn.post, |out| out.extend_from_slice(request));
        }
    }

    #[inline]
    fn write_opening(&self, serial: Serial, out: &mut Vec<u8>) {
        let Subscribers { first_user, users, .. } = self.users;
        let user =
            if self.is_enrolling { first_user + serial % users } else { self.users.drawn(serial) };
        let other = first_user + (user - first_user + users / 2) % users;
        self.kind(serial).stencil.write(&[serial, user, other].map(digits), out);
    }

    /// An ACK or a BYE, by the route that the 200 recorded (RFC 3261 12.1.2). It too goes to the target.
    #[inline]
    fn write_in_dialog(
        &self,
        method: &str,
        serial: Serial,
        accepted: &Message<'_>,
        out: &mut Vec<u8>,
    ) {
        let mut route = Vec::new();
        if accepted.has(Name::RecordRoute) {
            let hops =
                accepted.all(Name::RecordRoute).flat_map(|it| Address::list(accepted.value(it)));
            for hop in Vec::from_iter(hops.flatten()).iter().rev() {
                write::header(&mut route, "Route", [hop.text]);
            }
        }
        let (cseq, branch) = if method == "BYE" { ("2", b'2') } else { ("1", b'a') };
        self.write_request(
            (method, contact(accepted).unwrap_or_default(), cseq),
            &route,
            (serial, branch),
            accepted,
            out,
        );
    }

    #[inline]
    fn write_request(
        &self,
        (method, uri, cseq): (&str, &[u8], &str),
        route: &[u8],
        (serial, branch): (Serial, u8),
        response: &Message<'_>,
        out: &mut Vec<u8>,
    ) {
        write::all(out, [method.as_bytes(), b" ", uri, b" SIP/2.0\r\n", self.via_start.as_bytes()]);
        write::all(out, [&digits(serial), &[b'.', branch], b"\r\nMax-Forwards: 70\r\n", route]);
        for header in
            [Name::From, Name::To, Name::CallId].into_iter().filter_map(|it| response.first(it))
        {
            out.extend_from_slice(response.line(header));
        }
        write::all(out, [b"CSeq: ", cseq.as_bytes(), b" ", method.as_bytes(), b"\r\n", NO_BODY]);
    }

    #[inline]
    fn serial_of(&self, response: &Message<'_>) -> Option<Serial> {
        let call_id = response.first_value(Name::CallId)?.strip_prefix(self.run.as_bytes())?;
        template::serial(call_id.first_chunk()?)
    }

    #[inline]
    fn kind(&self, serial: Serial) -> &Kind {
        let in_order = || (serial % self.kinds.len() as u64) as usize;
        match self.is_enrolling {
            true => &self.enrolment,
            false => {
                &self.kinds[self.cycle.as_ref().map_or_else(in_order, |it| it.kind_of(serial))]
            }
        }
    }
}

#[inline]
fn send(post: &mut Post, write: impl FnOnce(&mut Vec<u8>)) {
    if let Some(path) = post.way_out() {
        post.send(path, write);
    }
}

#[inline]
fn contact<'a>(response: &Message<'a>) -> Option<&'a [u8]> {
    Some(Fields::of(response).addresses("Contact").next()?.uri)
}
