//! The Diameter peers that the test plays: an HSS, an SLF, an agent or a client. They answer CER,
//! DWR and DPR by themselves.

use std::net::SocketAddr;

use super::wires::End;
use super::{Msg, World, application, avp, command, result};

type Script = Box<dyn FnMut(&Msg) -> Option<Msg>>;

pub struct StandIn {
    pub host: String,
    pub(super) listens_at: Option<SocketAddr>,
    /// The one that it advertises.
    pub application: u32,
    /// What it has received of the applications, and of the base protocol.
    pub inbox: Vec<Msg>,
    pub base: Vec<Msg>,
    script: Script,
}

impl StandIn {
    /// Has it answer requests from now on. They go to its inbox all the same.
    pub fn answer_with(&mut self, script: impl FnMut(&Msg) -> Option<Msg> + 'static) {
        self.script = Box::new(script);
    }

    pub fn take(&mut self) -> Vec<Msg> {
        std::mem::take(&mut self.inbox)
    }

    #[track_caller]
    pub fn take_one(&mut self) -> Msg {
        assert_eq!(self.inbox.len(), 1, "messages at {}", self.host);
        self.inbox.remove(0)
    }
}

impl World {
    /// One that the nodes may dial at `at`. Returns its place in `stand_ins`.
    pub fn add_stand_in(&mut self, host: &str, at: impl Into<Option<SocketAddr>>) -> usize {
        self.stand_ins.push(StandIn {
            host: host.into(),
            listens_at: at.into(),
            application: application::CX,
            inbox: Vec::new(),
            base: Vec::new(),
            script: Box::new(|_| None),
        });
        self.publish_listeners();
        self.stand_ins.len() - 1
    }

    /// Has it dial a node, and returns the CEA.
    pub fn join(&mut self, stand_in: usize, from: SocketAddr, to: SocketAddr) -> Msg {
        self.open(End::StandIn(stand_in), from, to);
        let StandIn { host, application, .. } = &self.stand_ins[stand_in];
        let cer = Msg::request(command::CAPABILITIES_EXCHANGE, application::BASE, host);
        self.send_diameter(stand_in, &cer.set(avp::AUTH_APPLICATION_ID, application.to_be_bytes()));
        self.stand_ins[stand_in].base.pop().expect("a CEA")
    }

    /// On its newest connection.
    pub fn send_diameter(&mut self, stand_in: usize, message: &Msg) {
        let stream = self.wires.find(End::StandIn(stand_in), None).expect("it is connected");
        self.write(stream, End::StandIn(stand_in), &message.0);
        self.settle();
    }

    /// Sends a request, which is answered at once.
    #[track_caller]
    pub fn ask(&mut self, stand_in: usize, request: &Msg) -> Msg {
        self.send_diameter(stand_in, request);
        let inbox = &mut self.stand_ins[stand_in].inbox;
        let at = inbox.iter().rposition(|it| !it.header().is_request());
        let answer = inbox.remove(at.expect("an answer"));
        answer.assert_answers(request);
        answer
    }

    /// Its connections close, and new ones are refused.
    pub fn kill_stand_in(&mut self, stand_in: usize) {
        self.stand_ins[stand_in].listens_at = None;
        self.publish_listeners();
        while let Some(stream) = self.wires.find(End::StandIn(stand_in), None) {
            self.cut(stream);
        }
        self.settle();
    }

    pub(super) fn hand_to_stand_in(&mut self, index: usize, stream: usize, bytes: Vec<u8>) {
        let (it, message) = (&mut self.stand_ins[index], Msg(bytes));
        let is_base = message.header().application == application::BASE;
        let answer = match (message.header().is_request(), is_base) {
            (false, _) => None,
            (true, false) => (it.script)(&message),
            (true, true) => {
                let answer = message.answer(&it.host, result::SUCCESS);
                Some(answer.set(avp::AUTH_APPLICATION_ID, it.application.to_be_bytes()))
            }
        };
        if is_base {
            it.base.push(message)
        } else {
            it.inbox.push(message)
        }
        answer.into_iter().for_each(|answer| self.write(stream, End::StandIn(index), &answer.0));
    }
}
