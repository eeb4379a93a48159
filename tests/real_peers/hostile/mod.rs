//! What docs/limits.md promises, of a node whose memory is capped, while sound peers keep using it.
//! A flood of fragments is in `bypass`.

mod bystander;
mod diameter;
mod register;
mod sip;
mod streams;
mod user_agent;

use std::net::UdpSocket;
use std::thread;

use bystander::Bystander;
use user_agent::{UserAgent, ok};

use crate::diameter::is_up;
use crate::diameter::message::*;
use crate::diameter::socket::Socket;
use crate::needs;
use crate::rig::{Node, isolate, wait_until};
use crate::trace::Operator;

/// What a node may take beyond its size at the start, in MiB, unless a limit allows it more.
const SPARE: usize = 48;
const SIP: &str = "127.0.0.1:5060";

/// The timeouts are too long for a loaded machine to reach them.
const PROXIES: &str = "
    [diameter]
    host = 'dra.ims.test'
    realm = 'ims.test'
    listen = ['tcp://127.0.0.1:3868']
    clients = [
      { host = 'icscf.ims.test', from = '127.0.0.1' },
      { host = 'rogue*.ims.test', from = '127.0.0.1', max_in_flight = 8 },
    ]
    [[diameter.pool]]
    host = 'hss.ims.test'
    answer_timeout = '30s'
    instances = [{ host = 'hss1.ims.test', connect = 'tcp://127.0.0.1:3871' }]
    [[diameter.edit]]
    command = 'LIR'
    request = [{ remove = '279/279/279/279/279/279/279/1' }]
    [sip]
    listen = ['udp://127.0.0.1:5060', 'tcp://127.0.0.1:5060']
    max_transactions = 1024
    [[sip.pool]]
    name = 'core'
    answer_timeout = '30s'
    instances = [{ connect = 'udp://127.0.0.1:5070' }]";

/// A node that relays both protocols, with a sound client and a sound server for each.
struct Proxies {
    bystanders: [Bystander; 2],
    node: Node,
    operator: Operator,
}

fn prepare() -> bool {
    needs::programs(&["prlimit"]) && isolate()
}

impl Proxies {
    /// None if the test must be skipped.
    fn start(spare: usize) -> Option<Proxies> {
        let operator = prepare().then(Operator::new)?;
        let callee = UdpSocket::bind("127.0.0.1:5070").unwrap();
        thread::spawn(move || accept_everything(&callee));
        let node = Node::start(&(operator.admin_table(9090) + PROXIES));
        let hss = Socket::hss(1);
        thread::spawn(|| hss.keep_serving(|_| result::SUCCESS));
        wait_until("the HSS is up", || is_up(&node, 1));
        node.cap_memory(spare);

        // As on any link that has been busy, the node's buffers for these two are large.
        let mut client = Socket::client("icscf.ims.test");
        let large = Msg::uar(0).set(avp::SESSION_ID, [b'x'; 250_000]);
        assert_eq!(client.ask(&large).code(), result::SUCCESS);
        let mut phone = UserAgent::udp();
        let bystanders = [
            Bystander::start(move || assert_eq!(client.ask(&Msg::uar(1)).code(), result::SUCCESS)),
            Bystander::start(move || {
                let request = phone.request("MESSAGE", "bob", "");
                assert_eq!(phone.ask(&request).code, 200);
            }),
        ];
        Some(Proxies { bystanders, node, operator })
    }

    fn assert_unharmed(mut self) {
        self.bystanders.into_iter().for_each(Bystander::assert_served);
        assert!(!self.node.output().contains("is down"));
        self.node.stop();
    }
}

fn accept_everything(socket: &UdpSocket) {
    let mut buffer = vec![0; 1 << 16];
    socket.set_read_timeout(Some(crate::rig::PATIENCE)).unwrap();
    while let Ok((len, from)) = socket.recv_from(&mut buffer) {
        socket.send_to(&ok(&buffer[..len]), from).unwrap();
    }
}
