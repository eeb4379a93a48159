//! Carrying Diameter messages between the agent and the node's own roles, and the work of the
//! roles' other threads.

use imsplane_hw::clock::Time;

use super::{Engines, Output, Worker};
use crate::diameter::{Delivery, Party};
use crate::wire::diameter::result;

/// A role may answer a message with another. What is left after these waits for the next turn.
const ROUNDS: usize = 4;

impl Worker {
    /// Returns false if there was nothing to carry.
    #[inline(never)]
    pub(super) fn serve_roles(&mut self, now: Time) -> bool {
        let has_errands = self.node.transfer.has_errands(self.index);
        if let Some(sip) = self.engines.sip.as_mut().filter(|_| has_errands) {
            sip.run_errands(now, &mut self.out);
        }
        self.carry_diameter(now) || has_errands
    }

    fn carry_diameter(&mut self, now: Time) -> bool {
        let Engines { diameter: Some(agent), sip } = &mut self.engines else { return false };
        let (hss, worker, out) = (self.node.hss.as_deref(), self.index, &mut self.out);
        while let Some(message) = hss.and_then(|gate| gate.poll(worker)) {
            out.diameter.send_for_hss(&message);
        }
        const CONFIGURED: &str = "only a party that the node has gets messages";
        let mut exchange = || {
            agent.exchange_with_roles(now, out, |delivery, out| match tapped(delivery, out) {
                Delivery::Request { to: Party::Hss, request } => {
                    if !hss.expect(CONFIGURED).submit(worker, request.bytes()) {
                        out.diameter.answer(request).result(result::TOO_BUSY).finish();
                    }
                }
                Delivery::Answer { to: Party::Hss, cookie, answer } => {
                    hss.expect(CONFIGURED).handle_answer(cookie, answer.bytes());
                }
                Delivery::Request { request, .. } => {
                    sip.as_mut().expect(CONFIGURED).handle_cx_request(now, request, out);
                }
                Delivery::Answer { to, cookie, answer } => {
                    sip.as_mut().expect(CONFIGURED).handle_cx_answer(now, to, cookie, answer, out);
                }
            })
        };
        (0..ROUNDS).take_while(|_| exchange()).count() > 0
    }

    /// Whether `serve_roles` has work.
    pub(super) fn has_mail(&self) -> bool {
        self.has_roles
            && (self.engines.diameter.as_ref().is_some_and(|agent| agent.has_mail(&self.out))
                || self.node.has_work_for(self.index))
    }
}

#[inline]
fn tapped<'a>(delivery: Delivery<'a>, out: &mut Output) -> Delivery<'a> {
    if out.tap.is_on() {
        let (Delivery::Request { request: message, .. } | Delivery::Answer { answer: message, .. }) =
            delivery;
        out.tap.delivered(message);
    }
    delivery
}
