//! Public identities, in a form that does not depend on how they were spelt.

use smallvec::SmallVec;

use crate::diameter::identity::strip;

/// `tel:` and bare digits for a telephone number, and `sip:user@host` for anything else.
///
/// A number is the same with or without `+`, separators and parameters, and as a SIP URI that is
/// marked as one (RFC 3966, RFC 3261 19.1.6). Case counts only in a user part (19.1.4).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Canonical {
    text: SmallVec<[u8; 88]>,
}

/// A telephone number as a URI has it.
#[derive(Clone, Copy, Debug)]
pub struct Number<'a> {
    /// A `phone-context` that is the start of a global number.
    prefix: &'a [u8],
    digits: &'a [u8],
}

/// A `sip`, `sips` or `tel` URI, taken apart.
#[derive(Clone, Copy, Debug)]
pub struct Parts<'a> {
    /// With the parameters that a number may have.
    pub user: &'a [u8],
    /// Without its port. Empty for `tel`.
    pub host: &'a [u8],
    params: &'a [u8],
}

impl Canonical {
    /// None for another scheme.
    pub fn of(uri: &[u8]) -> Option<Canonical> {
        let (parts, mut text) = (Parts::of(uri)?, SmallVec::new());
        if let Some(number) = parts.number() {
            text.extend_from_slice(b"tel:");
            text.extend(number.digits());
            return Some(Canonical { text });
        }
        text.extend_from_slice(b"sip:");
        match parts.user.contains(&b'%') {
            true => text.extend(unescaped(parts.user)),
            false => text.extend_from_slice(parts.user),
        }
        text.push(b'@');
        let host = text.len();
        text.extend_from_slice(parts.host);
        text[host..].make_ascii_lowercase();
        Some(Canonical { text })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.text
    }
}

impl<'a> Parts<'a> {
    pub fn of(uri: &'a [u8]) -> Option<Parts<'a>> {
        let Some(rest) = strip(uri, b"sip:").or_else(|| strip(uri, b"sips:")) else {
            let user = strip(uri, b"tel:").filter(|user| !user.is_empty())?;
            return Some(Parts { user, host: &[], params: &[] });
        };
        let (user, rest) = match memchr::memchr(b'@', rest) {
            Some(at) => (&rest[..at], &rest[at + 1..]),
            None => (&[][..], rest),
        };
        let (host_port, params) = split_before(split_before(rest, b'?').0, b';');
        let host = match memchr::memchr(b']', host_port) {
            Some(bracket) => &host_port[..=bracket],
            None => split_before(host_port, b':').0,
        };
        // Some HSSs hold `sip:NUMBER`, with no host.
        if user.is_empty() && !host.contains(&b'.') && is_number(host) {
            return Some(Parts { user: host, host: &[], params });
        }
        (!host.is_empty()).then_some(Parts { user, host, params })
    }

    pub fn number(&self) -> Option<Number<'a>> {
        let (digits, params) = split_before(self.user, b';');
        if !is_number(digits) {
            return None;
        }
        let context = param(params, b"phone-context");
        let is_marked = self.host.is_empty()
            || after_plus(digits).is_some()
            || context.is_some()
            || self.param(b"user").is_some_and(|it| it.eq_ignore_ascii_case(b"phone"));
        let is_prefix = |it: &&[u8]| after_plus(it).is_some() && is_number(it);
        let prefix = context.filter(is_prefix).filter(|_| after_plus(digits).is_none());
        is_marked.then_some(Number { prefix: prefix.unwrap_or_default(), digits })
    }

    /// Empty for a parameter with no value.
    pub fn param(&self, name: &[u8]) -> Option<&'a [u8]> {
        param(self.params, name)
    }
}

impl Number<'_> {
    pub fn is_global(&self) -> bool {
        !self.prefix.is_empty() || after_plus(self.digits).is_some()
    }

    /// As characters, with `*` and `#`.
    pub fn digits(&self) -> impl Iterator<Item = u8> {
        unescaped(self.prefix).chain(unescaped(self.digits)).filter(is_digit)
    }

    /// As the HSS is asked for it (TS 24.229 5.3.2.1).
    pub fn write_tel_uri(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.is_global() { b"tel:+" } else { b"tel:" });
        out.extend(self.digits());
    }
}

/// For a REGISTER that names none (TS 24.229 5.3.1.2).
pub fn derive_private_identity(public: &[u8]) -> Option<Vec<u8>> {
    let Parts { user, host, .. } = Parts::of(public)?;
    Some(if host.is_empty() { user.to_vec() } else { [user, b"@", host].concat() })
}

fn is_digit(byte: &u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'*' | b'#')
}

fn is_number(text: &[u8]) -> bool {
    let text = || unescaped(after_plus(text).unwrap_or(text));
    text().all(|byte| is_digit(&byte) || b"-.()".contains(&byte)) && text().any(|it| is_digit(&it))
}

fn after_plus(text: &[u8]) -> Option<&[u8]> {
    text.strip_prefix(b"+").or_else(|| strip(text, b"%2b"))
}

fn param<'a>(params: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    params.split(|&byte| byte == b';').find_map(|param| match strip(param, name)? {
        value @ [] | [b'=', value @ ..] => Some(value),
        _ => None,
    })
}

fn split_before(text: &[u8], mark: u8) -> (&[u8], &[u8]) {
    text.split_at(memchr::memchr(mark, text).unwrap_or(text.len()))
}

pub fn unescaped(mut text: &[u8]) -> impl Iterator<Item = u8> {
    let nibble = |digit: &u8| char::from(*digit).to_digit(16);
    std::iter::from_fn(move || {
        if let [b'%', high, low, rest @ ..] = text
            && let Some((high, low)) = nibble(high).zip(nibble(low))
        {
            text = rest;
            return Some((high << 4 | low) as u8);
        }
        text.split_off_first().copied()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(uri: &str) -> Option<String> {
        Canonical::of(uri.as_bytes()).map(|it| String::from_utf8_lossy(it.as_bytes()).into())
    }

    #[test]
    fn a_number_is_one_identity_however_it_is_spelt() {
        for uri in [
            "tel:+15550100",
            "TEL:+1-555-(01).00;npdi",
            "tel:15550100;phone-context=ims.test",
            "tel:0100;phone-context=+1-555",
            "sip:+15550100@ims.test",
            "sip:%2B15550100@ims.test:5060;user=phone",
            "sips:15550100@ims.test;user=phone",
            "sip:15550100;phone-context=ims.test@ims.test;user=phone",
            "sip:15550100",
        ] {
            assert_eq!(canonical(uri).as_deref(), Some("tel:15550100"), "{uri}");
        }
    }

    #[test]
    fn a_name_keeps_its_user_and_host_and_nothing_else() {
        for (uri, expected) in [
            ("SIPS:%41lice@IMS.test:5061;gr=x?subject=y", Some("sip:Alice@ims.test")),
            ("sip:001010123456789@ims.test", Some("sip:001010123456789@ims.test")),
            ("sip:a@[2001:db8::1]:5060", Some("sip:a@[2001:db8::1]")),
            ("sip:192.0.2.1", Some("sip:@192.0.2.1")),
            ("urn:service:sos", None),
            ("sip:alice@", None),
        ] {
            assert_eq!(canonical(uri).as_deref(), expected, "{uri}");
        }
    }
}
