//! A TSIG key, as the DNS servers' own tools write it.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use hickory_proto::rr::rdata::tsig::TsigAlgorithm;
use hickory_proto::rr::{Name, TSigner};
use regex::Regex;

/// Seconds by which the clocks may differ (RFC 8945 §10).
const FUDGE: u16 = 300;

#[derive(Clone)]
pub struct Key(pub(super) TSigner);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}

/// BIND's `key` statement, Knot's `key:` section, or `ALGORITHM:NAME:SECRET` as `nsupdate -y` takes
/// it. No error quotes the text, any word of which may be the secret.
impl FromStr for Key {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Key, &'static str> {
        // A secret may hold `//`, so that starts a comment only where a statement could start.
        let comment = Regex::new(r"(?mR)#.*|(?:^|[;{])\s*//.*|/\*(?s:.*?)\*/");
        let text = comment.expect("the pattern is valid").replace_all(text, " ");
        let words = text.split(|c: char| c.is_whitespace() || "{};:\"'".contains(c));
        let words = Vec::from_iter(words.filter(|word| !matches!(*word, "" | "---")));
        let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
        match words[..] {
            [algorithm, name, secret] => Key::new(name, algorithm, secret),
            [key, "-", ref fields @ ..] if is(key, "key") => Key::of_fields(fields, "id"),
            [key, ..] if is(key, "key") => Key::of_fields(&words, "key"),
            _ => Err("it holds no TSIG key"),
        }
    }
}

impl Key {
    /// Keywords and their values, in turn.
    fn of_fields(words: &[&str], name: &str) -> Result<Key, &'static str> {
        let value = |keyword| {
            let field = words.as_chunks().0.iter().find(|[it, _]| it.eq_ignore_ascii_case(keyword));
            field.map(|&[_, value]| value)
        };
        match [name, "algorithm", "secret"].map(value) {
            [Some(name), Some(algorithm), Some(secret)] if words.len() == 6 => {
                Key::new(name, algorithm, secret)
            }
            _ => Err("it must hold one key, with a name, an algorithm and a secret, and no more"),
        }
    }

    fn new(name: &str, algorithm: &str, secret: &str) -> Result<Key, &'static str> {
        const UNSUPPORTED: &str = "the algorithm must be hmac-sha256, hmac-sha384 or hmac-sha512";
        let algorithm = match algorithm.to_ascii_lowercase().trim_end_matches('.') {
            "hmac-sha256" => TsigAlgorithm::HmacSha256,
            "hmac-sha384" => TsigAlgorithm::HmacSha384,
            "hmac-sha512" => TsigAlgorithm::HmacSha512,
            _ => return Err(UNSUPPORTED),
        };
        let name = Name::from_ascii(name).map_err(|_| "the key's name is not a domain name")?;
        let secret = BASE64_STANDARD.decode(secret).map_err(|_| "the secret is not base64")?;
        if secret.len() < 16 {
            return Err("the secret has fewer than 128 bits");
        }
        TSigner::new(secret, algorithm, name.to_lowercase(), FUDGE)
            .map(Key)
            .map_err(|_| UNSUPPORTED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "//8AAQIDBAUGBwgJCgsMDQ==";

    fn parse(text: &str) -> Result<Key, &'static str> {
        text.replace("SECRET", SECRET).parse()
    }

    #[test]
    fn each_tool_s_form_gives_the_same_key() {
        for text in [
            "key \"cfs\" {\n\talgorithm hmac-sha384;\n\tsecret \"SECRET\";\n};\n",
            "// ours\r\nkey CFS. { /* new */ secret \"SECRET\"; // old\r\n algorithm HMAC-SHA384; };",
            "# hmac-sha384:cfs:SECRET\n---\nkey:\n  - id: cfs\n    algorithm: hmac-sha384\n    secret: SECRET\n",
            "hmac-sha384:cfs:SECRET\n",
        ] {
            let Key(key) = parse(text).unwrap();
            assert_eq!(key.signer_name().to_ascii(), "cfs.", "{text}");
            assert_eq!(*key.algorithm(), TsigAlgorithm::HmacSha384, "{text}");
            assert_eq!(BASE64_STANDARD.encode(key.key()), SECRET, "{text}");
        }
    }

    #[test]
    fn what_is_not_one_usable_key_is_refused_with_the_cause() {
        let key = "key a { algorithm hmac-sha256; secret \"SECRET\"; };";
        for (text, cause) in [
            ("", "no TSIG key"),
            ("SECRET", "no TSIG key"),
            (&key.repeat(2), "one key"),
            ("key a { secret \"SECRET\"; };", "one key"),
            (&key.replace("sha256", "md5"), "hmac-sha256"),
            ("hmac-sha256:a..b:SECRET", "domain name"),
            ("hmac-sha256:a:SECRET!", "base64"),
            ("hmac-sha256:a:AAAA", "128 bits"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
