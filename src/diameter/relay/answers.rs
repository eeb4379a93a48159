//! The way back: matching an answer to its request, and passing it on (RFC 6733 6.2.2).

use imsplane_hw::clock::Time;

use super::lessons::Reply;
use super::{Failure, Relay};
use crate::diameter::directory::PeerId;
use crate::diameter::mediation::take_back;
use crate::diameter::peers::Peers;
use crate::diameter::refusal::Refusal;
use crate::diameter::rewrite;
use crate::wire::diameter::{Header, Message, flag};
use crate::worker::Output;

impl Relay {
    #[inline]
    pub(super) fn handle_answer(
        &mut self,
        now: Time,
        peer: PeerId,
        answer: Message<'_>,
        peers: &Peers,
        out: &mut Output,
    ) {
        let mut header = answer.header();
        let Some(slot) = self.pending.find(peer, header) else {
            return self.figures.counters.unmatched_answer.bump();
        };
        if let PeerId::Instance(index) = peer {
            let sent = self.pending.entries[slot].sent;
            self.with_pool(index, |pool, it| pool.answered(it, sent, now));
        }
        let entry = &self.pending.entries[slot];
        let (link, arrived) = (entry.sender.link, entry.arrived);
        header.hop_by_hop = entry.header.hop_by_hop;
        header.flags &= !flag::RETRANSMITTED;

        let Some(buffer) = out.links.buffer(link) else {
            self.figures.counters.requester_gone.bump();
            return self.finish(slot);
        };
        // Nearly every answer is good, so it is written as it is read, and taken back if not.
        let (start, directory) = (buffer.len(), &*self.directory);
        let Ok(seen) = rewrite::answer(buffer, header, answer, directory, directory.pool_of(peer))
        else {
            buffer.truncate(start);
            return self.handle_unreadable(now, peer, answer.header(), peers, out);
        };
        if entry.restores_echoes {
            let request = self.pending.read(slot, &mut self.scratch);
            let written = take_back(buffer, start, &mut self.draft);
            rewrite::restore_echoes(buffer, written, request);
        }
        if !entry.edits.is_empty() {
            let earlier = self.earlier_edits.iter().find(|it| it.gave(entry.edits));
            earlier.unwrap_or(&directory.edits).apply(entry.edits, buffer, start, &mut self.draft);
        }

        // With no other instance to ask, the client gets this answer after all.
        let written = start..buffer.len();
        let (entry, request) = self.pending.open(slot, &mut self.scratch);
        if let PeerId::Instance(instance) = peer
            && let Some(failure) =
                self.router.judge(Reply { now, instance, answer, seen, entry, request })
        {
            if failure == Failure::Referred {
                self.readdress(slot, answer);
            }
            let outcome = self.retry(now, slot, failure, peers, out);
            // A busy instance may have the session or the registration that this one denies.
            let is_in_doubt = (failure, outcome) == (Failure::NotHere, Err(Refusal::Congested));
            if outcome.is_ok() || is_in_doubt {
                out.links.buffer(link).expect("a retry closes no link").drain(written);
                return outcome.unwrap_or_else(|refusal| self.give_up(slot, refusal, out));
            }
        }
        self.figures.counters.answers.bump();
        self.figures.results.count_diameter(seen.code.or(seen.experimental_code).unwrap_or(0));
        self.latency.record(arrived, now);
        self.finish(slot);
    }

    #[cold]
    pub(super) fn handle_unreadable(
        &mut self,
        now: Time,
        peer: PeerId,
        header: Header,
        peers: &Peers,
        out: &mut Output,
    ) {
        self.figures.counters.malformed_answer.bump();
        if let Some(slot) = self.pending.find(peer, header) {
            self.retry_or_refuse(now, slot, Failure::Unanswered, peers, out);
        }
    }
}
