use super::digest::{Digest, ha1};
use super::milenage::{Milenage, Vector, Verdict, opc_from_op};
use super::*;

// Test set 1 of TS 35.208.
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const SQN: u64 = 0xff9b_b4d0_b607;
const NONCE: &str = "I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=";

fn block(text: &str) -> Block {
    hex::decode(text).unwrap().try_into().unwrap()
}

fn test_set() -> (Milenage, Vector) {
    let milenage = Milenage::new(&block(K), &block(OPC));
    let vector = milenage.vector(&block("23553cbe9637a89d218ae64dae47bf35"), SQN, [0xb9; 2]);
    (milenage, vector)
}

#[test]
fn milenage_gives_the_published_outputs_and_prints_no_key() {
    let (milenage, vector) = test_set();
    assert_eq!(opc_from_op(&block(K), &block("cdc202d5123e20f62b6d676ac72cb318")), block(OPC));
    assert_eq!(hex::encode(vector.autn), "55f328b43577b9b94a9ffac354dfafb3");
    assert_eq!(hex::encode(vector.xres), "a54211d5e3ba50bf");
    assert_eq!(hex::encode(vector.ck), "b40ba9a3c58b2a05bbf0d987b21bf8cb");
    assert_eq!(hex::encode(vector.ik), "f769bcd751044604127672711c6d3441");
    assert_eq!(hex::encode(vector.ak), "aa689c648370");
    assert_eq!(encode_nonce(&vector.rand, &vector.autn), NONCE);
    assert_eq!(
        format!("{milenage:?} {vector:?}"),
        r#"Milenage { .. } Vector { rand: "23553cbe9637a89d218ae64dae47bf35", .. }"#
    );
}

#[test]
fn a_sim_takes_a_challenge_once_and_only_from_its_own_network() {
    let (milenage, vector) = test_set();
    let (rand, mut autn) = decode_nonce(NONCE.as_bytes()).unwrap();
    let fresh = milenage.answer(&rand, &autn, SQN - 1);
    assert!(matches!(fresh, Verdict::Accepted { sqn: SQN, res, .. } if res == vector.xres));

    let Verdict::OutOfSequence(mut auts) = milenage.answer(&rand, &autn, SQN) else { panic!() };
    assert_eq!(encode_auts(&auts), "uoU/PBI8z0TpNZbjVcY=");
    assert_eq!(decode_auts(b"uoU/PBI8z0TpNZbjVcY="), Some(auts));
    assert_eq!(milenage.check_auts(&rand, &auts), Some(SQN));

    auts[0] ^= 1;
    autn[15] ^= 1;
    assert_eq!(milenage.check_auts(&rand, &auts), None);
    assert!(matches!(milenage.answer(&rand, &autn, 0), Verdict::Forged));
}

#[test]
fn a_response_is_checked_under_each_quality_of_protection() {
    let res = test_set().1.xres;
    let is_signed = |password: &[u8], qop: &str, response: &str, body: &[u8]| {
        let value = format!(
            "digest username=\"alice@ims.example\",\r\n URI = \"sip:ims.example\",nc=00000001, \
             nonce=\"{NONCE}\",cnonce=\"0a4f113b\",response=\"{response}\"{qop}"
        );
        let ha1 = ha1(b"alice@ims.example", b"ims.example", password);
        Digest::parse(value.as_bytes()).unwrap().is_signed_with(&ha1, b"REGISTER", body)
    };
    assert!(is_signed(&res, ",qop=auth", "e389bdd943f206ed0728065e735ffb95", b"any"));
    assert!(is_signed(&res, ",qop=\"auth-int\"", "a9331c3596d66a87ba28af9af711cd5d", b""));
    assert!(is_signed(&res, "", "A686C2DFC6BA19182840B5D10EEE6EA5", b""));
    assert!(is_signed(b"", ",qop=auth", "16a0dd1d64405f1449d0be68458bfb20", b""));

    assert!(!is_signed(&res, ",qop=auth-int", "a9331c3596d66a87ba28af9af711cd5d", b"changed"));
    assert!(!is_signed(b"other", ",qop=auth", "e389bdd943f206ed0728065e735ffb95", b""));
    assert!(!is_signed(&res, ",qop=other", "a686c2dfc6ba19182840b5d10eee6ea5", b""));
    assert!(!is_signed(&res, "", "", b""));
}

#[test]
fn ambiguous_credentials_are_not_read() {
    for value in ["Basic a=b", "Digest", "Digest a=\"b", "Digest a=\"", "Digest a=1,A=2"] {
        assert!(Digest::parse(value.as_bytes()).is_none(), "{value}");
    }
    let challenge = Digest::parse(br#"Digest realm="a,nonce=b", qop="auth, auth-int""#).unwrap();
    assert_eq!((challenge.get("nonce"), challenge.offers("auth-int")), (None, true));
}
