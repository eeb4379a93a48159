//! What MMEs, SGSNs and application servers ask.

use super::*;

const FROM_MME: u32 = 2;
const SKIP_DATA: u32 = 4;
const INITIAL_ATTACH: u32 = 32;

fn udr(identity: (Key, &[u8]), references: &[u32]) -> Msg {
    Msg::request(command::USER_DATA, application::SH, "as.ims.test").with(|it| {
        let it = it.group(avp::USER_IDENTITY, |it| it.octets(identity.0, identity.1));
        references.iter().fold(it, |it, &reference| it.u32(avp::DATA_REFERENCE, reference))
    })
}

on_both_stores!(
    eps_umts_and_ims_draw_on_one_sequence,
    the_serving_nodes_are_known_and_the_old_ones_cancelled,
    a_server_reads_a_users_identities_and_scscf,
);

fn eps_umts_and_ims_draw_on_one_sequence(store: Store) {
    use imsplane::internal::ims::auth::milenage::Verdict;
    let hss = Hss::new(store);
    hss.run(&format!("set {IMSI} --amf 0001"));
    let air = |imsi, info| {
        let proof = [&[7; 16][..], &sim().auts(&[7; 16], 1 << 20)].concat();
        s6a(command::AUTHENTICATION_INFORMATION, "mme", imsi).with(|it| {
            it.group(info, |it| {
                it.u32(avp::NUMBER_OF_REQUESTED_VECTORS, 2)
                    .octets(avp::RE_SYNCHRONIZATION_INFO, proof)
            })
        })
    };
    let mut highest = 1 << 20;
    for (info, vector, amf) in [
        (avp::REQUESTED_EUTRAN_AUTHENTICATION_INFO, avp::E_UTRAN_VECTOR, [0x80, 1]),
        (avp::REQUESTED_UTRAN_GERAN_AUTHENTICATION_INFO, avp::UTRAN_VECTOR, [0, 1]),
    ] {
        let answer = hss.ask(&air(IMSI, info));
        for at in 0..2 {
            let part = |key| answer.all(&[avp::AUTHENTICATION_INFO, vector, key])[at];
            let [rand, autn] = [avp::RAND, avp::AUTN].map(|key| part(key).try_into().unwrap());
            let Verdict::Accepted { sqn, res, .. } = sim().answer(&rand, &autn, highest) else {
                panic!("the SIM refuses it");
            };
            assert_eq!((&res[..], &autn[6..8]), (part(avp::XRES), &amf[..]));
            highest = sqn;
        }
        assert_eq!(hss.outcome(&air("001019999999999", info)), UNKNOWN);
    }
    assert!(hss.ask(&mar("s1", PHONE, scheme::AKA)).sqns()[0] > highest);
}

fn the_serving_nodes_are_known_and_the_old_ones_cancelled(store: Store) {
    let mut hss = Hss::new(store);
    let number = |answer: Msg| answer.all(&[avp::SUBSCRIPTION_DATA, avp::MSISDN]).concat();
    assert_eq!(number(hss.ask(&ulr("mme1", IMSI, FROM_MME | SKIP_DATA))), [0x51, 0x55, 0x10, 0x10]);
    assert_eq!(number(hss.ask(&ulr("mme1", IMSI, FROM_MME | SKIP_DATA))), [0; 0]);
    hss.ask(&ulr("sgsn", IMSI, 0));
    assert_eq!(hss.told(), [""; 0]);
    let shown = hss.run(&format!("show {IMSI}"));
    assert!(shown.contains("mme1.ims.test") && shown.contains("sgsn.ims.test"), "{shown}");

    hss.ask(&ulr("mme2", IMSI, FROM_MME | INITIAL_ATTACH));
    assert_eq!(hss.told(), [format!("CLR mme1 {IMSI} 0"), format!("CLR sgsn {IMSI} 4")]);
    for (node, frozen) in [("mme1", 0), ("mme2", 1), ("mme2", 0)] {
        assert_eq!(hss.ask(&s6a(command::PURGE_UE, node, IMSI)).number(avp::PUA_FLAGS), frozen);
    }
    assert!(!hss.run(&format!("show {IMSI}")).contains("mme"));
}

fn a_server_reads_a_users_identities_and_scscf(store: Store) {
    let hss = Hss::new(store);
    let by_number = (avp::MSISDN, &[0x51, 0x55, 0x10, 0x10][..]);
    let answer = hss.ask(&udr(by_number, &[12]));
    assert!(answer.outcome() == SUCCESS && answer.texts(avp::SH_USER_DATA).is_empty());
    hss.register("s1", PHONE);
    for identity in [by_number, (avp::PUBLIC_IDENTITY, PHONE.1.as_bytes())] {
        let answer = hss.ask(&udr(identity, &[33, 32, 17, 12, 11, 10]));
        let data = answer.text(avp::SH_USER_DATA);
        assert!(
            data.contains(
                "<Sh-Data><PublicIdentifiers><IMSPublicIdentity>tel:+15550101</IMSPublicIdentity>\
            <MSISDN>15550101</MSISDN></PublicIdentifiers><Sh-IMS-Data>\
            <SCSCFName>sip:s1.ims.test</SCSCFName><IMSUserState>1</IMSUserState></Sh-IMS-Data>"
            ),
            "{data}"
        );
        assert!(data.contains(&format!("<IMSI>{IMSI}</IMSI><IMSPrivateUserIdentity>{}<", PHONE.0)));
    }
    assert_eq!(hss.outcome(&udr(by_number, &[0])), Experimental(5102));
    assert_eq!(hss.outcome(&udr((avp::MSISDN, &[0x99]), &[12])), UNKNOWN);
}
