//! A real CFS as its operator meets it: the admin API, `imsplane ctl` and DNS.

mod access;
mod ctl;
mod dns;
mod inside;
mod monitoring;
mod openapi;
mod page;
mod stand_ins;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use imsplane::internal::ims::transfer::signed::SigningKey;
use nix::sys::signal::Signal;
use serde_json::Value;
use stand_ins::Probed;
use tempfile::TempDir;

use crate::authority::Authority;
use crate::diameter::is_up;
use crate::diameter::socket::Socket;
use crate::rig::{Node, wait_until};

const TOKEN: &str = "a-token-for-the-tests";

/// One node with a CFS and a CFD, and three P-CSCFs that only answer its probes.
struct Cfs {
    node: Node,
    pcscfs: Vec<Probed>,
    folder: TempDir,
}

impl Cfs {
    /// `tables` are added to its configuration.
    fn start(tables: &str) -> Cfs {
        Cfs::with("", tables)
    }

    /// Its SIP proxy sends to `pcscf3`. Of its two HSS instances, none is there.
    fn with_every_role() -> Cfs {
        let authority = Authority::new();
        let diameter = "listen = ['tcp://127.0.0.1:3868']\nrelay = true
            clients = [{ host = '*.ims.test', from = '127.0.0.1' }]
            [[diameter.pool]]\nhost = 'hss.ims.test'\nanswer_timeout = '60s'\nprobe_interval = '1h'
            instances = [
                { host = 'hss1.ims.test', connect = 'tcp://127.0.0.1:3871' },
                { host = 'hss2.ims.test', connect = 'tcp://127.0.0.1:3872' },
            ]";
        let tables = "[sip]\nlisten = ['udp://127.0.0.30:5060']\ntrust = ['127.0.0.0/8']
            [[sip.pool]]\nname = 'core'\nanswer_timeout = '30s'
            instances = [{ connect = 'udp://127.0.0.23:5060' }]
            [pcscf]\nlisten = ['udp://127.0.0.31:5060']
            [icscf]\nlisten = ['udp://127.0.0.32:5060']
            [scscf]\nlisten = ['udp://127.0.0.33:5060']
            [hss.map]\nconnect = 'tcp://127.0.0.1:2905'\npoint_code = 101
            sgsns = [{ host = 'sgsn1.ims.test', point_code = 201 }]";
        Cfs::with(diameter, &(tables.to_owned() + &authority.issue("cfs.ims.test").table()))
    }

    fn connect_hss(&self) -> Socket {
        let hss = Socket::hss(1);
        wait_until("it is up", || is_up(&self.node, 1));
        hss
    }

    /// `diameter` goes on from that table's host and realm.
    fn with(diameter: &str, tables: &str) -> Cfs {
        let folder = TempDir::new().unwrap();
        let path = folder.path().display();
        let pcscf = |n| {
            format!(
                "{{ name = 'pcscf{n}', role = 'pcscf', uri = 'sip:127.0.0.2{n}', capacity = 1000 }},"
            )
        };
        let store = format!("store = '{path}/locations.db'\nstore_timeout = '30s'");
        let config = format!(
            "[admin]\nlisten = '0.0.0.0:9090'\ntoken_file = '{path}/token'
            [diameter]\nhost = 'cfs.ims.test'\nrealm = 'ims.test'\n{diameter}
            [hss]\nstore = '{path}/subscribers.db'
            [cfd]\nlisten = ['udp://127.0.0.11:5060']\ntrust = ['127.0.0.0/8']\n{store}
            [cfs]\nlisten = ['udp://127.0.0.12:5060']\ntrust = ['127.0.0.0/8']\n{store}
            key_file = '{path}/key.pem'\nphones = ['127.0.0.0/8']\nanswer_timeout = '15s'
            node = [{}]\n{tables}",
            String::from_iter([1, 2, 3].map(pcscf))
        );
        let key = SigningKey::pem_of_seed([7; 32]);
        for (file, text) in
            [("cfs.toml", &config), ("key.pem", &key), ("token", &format!("{TOKEN}\n"))]
        {
            fs::write(folder.path().join(file), text).unwrap();
        }
        let pcscfs = [1, 2, 3].map(|n| Probed::start(&format!("127.0.0.2{n}:5060"))).into();
        let cfs = Cfs { node: Node::start(&config), pcscfs, folder };
        cfs.await_lease();
        cfs
    }

    fn restart(&mut self) {
        self.node.signal(Signal::SIGKILL);
        self.node.wait();
        self.node = Node::start(&fs::read_to_string(self.path("cfs.toml")).unwrap());
        self.await_lease();
    }

    fn await_lease(&self) {
        wait_until("it is active", || self.node.metric("cfs_active") == 1);
    }

    fn path(&self, file: &str) -> String {
        self.folder.path().join(file).display().to_string()
    }

    /// Puts users on `pcscf1`. Their phones have no LCF, so no order moves them.
    fn register(&self, users: u64) {
        stand_ins::report_registrations(users);
        wait_until("they are counted", || {
            self.ask("GET /v1/nodes", "").json["nodes"][0]["users"] == users
        });
    }

    fn ask(&self, line: &str, body: &str) -> Answer {
        let headers =
            format!("Authorization: Bearer {TOKEN}\r\nContent-Type: application/json\r\n");
        http("127.0.0.1", line, &headers, body)
    }

    fn command(&self, words: &str) -> Command {
        ctl(&format!("--config {} {words}", self.path("cfs.toml")))
    }

    fn ctl(&self, words: &str) -> Ran {
        Ran::of(&mut self.command(words))
    }
}

struct Answer {
    status: u16,
    head: String,
    body: String,
    /// Null for any other body.
    json: Value,
}

/// `ip` is one of this namespace's own, so the request also comes from there.
fn http(ip: &str, line: &str, headers: &str, body: &str) -> Answer {
    let (mut stream, mut text) = (TcpStream::connect((ip, 9090)).unwrap(), String::new());
    let request =
        format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    let status = head.split(' ').nth(1).unwrap().parse().unwrap();
    let json = serde_json::from_str(body).unwrap_or_default();
    Answer { status, head: head.to_owned(), body: body.to_owned(), json }
}

impl Answer {
    /// Returns the message.
    #[track_caller]
    fn failure(&self, status: u16, error: &str) -> String {
        assert_eq!(
            (self.status, self.json["error"].as_str()),
            (status, Some(error)),
            "{}",
            self.json
        );
        self.json["message"].as_str().unwrap().to_owned()
    }
}

fn ctl(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
    command.env_clear().arg("ctl").args(words.split_whitespace());
    command
}

struct Ran {
    status: Option<i32>,
    out: String,
    err: String,
}

impl Ran {
    fn of(command: &mut Command) -> Ran {
        let output = command.output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Ran { status: output.status.code(), out, err }
    }

    /// An error's text must be on standard error, and any other on standard output.
    #[track_caller]
    fn expect(&self, status: i32, text: &str) {
        let printed = if matches!(status, 1 | 2) { &self.err } else { &self.out };
        let is_so = self.status == Some(status) && printed.contains(text);
        assert!(is_so, "{:?}\n{}{}", self.status, self.out, self.err);
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.out)
            .unwrap_or_else(|why| panic!("{why}: {}{}", self.out, self.err))
    }
}
