//! The Cx messages that the worker brings to the CSCFs.

use imsplane_hw::clock::Time;

use super::Proxy;
use crate::diameter::Party;
use crate::wire::diameter::{Message, result};
use crate::worker::Output;

impl Proxy {
    /// The one answer to a request that `party` made with this cookie.
    pub fn handle_cx_answer(&mut self, _: Time, _: Party, _: u32, _: Message<'_>, _: &mut Output) {}

    /// An RTR or a PPR, to be answered through `out.diameter`.
    pub fn handle_cx_request(&mut self, _: Time, request: Message<'_>, out: &mut Output) {
        out.diameter.answer(request).result(result::COMMAND_UNSUPPORTED).finish();
    }
}
