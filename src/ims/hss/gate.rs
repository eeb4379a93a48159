//! The queues between the polling cores and the HSS's threads.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::{ArrayQueue, SegQueue};

use crate::wire::diameter::{Builder, Message, avp, result};
use crate::worker::Mesh;

pub struct Gate {
    host: String,
    realm: String,
    requests: ArrayQueue<(usize, Vec<u8>)>,
    outputs: Vec<SegQueue<Vec<u8>>>,
    mesh: Arc<Mesh>,
}

impl Gate {
    pub fn new(host: &str, realm: &str, mesh: Arc<Mesh>, workers: usize) -> Gate {
        let outputs = (0..workers).map(|_| SegQueue::new()).collect();
        let (host, realm) = (host.to_owned(), realm.to_owned());
        Gate { host, realm, requests: ArrayQueue::new(4096), outputs, mesh }
    }

    /// Takes a request, whose one answer will come from [`Gate::poll`]. False when full.
    #[must_use]
    pub fn submit(&self, worker: usize, request: &[u8]) -> bool {
        self.requests.push((worker, request.to_vec())).is_ok()
    }

    /// An answer, or a request of the HSS's own with a 28-bit cookie as its Hop-by-Hop id.
    pub fn poll(&self, worker: usize) -> Option<Vec<u8>> {
        self.outputs[worker].pop()
    }

    pub fn has_output(&self, worker: usize) -> bool {
        !self.outputs[worker].is_empty()
    }

    /// Takes the answer to a request of the HSS's own.
    pub fn handle_answer(&self, _cookie: u32, _answer: &[u8]) {}

    /// Does one piece of work on the caller's thread, for virtual time. False if there was none.
    pub fn do_one(&self, _now: Duration) -> bool {
        let Some((worker, request)) = self.requests.pop() else { return false };
        let mut answer = Vec::new();
        Builder::answer(&mut answer, Message::built(&request))
            .result(result::COMMAND_UNSUPPORTED)
            .octets(avp::ORIGIN_HOST, &self.host)
            .octets(avp::ORIGIN_REALM, &self.realm)
            .finish();
        self.outputs[worker].push(answer);
        self.mesh.wake(worker);
        true
    }
}
