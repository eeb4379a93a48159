//! A real handset's messages, and a real HSS's profile.

use std::fs;

use super::phone::*;
use super::rig::*;
use crate::needs;

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const HANDSET: Peer = Peer::udp([192, 168, 101, 2], 5060);

#[test]
fn a_handset_registers_subscribes_and_calls_with_the_profile_that_it_had() {
    let Some(corpus) = needs::corpus() else { return };
    let sent = |name: &str| {
        Sip::take(&mut fs::read(corpus.join(format!("volte/sip/{name}.sip"))).unwrap()).unwrap()
    };
    let domains = format!("domains = ['ims.test', '{DOMAIN}']");
    let mut world = ["pcscf", "icscf", "scscf"]
        .iter()
        .fold(Core::separate(2), |it, role| it.with(role, &domains))
        .start();
    let (private, profile) =
        (format!("001011234567895@{DOMAIN}"), corpus.join("profiles/from-saa.xml"));
    let (k, opc) = (hex::encode(K), hex::encode(OPC));
    world.provision(&format!("add {private} --k {k} --opc {opc} --profile {}", profile.display()));
    world.provision(
        "add bob --password secret --public sip:bob@ims.test --public tel:0398765432100",
    );
    let mut bob = Phone::new("bob", Peer::udp([198, 51, 100, 2], 5060));
    bob.register(&mut world);

    world.send(HANDSET, PCSCF, &sent("register-01-REGISTER"));
    let challenge = world.expect(HANDSET, "401");
    let credentials = sign(&challenge, &private, &sim(&challenge).1, "auth");
    world.send(HANDSET, PCSCF, &sent("register-15-REGISTER").with("Authorization", &credentials));
    let ok = world.expect(HANDSET, "200");
    assert_eq!(
        ok.get("P-Associated-URI"),
        sent("register-24-200-REGISTER").get("P-Associated-URI")
    );
    assert!(ok.get("Contact").ends_with(";expires=3600"));

    world.send(HANDSET, PCSCF, &sent("register-25-SUBSCRIBE"));
    let [_, notify] = granted(&mut world, HANDSET);
    assert!(notify.body.contains(r#"aor="tel:0598765432100""#) && !notify.body.contains(&private));

    let route = ok.get("Service-Route");
    world.send(HANDSET.tcp(), PCSCF, &sent("call-01-INVITE").with("Route", route));
    let invite = world.expect(bob.peer, "INVITE");
    assert_eq!(invite.get("P-Asserted-Identity"), "<tel:0598765432100>");
    assert_eq!(invite.body, sent("call-01-INVITE").body);
    world.respond(bob.peer, &invite, 183);
    let [_, progress] = world.expect_all(HANDSET.tcp(), ["100", "183"]);
    let route = Vec::from_iter(progress.all("Record-Route").into_iter().rev()).join(",");
    let prack = sent("call-25-PRACK").with("Route", &route).with("To", progress.get("To"));
    world.send(HANDSET.tcp(), PCSCF, &prack);
    world.expect(bob.peer, "PRACK");

    // The profile's one criterion, whose server is not there.
    let presence =
        sent("register-25-SUBSCRIBE").with("Event", "presence").with_uri("tel:0598765432100");
    world.send(HANDSET, PCSCF, &presence.with("Via", &HANDSET.via("presence")));
    world.expect(Peer::udp([10, 4, 128, 21], 6060), "SUBSCRIBE");
}
