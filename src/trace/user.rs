//! An identity, hashed so that its spellings agree in SIP and in Diameter.

use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::ims::identity::{Parts, unescaped};

/// Fewer digits than this, unless marked as a number, are an extension within their domain.
const SHORTEST_NUMBER: usize = 7;

type Text = SmallVec<[u8; 256]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User {
    /// A number or an IMSI is the same in any domain, and a name is not.
    pub exact: u64,
    /// Of the user part alone.
    pub in_any_domain: u64,
}

impl User {
    /// From a SIP or tel URI, a private identity, or digits. None if it names only a host.
    pub fn of(text: &[u8]) -> Option<User> {
        let text = text.trim_ascii();
        match Parts::of(text) {
            Some(parts) => match parts.number() {
                Some(number) => User::in_domain(&Text::from_iter(number.digits()), b""),
                None => User::named(parts.user.split(|it| b";:".contains(it)).next()?, parts.host),
            },
            None if text.contains(&b':') => None,
            None => match memchr::memchr(b'@', text) {
                Some(at) => User::named(&text[..at], &text[at + 1..]),
                None => User::named(text, b""),
            },
        }
    }

    pub fn of_digits(digits: impl Iterator<Item = u8>) -> Option<User> {
        User::in_domain(&Text::from_iter(digits), b"")
    }

    /// What to look for when an operator gives this. A name with no domain is that name in any.
    pub fn typed(text: &str) -> Option<u64> {
        let text = text.trim().trim_matches(['<', '>']).replace(' ', "");
        let user = User::of(text.as_bytes())?;
        Some(if text.contains(['@', ':']) { user.exact } else { user.in_any_domain })
    }

    fn named(user: &[u8], domain: &[u8]) -> Option<User> {
        let user = Text::from_iter(unescaped(user).map(|it| it.to_ascii_lowercase()));
        let number = user.strip_prefix(b"+").unwrap_or(&user);
        let digits = || number.iter().copied().filter(u8::is_ascii_digit);
        let is_number = number.iter().all(|it| it.is_ascii_digit() || b"-.()".contains(it))
            && (number.len() < user.len() || digits().count() >= SHORTEST_NUMBER);
        if is_number { User::of_digits(digits()) } else { User::in_domain(&user, domain) }
    }

    fn in_domain(user: &[u8], domain: &[u8]) -> Option<User> {
        let (in_any_domain, mut domain) = (xxh3_64(user), Text::from_slice(domain));
        domain.make_ascii_lowercase();
        let exact = xxh3_64_with_seed(&domain, in_any_domain);
        (!user.is_empty()).then_some(User { exact, in_any_domain })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finds(typed: &str, seen: &str) -> bool {
        let key = User::typed(typed).unwrap();
        User::of(seen.as_bytes()).is_some_and(|it| [it.exact, it.in_any_domain].contains(&key))
    }

    #[test]
    fn each_spelling_finds_the_others() {
        let imsi = ["001010000000001", "001010000000001@ims.test", "sip:001010000000001@a.test"];
        let name = ["alice@ims.test", "SIPS:%41lice@IMS.test:5061;lr", "sip:alice:pw@ims.test"];
        let number = [
            "+15550100",
            "15550100",
            "tel:+1-555-0100",
            "sip:%2B15550100@ims.test;user=phone",
            "tel:0100;phone-context=+1555",
            "sip:15550100",
        ];
        for forms in [&imsi[..], &name, &number] {
            for (typed, seen) in forms.iter().flat_map(|a| forms.iter().map(move |b| (a, b))) {
                assert!(finds(typed, seen), "{typed} {seen}");
            }
        }
        assert!(finds(" +1 (555) 0100", "tel:+15550100") && finds("<sip:a@b>", "a@b"));
        assert!(finds("alice", "sip:alice@b.test") && finds("1001", "sip:1001@b.test"));
    }

    #[test]
    fn a_prefix_a_suffix_and_another_domain_are_someone_else() {
        for (typed, seen) in [
            ("+15550100", "tel:+155501001"),
            ("+15550100", "tel:+1555010"),
            ("5550100", "tel:+15550100"),
            ("alice", "sip:alice2@ims.test"),
            ("alice", "sip:malice@ims.test"),
            ("alice@ims.test", "sip:alice@ims.test.example"),
            ("sip:1001@ims.test", "sip:1001@other.test"),
            ("19216811", "sip:192.168.1.1"),
        ] {
            assert!(!finds(typed, seen), "{typed} {seen}");
        }
        for nobody in ["", " ", "+", "@ims.test", "sip:ims.test", "urn:service:sos"] {
            assert_eq!(User::typed(nobody), None, "{nobody}");
        }
    }
}
