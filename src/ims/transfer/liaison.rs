//! A CFD or a CFS as a polling core sees it: requests go to a task, and errands come back.

use std::sync::Arc;
use std::time::Duration;

use super::command::CALLS_LEFT;
use super::mailbox::{Caller, Errand, Mail, Mailbox, Outgoing, Response};
use crate::ims::cx::Outcome;
use crate::ims::headers::{self, UNTRUSTED};
use crate::sip::{Arrival, Asker, Core, Edit, Event, Next, Notes, Passing, Role};
use crate::wire::diameter;
use crate::wire::sip::{Fields, Status};
use crate::worker::Seat;

/// Less than the caller's own 32 s.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const ERRANDS_AT_ONCE: usize = 64;
const LONGEST_PHRASE: usize = 80;

pub struct Liaison {
    /// The first gets the requests.
    mailboxes: Vec<Arc<Mailbox>>,
    notes: Notes<Note>,
    worker: usize,
}

enum Note {
    Replied(Status, String),
    Sent { mailbox: usize, tag: u64 },
}

impl Liaison {
    pub fn new(mailboxes: Vec<Arc<Mailbox>>, seat: &Seat) -> Liaison {
        Liaison { mailboxes, notes: Notes::default(), worker: seat.index }
    }

    fn run(&mut self, core: &mut Core<'_, '_>, mailbox: usize, errand: Errand) {
        match errand {
            Errand::Reply { ticket, status, lines } if core.is_open(ticket) => {
                self.notes.set(ticket, Note::Replied(status, lines));
                core.set_alarm(ticket, Duration::ZERO);
            }
            Errand::Reply { .. } => {}
            Errand::Sip { tag, request: Outgoing { method, uri, rest, timeout } } => {
                match core.originate(method, uri.as_bytes(), Next::Uri(uri.as_bytes()), &rest) {
                    Some(ticket) => {
                        core.set_alarm(ticket, timeout);
                        self.notes.set(ticket, Note::Sent { mailbox, tag });
                    }
                    None => self.report(mailbox, tag, Response::default()),
                }
            }
            Errand::Cx { tag, command, hss, avps } => {
                let tag = (mailbox as u128) << 64 | u128::from(tag);
                let asker = Asker { ticket: None, tag: Some(tag.to_le_bytes()) };
                core.ask_for(asker, command, hss.as_deref()).raw(&avps).finish();
            }
        }
    }

    fn report(&self, mailbox: usize, tag: u64, response: Response) {
        self.mailboxes[mailbox].deliver(Mail::Response { tag, response });
    }
}

impl Role for Liaison {
    fn handle_request(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>) {
        let (mailbox, bytes) = (&self.mailboxes[0], arrival.request.message.bytes());
        let caller = Caller { worker: self.worker, ticket: arrival.ticket, size: bytes.len() };
        if !arrival.is_trusted {
            mailbox.refusals[self.worker].untrusted.bump();
            core.reply(arrival, UNTRUSTED);
        } else if mailbox.submit(caller, bytes, core.tag(arrival.ticket).as_ref()) {
            core.sleep(arrival.ticket, LONGEST_WAIT);
        } else {
            mailbox.refusals[self.worker].queue_full.bump();
            core.reply(arrival, Status::UNAVAILABLE);
        }
    }

    fn resume(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, event: Event<'_>) {
        match (self.notes.take(arrival.ticket), event) {
            (Some(Note::Replied(status, lines)), _) => {
                core.reply_with(arrival, status, lines.as_bytes(), &[]);
            }
            (Some(Note::Sent { mailbox, tag }), _) => {
                core.abandon(arrival.ticket);
                self.report(mailbox, tag, Response::default());
            }
            (None, Event::Alarm) => core.reply(arrival, Status::UNAVAILABLE),
            (None, _) => {}
        }
    }

    fn handle_response(&mut self, response: &Passing<'_>, _: &mut Edit) {
        if response.code >= 200
            && let Some(Note::Sent { mailbox, tag }) = self.notes.take(response.ticket)
        {
            let phrase = String::from_utf8_lossy(headers::phrase(response.message));
            let phrase = phrase.chars().filter(|it| !it.is_control()).take(LONGEST_PHRASE);
            let calls_left = Fields::of(response.message).value(CALLS_LEFT);
            let calls_left = calls_left.and_then(|it| str::from_utf8(it).ok()?.parse::<u8>().ok());
            let response = Response {
                code: Some(response.code),
                phrase: phrase.collect(),
                calls_left: calls_left.unwrap_or(0).into(),
            };
            self.report(mailbox, tag, response);
        }
    }

    fn handle_cx_answer(
        &mut self,
        _: &mut Core<'_, '_>,
        tag: [u8; 16],
        answer: diameter::Message<'_>,
    ) {
        let (tag, outcome) = (u128::from_le_bytes(tag), Outcome::of(answer));
        self.mailboxes[(tag >> 64) as usize].deliver(Mail::Answer { tag: tag as u64, outcome });
    }

    fn run_errands(&mut self, core: &mut Core<'_, '_>) {
        for mailbox in 0..self.mailboxes.len() {
            for _ in 0..ERRANDS_AT_ONCE {
                let Some(errand) = self.mailboxes[mailbox].take_errand(self.worker) else { break };
                self.run(core, mailbox, errand);
            }
        }
    }
}
