//! `[scscf]`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::OnceLock;

use serde::Deserialize;

use super::{SipUri, cscf_table};
use crate::control::config::values::deserialize_by_parsing;
use crate::control::config::{self, Findings, Interval, Located, Name};
use crate::ims::profile::{SharedSets, UriReading};

cscf_table! {
    pub struct Scscf {
        #[serde(default)]
        pub restoration: super::restoration::AtScscf,
        /// Without one, a request for a user of ours goes to the first of `domains`.
        pub icscf: Option<SipUri>,
        /// For Destination-Host, until an HSS has answered for the user.
        pub hss: Option<Name>,
        pub gateway: Option<SipUri>,
        /// How our global numbers start. Without them, the HSS is asked about each.
        pub numbers: Option<Located<Vec<Prefix>>>,
        #[serde(default)]
        pub other_domains: OtherDomains,
        #[serde(default = "Scscf::default_min_expires")]
        pub min_expires: Located<Interval>,
        #[serde(default = "Scscf::default_max_expires")]
        pub max_expires: Located<Interval>,
        #[serde(default = "Scscf::default_as_timeout")]
        pub as_timeout: Located<Interval>,
        #[serde(default = "Scscf::default_continue_on_retarget")]
        pub continue_on_retarget: Vec<Retarget>,
        #[serde(default)]
        pub request_uri_trigger: UriReading,
        #[serde(default)]
        shared_ifc: BTreeMap<String, Located<PathBuf>>,
        /// What those files hold, read as the configuration is checked.
        #[serde(skip)]
        pub shared_sets: OnceLock<SharedSets>,
        #[serde(default = "Scscf::default_max_users")]
        pub max_users: Located<usize>,
    }
}

/// A way in which a terminating chain may go on after a server has changed the target.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Retarget {
    SameUser,
    Profile,
    Header,
    Deferred,
}

#[derive(Clone, Debug, Default)]
pub enum OtherDomains {
    #[default]
    Refuse,
    Dns,
    Border(SipUri),
}

deserialize_by_parsing!(OtherDomains, "\"refuse\", \"dns\", or the SIP URI of a border");

impl FromStr for OtherDomains {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<OtherDomains, &'static str> {
        match text {
            "refuse" => Ok(OtherDomains::Refuse),
            "dns" => Ok(OtherDomains::Dns),
            uri => uri.parse().map(OtherDomains::Border),
        }
    }
}

/// The digits after the `+`.
#[derive(Clone, Debug)]
pub struct Prefix(pub Box<[u8]>);

deserialize_by_parsing!(Prefix, "the start of a global number, such as \"+1555\"");

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Prefix, &'static str> {
        let digits = text.strip_prefix('+').ok_or("it does not start with +")?.as_bytes();
        let is_good = (1..=15).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
        is_good.then(|| Prefix(digits.into())).ok_or("it is not 1 to 15 digits")
    }
}

impl Scscf {
    /// The URI that a request for a user of ours goes to.
    pub fn way_to_icscf(&self) -> String {
        self.icscf.as_ref().map_or_else(|| format!("sip:{}", self.domains()[0]), SipUri::to_string)
    }

    fn default_min_expires() -> Located<Interval> {
        Interval::secs(60).into()
    }

    fn default_max_expires() -> Located<Interval> {
        Interval::secs(3600).into()
    }

    fn default_as_timeout() -> Located<Interval> {
        Interval::secs(2).into()
    }

    fn default_continue_on_retarget() -> Vec<Retarget> {
        vec![Retarget::SameUser]
    }

    fn default_max_users() -> Located<usize> {
        4_000_000.into()
    }

    pub fn has_shared_sets(&self) -> bool {
        !self.shared_ifc.is_empty()
    }

    pub(super) fn check(&self, directory: &Path, findings: &mut Findings) {
        self.check_common(findings);
        self.restoration.check(self.gateway.is_some(), findings);
        findings.within(&self.max_users, 1..=1_000_000_000);
        findings.within(&self.as_timeout, Interval::millis(10)..=Interval::secs(30));
        for expires in [&self.min_expires, &self.max_expires] {
            findings.within(expires, Interval::secs(1)..=Interval::secs(600_000));
        }
        if self.min_expires.is_written() && *self.min_expires > *self.max_expires {
            findings.error(self.min_expires.span(), "this is more than `max_expires`");
        }
        if let Some(numbers) = &self.numbers {
            findings.not_empty(numbers, "prefix");
        }
        let mut sets = SharedSets::default();
        for (id, file) in &self.shared_ifc {
            if let Err(why) = load(&mut sets, id, &directory.join(&**file)) {
                findings.error(file.span(), why);
            }
        }
        self.shared_sets.get_or_init(|| sets);
    }
}

fn load(sets: &mut SharedSets, id: &str, file: &Path) -> Result<(), String> {
    let id = id.parse().map_err(|_| format!("a shared set's id is a number, and not {id:?}"))?;
    let xml =
        std::fs::read(file).map_err(|why| format!("cannot read {}: {why}", file.display()))?;
    sets.insert(id, &xml).map_err(|why| format!("{}: {why}", file.display()))
}
