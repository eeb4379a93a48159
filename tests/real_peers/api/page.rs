//! The live page, in a real browser.

use super::{Cfs, TOKEN, http};
use crate::diameter::message::{Msg, result};
use crate::diameter::socket::{PROXY, Socket};
use crate::needs;
use crate::rig::{self, Browser, isolate};

const HTML: &str = r#"<img src=x onerror="document.title='run'"><b>icscf</b>"#;

#[test]
fn the_page_asks_a_stranger_for_the_token_follows_the_node_and_shows_names_as_text() {
    if !needs::programs(&["chromium"]) || !isolate() {
        return;
    }
    rig::run("ip address add 10.0.0.1/32 dev lo");
    let (mut browser, mut cfs) = (Browser::start(), Cfs::with_every_role());
    let (mut hss, mut client) = (cfs.connect_hss(), Socket::client("icscf.ims.test"));
    let refusal = Socket::connect(PROXY, HTML).ask(&Msg::cer(HTML));
    assert_ne!(refusal.code(), result::SUCCESS);
    cfs.register(40);
    assert!(http("10.0.0.1", "GET /", "", "").head.contains("default-src 'none'"));

    browser.open("http://10.0.0.1:9090/");
    assert!(!browser.wait_for("body", "This node’s token").contains("ims.test"));
    browser.enter("not-the-token-at-all");
    browser.wait_for("#refusal", "not this node's token");
    cfs.ctl("transfer --from pcscf1 --to pcscf2 --pace 1 --detach").expect(0, "Order 1");
    browser.enter(TOKEN);

    assert!(browser.wait_for(".senders", HTML).contains("icscf.ims.test"));
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main b').length"), 0);
    assert_eq!(browser.evaluate("document.title"), "cfs.ims.test · imsplane");
    assert!(browser.wait_for(".entry.bad", "hss2.ims.test").contains("connection refused"));
    browser.wait_for(".entry.good", "hss1.ims.test");
    browser.wait_for(".node", "S-CSCF");
    assert!(browser.wait_for("#panels", "Transfer from pcscf1 to pcscf2").contains("Core load"));

    client.send(&Msg::uar(1));
    hss.serve();
    browser.wait_for("#traffic", "2xxx");
    drop(hss);
    browser.wait_for(".entry.bad", "hss1.ims.test");
    let foreign = "performance.getEntriesByType('resource')
        .filter(it => !it.name.startsWith(location.origin)).length";
    assert_eq!(browser.evaluate(foreign), 0);
    cfs.node.signal(nix::sys::signal::Signal::SIGKILL);
    cfs.node.wait();
    browser.wait_for("#verdict", "does not answer");
}
