//! Where the node's own roles write their requests and answers.

use std::sync::Arc;

use super::Party;
use crate::diameter::Shared;
use crate::diameter::base::Local;
use crate::wire::diameter::{Builder, HEADER_LEN, Header, Message, VENDOR_3GPP, avp};

const NO_STATE_MAINTAINED: u32 = 1;

/// One worker's. The agent takes what is written here within a turn.
#[derive(Debug, Default)]
pub struct Endpoint {
    pub(super) written: Vec<u8>,
    local: Arc<Local>,
    worker: usize,
    /// The two numbers of the last Session-Id (RFC 6733 8.8).
    session: u64,
}

impl Endpoint {
    pub fn new(shared: &Shared, worker: usize) -> Endpoint {
        let local = Arc::new(shared.directory.local.clone());
        Endpoint { written: Vec::new(), session: u64::from(local.state_id) << 32, local, worker }
    }

    /// Starts a request to our own realm, for the caller to finish. `cookie` has 28 bits.
    ///
    /// Exactly one answer comes back, on this worker and never within this call. If no peer gives
    /// one, it is the agent's own 3002 or 3004.
    pub fn request(
        &mut self,
        from: Party,
        cookie: u32,
        application: u32,
        command: u32,
        host: Option<&[u8]>,
    ) -> Builder<'_> {
        self.session += 1;
        let (local, session) = (&*self.local, self.session);
        let numbers = [(session >> 32) as u32, session as u32, self.worker as u32];
        let header = Header::request(command, application, from.hop_by_hop(cookie), 0);
        let request = Builder::new(&mut self.written, header).group(avp::SESSION_ID, |id| {
            numbers.into_iter().fold(id.raw(local.host.as_bytes()), |id, number| {
                id.raw(b";").raw(itoa::Buffer::new().format(number).as_bytes())
            })
        });
        let request = host.into_iter().fold(common(local, request, application), |it, host| {
            it.octets(avp::DESTINATION_HOST, host)
        });
        request.octets(avp::DESTINATION_REALM, &*local.realm)
    }

    /// Starts an answer, to which the caller adds its result. Any worker may give it.
    pub fn answer(&mut self, request: Message<'_>) -> Builder<'_> {
        let answer = Builder::answer(&mut self.written, request);
        common(&self.local, answer, request.header().application)
    }

    /// A whole message. A request has its cookie as its Hop-by-Hop id.
    pub fn send_for_hss(&mut self, message: &[u8]) {
        let mut header = Message::built(message).header();
        if header.is_request() {
            header.hop_by_hop = Party::Hss.hop_by_hop(header.hop_by_hop);
        }
        Builder::new(&mut self.written, header).raw(&message[HEADER_LEN..]).finish();
    }
}

fn common<'a>(local: &Local, message: Builder<'a>, application: u32) -> Builder<'a> {
    let message = message.vendor_application(VENDOR_3GPP, application);
    local.origin(message.u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED))
}
