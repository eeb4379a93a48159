//! One value of a Via header (RFC 3261 20.42, RFC 3581).

use std::ops::Range;

use super::HostPort;
use super::cursor::{Cursor, TOKEN};

/// Starts a branch that is unique to its transaction (RFC 3261 8.1.1.7).
pub const MAGIC_COOKIE: &[u8] = b"z9hG4bK";

#[derive(Clone, Debug)]
pub struct Via<'a> {
    pub text: &'a [u8],
    pub sent_by: HostPort<'a>,
    pub branch: &'a [u8],
    /// Where these parameters stand in `text`.
    pub rport: Option<Range<usize>>,
    pub received: Option<Range<usize>>,
    /// The header's later values. None if this one is broken after its `sent-by`, in which case
    /// it still says where an error can be sent.
    pub following: Option<&'a [u8]>,
}

impl<'a> Via<'a> {
    /// Reads the first of a header's values.
    #[inline(always)]
    pub fn parse(values: &'a [u8]) -> Option<Via<'a>> {
        let mut cursor = Cursor::new(values);
        if !cursor.eat(b"SIP/2.0/UDP ") && !cursor.eat(b"SIP/2.0/TCP ") {
            cursor.require(TOKEN)?;
            for _version_and_transport in 0..2 {
                cursor.separator(b'/').then(|| cursor.require(TOKEN))??;
            }
        }
        cursor.skip_space();
        let sent_by = HostPort::take(&mut cursor)?;

        let (mut branch, mut rport, mut received) = (&[][..], None, None);
        if cursor.rest().starts_with(b";branch=z") && cursor.eat(b";branch=") {
            branch = cursor.unquoted();
        }
        let params = cursor.params(|param| match param.name.len() {
            6 if param.name.eq_ignore_ascii_case(b"branch") => branch = param.value,
            5 if param.name.eq_ignore_ascii_case(b"rport") => rport = Some(param.span),
            8 if param.name.eq_ignore_ascii_case(b"received") => received = Some(param.span),
            _ => {}
        });
        let text = values.get(..cursor.at).unwrap_or(values);
        let following = params.and_then(|()| cursor.following_values());
        Some(Via { text, sent_by, branch, rport, received, following })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_may_stand_around_every_separator() {
        let text =
            b"SIP / 2.0\r\n /TCP  host : 5070 ; x = \"a;b,c\" ;BRANCH = z9hG4bKa/b= ;rport , next";
        let via = Via::parse(text).unwrap();
        assert_eq!(via.sent_by, HostPort { host: b"host", port: Some(5070) });
        assert_eq!(via.branch, b"z9hG4bKa/b=");
        assert_eq!(&via.text[via.rport.unwrap()], b" ;rport");
        assert_eq!(via.following, Some(&b"next"[..]));
    }

    #[test]
    fn broken_parameters_leave_the_address_readable() {
        for text in ["SIP/2.0/UDP h;;", "SIP/2.0/UDP h,", "SIP/2.0/UDP h x", "SIP/2.0/UDP h;x=\"\\"]
        {
            let via = Via::parse(text.as_bytes()).unwrap();
            assert_eq!((via.sent_by.host, via.following), (&b"h"[..], None), "{text}");
        }
    }
}
