//! What a node, and a command, say of a store that they cannot use.

use std::os::unix::fs::PermissionsExt;

use super::store::{Cluster, PASSWORD};
use super::*;
use crate::authority::Authority;
use crate::rig::Process;

on_both_stores!(
    a_newer_schema_stops_the_node_from_starting,
    commands_that_race_on_a_new_store_give_a_number_to_one
);

/// What it printed as it refused to start.
fn refusal(config: &str) -> String {
    let mut node = Node::spawn(config);
    assert!(!node.wait().success());
    assert!(!node.output().contains(PASSWORD), "{}", node.output());
    node.output()
}

fn a_newer_schema_stops_the_node_from_starting(store: Store) {
    if !isolate() {
        return;
    }
    subscriber(&store, "add alice --password secret");
    store.sql("UPDATE imsplane_schema SET version = 99");
    for said in [refusal(&config(&store, 1, "60s")), try_subscriber(&store, "list").unwrap_err()] {
        assert!(said.contains("its schema has version 99") && !said.contains(PASSWORD), "{said}");
    }
}

fn commands_that_race_on_a_new_store_give_a_number_to_one(store: Store) {
    let file = store.file("node.toml", config(&store, 1, "60s"));
    let racers = ["a", "b", "c", "d"].map(|name| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
        Process::start(command.args(["subscriber", "add", &file, name, "--msisdn", "+15550100"]))
    });
    let mut losers = 0;
    for mut racer in racers {
        if !racer.wait().success() {
            assert!(racer.output().contains("the number 15550100 belongs to"));
            losers += 1;
        }
    }
    assert_eq!((losers, subscriber(&store, "list").lines().count()), (3, 2));
}

#[test]
fn the_file_is_its_owners_alone() {
    if !isolate() {
        return;
    }
    let store = Store::sqlite();
    let mut node = Node::start(&config(&store, 1, "60s"));
    for suffix in ["", "-wal", "-shm"] {
        let file = std::fs::metadata(format!("{}{suffix}", store.location)).unwrap();
        assert_eq!(file.permissions().mode() & 0o777, 0o600);
    }
    node.stop();
    std::fs::set_permissions(&store.location, PermissionsExt::from_mode(0o644)).unwrap();
    assert!(refusal(&config(&store, 1, "60s")).contains("chmod"));
}

#[test]
fn no_complaint_shows_the_password() {
    let Some(mut store) = Store::postgres().filter(|_| isolate()) else { return };
    let url = store.location.clone();
    for (location, why) in [
        (url.replace(PASSWORD, &format!("{PASSWORD}x")), "password authentication failed"),
        (url.replace(PASSWORD, &format!("a@{PASSWORD}")), "write @ as %40"),
        (url.replace("postgres:", "mysql:"), "postgres:// URL"),
        (format!("{url}?nonsense=1"), "expected postgres://"),
        (format!("host=127.0.0.1 password={PASSWORD}"), "postgres:// URL"),
        (format!("{url}' '"), "error"),
    ] {
        store.location = location;
        let said = refusal(&config(&store, 1, "60s"));
        assert!(said.contains(why), "{said}");
    }
}

#[test]
fn with_an_authority_the_database_must_prove_itself_over_tls() {
    let Some(cluster) = isolate().then(Cluster::new).flatten() else { return };
    let (mut store, authority, stranger) = (cluster.store(), Authority::new(), Authority::new());
    subscriber(&store, "add alice --password secret");
    let identity = authority.issue("127.0.0.1");
    cluster.secure(&identity.certificate, &identity.key);
    let database = store.location.rsplit('/').next().unwrap();
    store.location = format!("postgres://imsplane:{PASSWORD}@127.0.0.1/{database}?sslmode=require");
    let plain = config(&store, 1, "60s");
    let trusting = |it: &Authority| format!("{plain}\nstore_ca = '{}'", it.file().display());

    assert!(refusal(&plain).contains("store_ca"));
    assert!(refusal(&trusting(&stranger)).contains("certificate"));
    let _node = Node::start(&trusting(&authority));
    let request = mar("s1", ("alice", "sip:alice@ims.test"), scheme::DIGEST);
    assert_eq!(connect(1, "s1.ims.test").ask(&request).outcome(), SUCCESS);
}

#[test]
fn a_byte_order_mark_is_no_part_of_a_password_on_standard_input() {
    let store = Store::sqlite();
    let file = store.file("node.toml", config(&store, 1, "60s"));
    subscriber(&store, "add alice --password secret");
    let set = |saved: &[u8]| {
        let input = std::fs::File::open(store.file("password", saved)).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
        command.args(["subscriber", "set", &file, "alice", "--password", "-"]).stdin(input);
        let output = command.output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert!(set("\u{feff}secret\r\n".as_bytes()).contains("is unchanged"));
    assert!(set(b"s\0e\0c\0r\0e\0t\0").contains("is not UTF-8"));
}
