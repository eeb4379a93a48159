//! `[[diameter.edit]]`: mediation, for peers that disagree about an AVP.

use serde::Deserialize;

use super::Diameter;
use super::conditions::conditional_table;
use super::vocabulary::{AnyOf, AvpPath};
use crate::control::config::{Findings, Located, Name};
use crate::wire::diameter::avp;

/// A request notes those that apply to it in one word.
pub const MAX_EDITS: usize = u64::BITS as usize;
const LONGEST_VALUE: usize = 4096;
const DEEPEST_PATH: usize = 8;

conditional_table! {
    pub struct Edit {
        /// Only requests that go to this pool.
        pub pool: Option<Located<Name>>,
        #[serde(default)]
        pub request: Vec<Located<Change>>,
        #[serde(default)]
        pub answer: Vec<Located<Change>>,
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    set: Option<AvpPath>,
    add: Option<AvpPath>,
    remove: Option<AvpPath>,
    text: Option<String>,
    u32: Option<u32>,
    hex: Option<String>,
    /// The M flag of an AVP that was not there.
    pub mandatory: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Set,
    Add,
    Remove,
}

impl Change {
    /// What it does, to which AVP, and with what data.
    pub fn read(&self) -> Result<(Verb, &AvpPath, Vec<u8>), &'static str> {
        let verbs = [(Verb::Set, &self.set), (Verb::Add, &self.add), (Verb::Remove, &self.remove)];
        let mut verbs = verbs.into_iter().filter_map(|(verb, path)| Some((verb, path.as_ref()?)));
        let (Some((verb, path)), None) = (verbs.next(), verbs.next()) else {
            return Err("this needs exactly one of `set`, `add` and `remove`");
        };
        let value = match (verb, &self.text, self.u32, &self.hex) {
            (Verb::Remove, None, None, None) => Vec::new(),
            (Verb::Remove, ..) => return Err("`remove` takes no value"),
            (_, Some(text), None, None) => text.clone().into_bytes(),
            (_, None, Some(number), None) => number.to_be_bytes().into(),
            (_, None, None, Some(hex)) => from_hex(hex).ok_or("`hex` takes pairs of hex digits")?,
            _ => return Err("this needs exactly one of `text`, `u32` and `hex`"),
        };
        if value.len() > LONGEST_VALUE || path.0.len() > DEEPEST_PATH {
            Err("a value has at most 4096 bytes, and lies at most 8 deep")
        } else if matches!(path.0[0], avp::SESSION_ID | avp::PROXY_INFO) {
            Err("Session-Id and Proxy-Info must come back to their sender as they were")
        } else {
            Ok((verb, path, value))
        }
    }
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.replace(' ', "")).ok()
}

impl Diameter {
    pub(super) fn check_edits(&self, findings: &mut Findings) {
        if let Some(extra) = self.edits.get(MAX_EDITS) {
            findings.error(extra.span(), format!("a node has at most {MAX_EDITS} edits"));
        }
        for edit in &self.edits {
            edit.pool.iter().for_each(|pool| self.check_is_pool(pool, findings));
            if edit.request.is_empty() && edit.answer.is_empty() {
                findings
                    .error(edit.span(), "this edit changes nothing")
                    .help("add `request` or `answer`, such as `request = [{ remove = \"DRMP\" }]`");
            }
            for change in edit.request.iter().chain(&edit.answer) {
                if let Err(why) = change.read() {
                    findings.error(change.span(), why);
                }
            }
        }
    }
}
