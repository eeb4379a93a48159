//! The LCF: it takes a CFS's signed [`Move`], and answers with what has come of it.

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::received::Received;
use super::relocation::Relocation;
use super::{Content, Output, Ue};
use crate::ims::transfer::command::{ALREADY_MOVING, CALLS_LEFT, IN_A_CALL, Move, NOT_MOVED};
use crate::ims::transfer::signed::{Letter, PublicKey};
use crate::wire::sip::{Message, Status};

const NO_LCF: Status = Status::new(415, "No LCF");
const OTHER_REGISTRATION: Status = Status::new(403, "For Another Registration");
const REPLAYED: Status = Status::new(403, "Replayed Or Overtaken");
/// The MESSAGEs that wait for one move. There is a second when another CFS resumes an order.
const MAX_WAITING: usize = 4;

/// What a phone needs in order to be moved.
#[derive(Clone, Debug)]
pub struct Lcf {
    /// Those of its operator.
    pub keys: Vec<PublicKey>,
    /// The Unix time at [`Time::ZERO`].
    pub epoch: Duration,
}

/// A phone has this from its first genuine Move.
#[derive(Debug, Default)]
pub(super) struct Moves {
    /// The last that it has set out on.
    pub latest: Option<Move>,
    last_issued: u64,
    /// The move is under way while there are any.
    waiting: Vec<Waiting>,
    pub relocation: Relocation,
}

#[derive(Debug)]
struct Waiting {
    request: Vec<u8>,
    from: SocketAddr,
    branch: u64,
    until: Time,
}

impl Moves {
    pub fn deadline(&self) -> Time {
        self.waiting.iter().map(|it| it.until).fold(self.relocation.deadline(), Time::min)
    }
}

impl Ue {
    /// Anyone may have sent it, so nothing is kept of one that is not genuine.
    pub(super) fn handle_move(&mut self, now: Time, request: &Received, out: &mut Output) {
        let is_waiting = |it: &Moves| it.waiting.iter().any(|it| it.branch == request.branch());
        if self.moves.as_deref().is_some_and(is_waiting) || self.transactions.absorbs(request, out)
        {
            return;
        }
        match self.open_move(now, request) {
            Ok(letter) => {
                self.obey(now, letter, request, out)
                    .unwrap_or_else(|status| self.reply(now, request, status, out));
            }
            Err(status) => {
                let response = request.response(status, self.tag_for(request), Content::default());
                out.datagrams.push((request.reply_address(), response));
            }
        }
    }

    /// Answers the CFS, if the move is complete or its time is up.
    pub(super) fn report_move(&mut self, now: Time, out: &mut Output) {
        let Some(moves) = self.moves.as_mut().filter(|it| !it.waiting.is_empty()) else { return };
        if moves.relocation.is_registering() {
            if moves.waiting.iter().all(|it| it.until <= now) {
                return self.abandon_move(now, None, out);
            }
            for overtaken in Vec::from_iter(moves.waiting.extract_if(.., |it| it.until <= now)) {
                self.tell(now, &overtaken, ALREADY_MOVING, "", out);
            }
            return;
        }
        let is_complete = !self.calls.iter().any(|call| call.replacement.is_pursued());
        let left = self.calls.iter().filter(|call| call.replacement.is_needed).count();
        let due = Vec::from_iter(moves.waiting.extract_if(.., |it| is_complete || it.until <= now));
        moves.waiting.shrink_to_fit();
        for waiting in due {
            let headers = if left > 0 { &format!("{CALLS_LEFT}: {left}\r\n") } else { "" };
            self.tell(now, &waiting, Status::OK, headers, out);
        }
    }

    pub(super) fn report_failed_move(&mut self, now: Time, out: &mut Output) {
        let waiting = self.moves.as_mut().map(|it| std::mem::take(&mut it.waiting));
        waiting.iter().flatten().for_each(|it| self.tell(now, it, NOT_MOVED, "", out));
    }

    fn open_move(&self, now: Time, request: &Received) -> Result<Letter<Move>, Status> {
        let Lcf { keys, epoch } = self.settings.lcf.as_ref().ok_or(NO_LCF)?;
        let unix_time = *epoch + (now - Time::ZERO);
        let letter = Letter::<Move>::open(request.message, keys, &self.account.private, unix_time)
            .map_err(|flaw| Status::new(403, flaw.phrase()))?;
        if self.registration.call_id().as_ref() != Some(&letter.statement.registration) {
            return Err(OTHER_REGISTRATION);
        }
        let is_old = self.moves.as_ref().is_some_and(|it| letter.issued <= it.last_issued);
        if is_old { Err(REPLAYED) } else { Ok(letter) }
    }

    fn obey(
        &mut self,
        now: Time,
        Letter { issued, statement: order, .. }: Letter<Move>,
        request: &Received,
        out: &mut Output,
    ) -> Result<(), Status> {
        let moves = self.moves.get_or_insert_default();
        moves.last_issued = issued;
        let joins = !moves.waiting.is_empty();
        let is_same = |it: &Move| it.from == order.from && it.pcscf == order.pcscf;
        if joins && (moves.waiting.len() == MAX_WAITING || !moves.latest.iter().all(is_same)) {
            return Err(ALREADY_MOVING);
        } else if !joins && order.only_if_idle && !self.calls.is_empty() {
            return Err(IN_A_CALL);
        } else if !joins && !self.registration.is_kept_up(&self.transactions) {
            return Err(NOT_MOVED);
        }
        moves.waiting.push(Waiting {
            request: request.message.bytes().to_vec(),
            from: request.from,
            branch: request.branch(),
            until: now + Duration::from_millis(order.within.into()),
        });
        if !joins {
            let pcscf = moves.latest.insert(order).pcscf;
            self.start_move(now, pcscf, out);
        }
        Ok(())
    }

    fn tell(&mut self, now: Time, to: &Waiting, status: Status, headers: &str, out: &mut Output) {
        let message = Message::from_datagram(&to.request).expect("it was read when it came");
        let content = Content { headers, body: None };
        self.reply_with(now, &Received::new(&message, to.from), status, content, out);
    }
}
