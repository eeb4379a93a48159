//! What `check` says of `[cfd]` and `[cfs]`.

use std::fs;

use imsplane::internal::Config;
use imsplane::internal::ims::transfer::signed::SigningKey;

const DIAMETER: &str = "[diameter]\nhost = 'cfs.ims.test'\nrealm = 'ims.test'\n[hss]\n";
const NODE: &str = "[cfd]\nlisten = ['udp://127.0.0.8:5060']\ntrust = ['127.0.0.4']\n\
    [cfs]\nlisten = ['udp://127.0.0.9:5060']\ntrust = ['127.0.1.9']\nphones = ['127.0.2.0/24']\n\
    key_file = 'key.pem'\npace = 500\n\
    [[cfs.node]]\nname = 'p1'\nrole = 'pcscf'\nuri = 'sip:127.0.0.2'\n\
    [[cfs.node]]\nname = 's1'\nrole = 'scscf'\nuri = 'sip:s1.ims.test'\ncapacity = 9\n\
    [cfs.automatic]\nabove = 90\naim = 70\nbelow = 20\n";
const PARTNER: &str = "[[cfs.partner]]\nnetwork = 'visited.test'\nuri = 'sip:127.0.1.9'\n\
    key = 'MCowBQYDK2VwAyEAgTl3Dqh9F19Wo1Rmw0x+zMuNipG07jeiXfYPW4/Js5Q='\n";

fn pem() -> String {
    SigningKey::pem_of_seed([7; 32])
}

/// The public key if there are no findings.
fn check(node: &str, key: &[u8]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("key.pem"), key).unwrap();
    match Config::parse(folder.path().join("node.toml"), node.as_bytes()) {
        Ok((config, findings)) if findings.to_string().is_empty() => {
            Ok(config.cfs.unwrap().key().public().to_string())
        }
        Ok((_, findings)) | Err(findings) => Err(findings.to_string()),
    }
}

#[test]
fn a_key_that_could_not_work_is_an_error_on_its_line() {
    let node = [NODE, PARTNER, DIAMETER].concat();
    for (from, to, error) in [
        (DIAMETER, "", ":4: error: [cfs] needs [diameter]"),
        ("[hss]\n", "", "no way to an HSS"),
        ("127.0.0.8:5060", "127.0.0.9:5060", "127.0.0.9:5060"),
        ("phones = ['127.0.2.0/24']\n", "", "`phones`"),
        ("'key.pem'", "'absent.pem'", ":8: error: cannot read"),
        ("pace = 500", "pace = 0", ":9: error: "),
        ("pace = 500", "move_timeout = '31s'", ":9: error: "),
        ("pace = 500", "answer_timeout = '0s'", "a time for its probes"),
        ("pace = 500", "store = 'postgres://host:port'", ":9: error: "),
        ("name = 's1'", "name = 'p1'", "there is a node called p1 already"),
        ("name = 's1'", "name = 'S1'", "small letters"),
        ("sip:s1.ims.test", "sip:127.0.0.2:5060", "p1 is at 127.0.0.2:5060 already"),
        ("sip:s1.ims.test", "s1.ims.test", "s1 needs a URI"),
        ("sip:127.0.0.2'", "sip:p1.ims.test'", "p1 needs an `address`"),
        ("capacity = 9", "capacity = 0", "the capacity of s1 is 0"),
        ("'scscf'", "'s-cscf'", "did you mean `scscf`"),
        ("above = 90", "above = 70", ":20: error: this must be more than `aim`"),
        ("below = 20", "below = 70", ":22: error: this must be less than `aim`"),
        ("below = 20", "min_nodes = 0", ":22: error: "),
        ("'visited.test'", "'IMS.test'", ":24: error: this is our own network"),
        ("sip:127.0.1.9", "sip:127.0.1.8", "add \"127.0.1.8\" to `trust`"),
        ("MCowBQYDK2Vw", "MCowBQYDK2Vu", "not an Ed25519 public key"),
        (PARTNER, &PARTNER.repeat(2), ":28: error: "),
    ] {
        let text = check(&node.replace(from, to), pem().as_bytes()).unwrap_err();
        assert!(text.contains(error), "{to}: {text}");
    }
}

#[test]
fn the_operators_key_is_the_same_however_it_is_saved_and_is_never_quoted() {
    let (node, pem) = ([NODE, PARTNER, DIAMETER].concat(), pem());
    let public = check(&node, pem.as_bytes()).unwrap();
    let marked = format!("\u{feff}{}\r\n", pem.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    let pasted = format!("Our key\n  {}", pem.replace('\n', " \n  "));
    for bytes in [marked.as_bytes(), &utf16, pasted.as_bytes(), pem.trim_end().as_bytes()] {
        assert_eq!(check(&node, bytes), Ok(public.clone()));
    }
    for wrong in ["", &pem.replace("PRIVATE", "PUBLIC"), &pem.replace("K2Vw", "K2Vu"), &pem[..80]] {
        let text = check(&node, wrong.as_bytes()).unwrap_err();
        assert!(text.contains("holds no Ed25519 private key") && !text.contains("BwcH"), "{text}");
    }
}
