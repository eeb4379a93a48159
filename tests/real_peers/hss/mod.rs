//! The HSS as a process, on both stores.

mod crashes;
#[path = "../../support/hss_message.rs"]
mod message;
mod python;
mod start;
#[path = "../../support/store.rs"]
mod store;

use std::process::Command;

use message::*;
use store::{Store, on_both_stores};

use crate::diameter::message::*;
use crate::diameter::socket::Socket;
use crate::rig::{Node, isolate, wait_until};

/// Front end 1 listens on port 3871, and so on.
fn config(store: &Store, front_end: usize, store_timeout: &str) -> String {
    format!(
        "[diameter]
        host = 'hss{front_end}.ims.test'
        realm = 'ims.test'
        listen = ['tcp://127.0.0.1:387{front_end}']
        clients = [{{ host = '*.ims.test', from = '127.0.0.1' }}]
        client_answer_timeout = '60s'
        [hss]
        store = '{}'
        store_timeout = '{store_timeout}'",
        store.location
    )
}

fn connect(front_end: usize, host: &str) -> Socket {
    let mut socket = Socket::connect(&format!("127.0.0.1:387{front_end}"), host);
    assert_eq!(socket.ask(&Msg::cer(host)).code(), result::SUCCESS);
    socket
}

/// `imsplane subscriber`, whose words hold no spaces. Returns what it printed.
fn try_subscriber(store: &Store, line: &str) -> Result<String, String> {
    let (action, rest) = line.split_once(' ').unwrap_or((line, ""));
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
    command.args(["subscriber", action, &store.file("node.toml", config(store, 1, "60s"))]);
    let output = command.args(rest.split_whitespace()).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

#[track_caller]
fn subscriber(store: &Store, line: &str) -> String {
    try_subscriber(store, line).unwrap()
}
