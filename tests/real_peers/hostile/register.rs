//! A whole core under floods of REGISTERs, while one phone keeps registering and sending messages.

use md5::{Digest, Md5};

use super::bystander::Bystander;
use super::diameter::nested_groups;
use super::user_agent::UserAgent;
use super::{SPARE, prepare};
use crate::diameter::message::*;
use crate::diameter::socket::Socket;
use crate::rig::{Node, run, wait_until};

const MAX_REGISTRATIONS: u64 = 40;

struct Core {
    bob: Bystander,
    node: Node,
    _store: tempfile::TempDir,
}

impl Core {
    /// None if the test must be skipped.
    fn start() -> Option<Core> {
        let store = prepare().then(|| tempfile::tempdir().unwrap())?;
        let config = format!(
            "[admin]
            listen = '127.0.0.1:9090'
            [dataplane]
            secret_file = '{folder}/secret'
            [diameter]
            host = 'hss.ims.test'
            realm = 'ims.test'
            listen = ['tcp://127.0.0.1:3868']
            clients = [{{ host = 'icscf.ims.test', from = '127.0.0.1' }}]
            client_answer_timeout = '30s'
            [hss]
            store = '{folder}/subscribers.db'
            store_timeout = '30s'
            [pcscf]
            listen = ['udp://127.0.0.1:5060']
            answer_timeout = '30s'
            max_registrations = {MAX_REGISTRATIONS}
            [icscf]
            listen = ['udp://127.0.0.1:5070']
            answer_timeout = '30s'
            [scscf]
            listen = ['udp://127.0.0.1:5080']
            answer_timeout = '30s'",
            folder = store.path().display()
        );
        let file = store.path().join("core.toml");
        std::fs::write(&file, &config).unwrap();
        for user in ["alice", "bob", "mallory"] {
            let (imsplane, file) = (env!("CARGO_BIN_EXE_imsplane"), file.display());
            run(&format!("{imsplane} subscriber add {file} {user} --password secret"));
        }
        let (node, mut phone) = (Node::start(&config), UserAgent::udp());
        node.cap_memory(SPARE);
        let bob = Bystander::start(move || {
            assert_eq!(phone.register("bob", ""), 200);
            let message = phone.request("MESSAGE", "bob", "");
            assert_eq!(phone.ask(message).code, 200);
        });
        Some(Core { bob, node, _store: store })
    }

    fn assert_unharmed(mut self) {
        assert_eq!(UserAgent::udp().register("alice", ""), 200);
        self.bob.assert_served();
        self.node.stop();
    }
}

impl UserAgent {
    /// Answers the challenge (RFC 2617 3.2.2), and returns the code that follows.
    fn register(&mut self, user: &str, lines: &str) -> u16 {
        let request = self.request("REGISTER", user, lines);
        let challenge = self.ask(request);
        let Some((_, nonce)) = challenge.text.split_once("nonce=\"") else { return challenge.code };
        let (nonce, md5) =
            (nonce.split('"').next().unwrap(), |it: &str| hex::encode(Md5::digest(it)));
        let [ha1, ha2] =
            [&format!("{user}@ims.test:ims.test:secret"), "REGISTER:sip:ims.test"].map(md5);
        let response = md5(&format!("{ha1}:{nonce}:00000001:c:auth:{ha2}"));
        let lines = format!(
            "Authorization: Digest username=\"{user}@ims.test\", realm=\"ims.test\", nonce=\"{nonce}\", \
             uri=\"sip:ims.test\", response=\"{response}\", qop=auth, nc=00000001, cnonce=\"c\"\r\n{lines}"
        );
        let request = self.request("REGISTER", user, &lines);
        self.ask(request).code
    }
}

#[test]
fn registers_of_strangers_and_challenges_that_are_never_answered_register_nobody() {
    let Some(core) = Core::start() else { return };
    let mut rogue = UserAgent::udp();
    // The last of each burst shows that the rest have been dealt with.
    for burst in 0..10 {
        let (user, code) = [("alice", 401), ("nobody", 403)][burst % 2];
        for _ in 0..200 {
            let request = rogue.request("REGISTER", user, "");
            rogue.send(request);
        }
        let request = rogue.request("REGISTER", user, "");
        assert_eq!(rogue.ask(request).code, code);
    }
    assert_eq!(core.node.metric("pcscf_registrations"), 1);
    core.assert_unharmed();
}

#[test]
fn one_account_on_many_ports_leaves_room_for_others() {
    let Some(core) = Core::start() else { return };
    let mut ports = Vec::from_iter((0..2 * MAX_REGISTRATIONS).map(|_| UserAgent::udp()));
    ports.iter_mut().for_each(|it| assert_eq!(it.register("mallory", ""), 200));
    wait_until("Bob and 32 are left", || core.node.metric("pcscf_registrations") == 33);
    assert_eq!(core.node.metric("pcscf_registrations_displaced_total"), ports.len() as u64 - 32);
    core.assert_unharmed();
}

#[test]
fn the_cscfs_take_thousands_of_the_headers_that_they_read_and_the_hss_endless_groups() {
    let Some(core) = Core::start() else { return };
    let mut rogue = UserAgent::udp();
    for (line, count, code) in [
        ("X: y\r\n", 9000, 200),
        ("Path: <sip:a>\r\nP-Profile-Key: a\r\n", 1500, 200),
        ("k: path\r\n", 6000, 200),
        ("m: <sip:a>\r\n", 100, 403),
        ("m: <sip:a>\r\n", 4000, 513),
    ] {
        assert_eq!(rogue.register("mallory", &line.repeat(count)), code, "{count} of {line}");
    }
    let uar = Msg::uar(0).set(avp::VISITED_NETWORK_IDENTIFIER, "ims.test");
    let mut client = Socket::client("icscf.ims.test");
    let plain = client.ask(&uar);
    let deep = client.ask(&uar.set(avp::SUPPORTED_FEATURES, nested_groups()));
    let outcome = |it: &Msg| it.view().find(avp::EXPERIMENTAL_RESULT).unwrap().data().to_vec();
    assert_eq!(outcome(&deep), outcome(&plain));
    drop(client);
    core.assert_unharmed();
}
