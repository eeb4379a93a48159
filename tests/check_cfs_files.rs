//! What `check` says of the admin token and of `[cfs.dns]`.

use std::fs;

use imsplane::internal::Config;
use imsplane::internal::ims::transfer::signed::SigningKey;

const NODE: &str = "[admin]\ntoken_file = 'token'\n\
    [diameter]\nhost = 'cfs.ims.test'\nrealm = 'ims.test'\n[hss]\n\
    [cfs]\nlisten = ['udp://127.0.0.1:5060']\ntrust = ['127.0.0.1']\nphones = []\n\
    key_file = 'key.pem'\nnode = [{ name = 'i1', role = 'icscf', uri = 'sip:127.0.0.3' }]\n\
    [cfs.dns]\nserver = '127.0.0.53'\nzone = 'ims.test'\nkey_file = 'tsig'\nicscf = 'i.ims.test'\n";
const TOKEN: &str = "0123456789abcdef";
const TSIG: &str = "hmac-sha256:cfs:AAECAwQFBgcICQoLDA0ODw==";

fn parse(node: &str, token: &[u8], tsig: &str) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let key = SigningKey::pem_of_seed([7; 32]);
    for (file, bytes) in [("token", token), ("tsig", tsig.as_bytes()), ("key.pem", key.as_bytes())]
    {
        fs::write(folder.path().join(file), bytes).unwrap();
    }
    let parsed = Config::parse(folder.path().join("cfs.toml"), node.as_bytes());
    parsed.map(|it| it.0).map_err(|it| it.to_string())
}

#[test]
fn a_token_is_the_same_however_it_is_saved_and_no_secret_is_printed() {
    let marked = format!("\u{feff} {TOKEN}\r\n\r\n");
    let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [TOKEN.as_bytes(), marked.as_bytes(), &utf16] {
        let config = parse(NODE, bytes, TSIG).unwrap();
        assert!(!format!("{config:?}").contains(TOKEN));
        let token = config.admin.unwrap().token.unwrap();
        assert!(token.is(TOKEN.as_bytes()) && !token.is(&TOKEN.as_bytes()[..15]));
    }
}

#[test]
fn a_bad_token_or_key_is_an_error_that_does_not_quote_it() {
    for (token, tsig, error) in [
        ("\n", TSIG, "has 0 characters"),
        (&TOKEN[..15], TSIG, "has 15 characters, and needs 16"),
        (&format!("token: {TOKEN}"), TSIG, "one word"),
        (&TOKEN.repeat(2000), TSIG, "too large"),
        (TOKEN, &TSIG.replace("sha256", "sha1"), "the algorithm must be"),
        (TOKEN, "AAECAwQFBgcICQoLDA0ODw==", "no TSIG key"),
    ] {
        let text = parse(NODE, token.as_bytes(), tsig).unwrap_err();
        assert!(
            text.contains(error) && !text.contains("0123456") && !text.contains("AAEC"),
            "{text}"
        );
    }
}

#[test]
fn what_could_not_be_published_is_an_error() {
    for (from, to, error) in [
        ("'tsig'", "'absent'", "cannot read"),
        ("'i.ims.test'", "'i'", "not in the zone ims.test."),
        ("'i.ims.test'", "'i..ims.test'", "a label is empty"),
        ("icscf = 'i.ims.test'", "", "nothing would be published"),
        ("icscf = ", "cfd = 'I.ims.test.'\nicscf = ", "two roles cannot have one name"),
        ("icscf = ", "hosts = 'epc.test'\nicscf = ", "not in the zone"),
        ("icscf = ", "ttl = '0s'\nicscf = ", "from 1s"),
        ("icscf = ", "weights = 'spare_capacity'\nicscf = ", "did you mean `spare-capacity`"),
        ("sip:127.0.0.3", "sip:i1.ims.test", "i1 needs an `address`"),
    ] {
        let text = parse(&NODE.replace(from, to), TOKEN.as_bytes(), TSIG).unwrap_err();
        assert!(text.contains(error), "{to}: {text}");
    }
}
