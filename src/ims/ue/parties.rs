//! Who the two ends of a call are to each other. It outlasts the call's dialogs.

use super::received::{Received, text};
use crate::ims::identity::Canonical;

/// A SIP URI and a number (RFC 3325 9.1).
const MAX_ASSERTED: usize = 2;

#[derive(Debug, Default)]
pub(super) struct Parties {
    /// What the network has asserted of the other end. Empty if it is withheld.
    theirs: Vec<Box<str>>,
    /// The identity that the other end knows us by.
    ours: Option<Box<str>>,
    dialled: Option<Box<str>>,
    /// The value of the Privacy that we have called with.
    privacy: Option<Box<str>>,
}

impl Parties {
    /// `headers` are the application's own, and `default` is what is asserted without a preference.
    pub fn of_caller(to: &str, headers: &str, default: Option<&str>) -> Parties {
        let value = |wanted: &str| {
            let mut fields = headers.lines().filter_map(|line| line.split_once(':'));
            fields.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|it| it.1.trim())
        };
        let default = default.map(|uri| format!("<{uri}>").into());
        Parties {
            theirs: Vec::new(),
            ours: value("P-Preferred-Identity").map(Box::from).or(default),
            dialled: Some(to.into()),
            privacy: value("Privacy").map(Box::from),
        }
    }

    /// Our P-CSCF asserts the called identity in our answer (TS 24.229 5.2.6.4.4).
    pub fn note_invite(&mut self, invite: &Received) {
        let called = invite.uri("P-Called-Party-ID").or_else(|| invite.uri("To"));
        self.ours = called.map(|uri| format!("<{uri}>").into());
        self.note_asserted(invite);
    }

    pub fn note_asserted(&mut self, message: &Received) {
        if asserted(message).next().is_some() {
            self.theirs = asserted(message).map(|uri| text(uri).into()).collect();
        }
    }

    /// Whether the network says that the message is from the other end.
    pub fn has_sent(&self, message: &Received) -> bool {
        let is_theirs = |uri: Canonical| {
            self.theirs.iter().any(|it| Canonical::of(it.as_bytes()).as_ref() == Some(&uri))
        };
        asserted(message).filter_map(Canonical::of).any(is_theirs)
    }

    /// Whether the network says that it is from somebody else. A gateway's answer may not say.
    pub fn is_contradicted_by(&self, message: &Received) -> bool {
        !self.theirs.is_empty() && asserted(message).next().is_some() && !self.has_sent(message)
    }

    /// Where the other end can be called.
    pub fn address(&self) -> Option<&str> {
        self.theirs.first().or(self.dialled.as_ref()).map(|it| &**it)
    }

    /// The lines by which a new INVITE says of us just what the other end knows.
    pub fn introduction(&self) -> String {
        let lines = [("P-Preferred-Identity", &self.ours), ("Privacy", &self.privacy)];
        let line = |(name, value): (_, &Option<Box<str>>)| {
            value.as_ref().map(|value| format!("{name}: {value}\r\n"))
        };
        lines.into_iter().filter_map(line).collect()
    }
}

fn asserted<'a>(message: &Received<'a>) -> impl Iterator<Item = &'a [u8]> {
    message.fields.addresses("P-Asserted-Identity").take(MAX_ASSERTED).map(|it| it.uri)
}
