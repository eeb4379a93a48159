//! The body of a NOTIFY: a user's whole registration state (RFC 3680 5, RFC 5628).

use std::fmt::{self, Write};

use imsplane_hw::clock::Time;
use xxhash_rust::xxh3::xxh3_64;

use super::change::{Change, Ending};
use super::gruu;
use super::user::Binding;
use crate::wire::sip::fields;

/// For a phone that is asked to register. Ending it instead would make a handset drop its calls.
const SECONDS_TO_REGISTER: u64 = 10;

/// Bytes from the network, as XML text or the value of an attribute.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.0).chars().try_for_each(|char| match char {
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '&' => f.write_str("&amp;"),
            '"' => f.write_str("&quot;"),
            '\t' | '\n' | '\r' => f.write_char(char),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(char),
        })
    }
}

pub fn document(change: &Change, version: u32, now: Time) -> String {
    let mut xml = String::with_capacity(2048);
    write_document(&mut xml, change, version, now).expect("writing to a string cannot fail");
    xml
}

fn write_document(xml: &mut String, change: &Change, version: u32, now: Time) -> fmt::Result {
    writeln!(xml, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    write!(xml, r#"<reginfo xmlns="urn:ietf:params:xml:ns:reginfo""#)?;
    writeln!(
        xml,
        r#" xmlns:gr="urn:ietf:params:xml:ns:gruuinfo" version="{version}" state="full">"#
    )?;
    let state = if change.user.is_registered() { "active" } else { "terminated" };
    let ending = match change.ending {
        Ending::Unregistered => "unregistered",
        Ending::Expired => "expired",
        Ending::Deactivated => "deactivated",
        Ending::Rejected => "rejected",
    };
    for identity in change.user.unbarred().map(|identity| identity.uri) {
        let (aor, id) = (Escaped(identity.as_bytes()), xxh3_64(identity.as_bytes()));
        writeln!(xml, r#"<registration aor="{aor}" id="{id:x}" state="{state}">"#)?;
        for binding in &change.user.bindings {
            let (id, left) = (id ^ binding.id(), binding.seconds_left(now));
            let (event, left) = match binding.is_refreshed {
                _ if change.asks_to_register => ("shortened", left.min(SECONDS_TO_REGISTER)),
                true => ("refreshed", left),
                false => ("registered", left),
            };
            write!(
                xml,
                r#"<contact id="{id:x}" state="active" event="{event}" expires="{left}">"#
            )?;
            write_contact(xml, binding, Some(identity).filter(|it| gruu::can_be_base(it)))?;
        }
        for binding in &change.ended {
            write!(
                xml,
                r#"<contact id="{:x}" state="terminated" event="{ending}">"#,
                id ^ binding.id()
            )?;
            write_contact(xml, binding, None)?;
        }
        writeln!(xml, "</registration>")?;
    }
    writeln!(xml, "</reginfo>")
}

fn write_contact(xml: &mut String, binding: &Binding, gruu_base: Option<&str>) -> fmt::Result {
    write!(xml, "<uri>{}</uri>", Escaped(binding.uri()))?;
    for (name, value) in fields::params(binding.contact()).filter(|(name, _)| *name != b"q") {
        write!(
            xml,
            r#"<unknown-param name="{}">{}</unknown-param>"#,
            Escaped(name),
            Escaped(value)
        )?;
    }
    if let Some(gruu) = gruu_base.and_then(|base| gruu::public(base, binding)) {
        write!(xml, r#"<gr:pub-gruu uri="{}"/>"#, Escaped(&gruu))?;
    }
    writeln!(xml, "</contact>")
}
