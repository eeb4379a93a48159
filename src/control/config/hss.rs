//! `[hss]`: the store that this node is a front end of.

use serde::Deserialize;

use super::diameter::HostPattern;
use super::map::Map;
use super::store::{self, Secret, store_table};
use super::{Config, Findings, Interval, Located, Name};
use crate::store::Location;

const DEFAULT_FILE: &str = "subscribers.db";

store_table! {
    #[derive(Clone, Debug, Deserialize)]
    #[serde(deny_unknown_fields, default)]
    pub struct Hss {
        pub max_pending: Located<usize>,
        /// What an MME is told that every user may connect to. The first is the default.
        pub apns: Located<Vec<Located<Name>>>,
        pub restoration: Restoration,
        pub map: Option<Map>,
        /// Hosts whose MAR only reserves an S-CSCF for the user's next registration.
        pub cfs: Vec<HostPattern>,
    }
}

fn default_store() -> Located<Secret> {
    Secret(DEFAULT_FILE.into()).into()
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Restoration {
    pub enabled: bool,
    /// Any one of them will do. With none, there is no condition.
    pub release_only_if: Vec<Release>,
    pub pcscf: LostPcscf,
    pub private_uar: bool,
    /// How long the answer to that UAR waits for those of the serving nodes.
    pub wait: Located<Interval>,
    /// Who may have a phone detached, besides its S-CSCF.
    pub trust: Vec<HostPattern>,
    pub max_rate: Located<u32>,
}

/// Why an S-CSCF may have the data of a user who is registered there.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Release {
    Restarted,
    UnregisteredServices,
}

/// What a SAR with the restoration flag has the serving nodes sent.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum LostPcscf {
    Idr,
    Clr,
    Off,
}

impl Default for Restoration {
    fn default() -> Restoration {
        Restoration {
            enabled: true,
            release_only_if: Vec::new(),
            pcscf: LostPcscf::Idr,
            private_uar: false,
            wait: Interval::secs(0).into(),
            trust: Vec::new(),
            max_rate: 2000.into(),
        }
    }
}

impl Default for Hss {
    fn default() -> Hss {
        Hss {
            store: default_store(),
            store_ca: None,
            store_timeout: store::default_timeout(),
            max_pending: 16_384.into(),
            apns: Vec::from(["internet", "ims"].map(|apn| Name(apn.into()).into())).into(),
            restoration: Restoration::default(),
            map: None,
            cfs: Vec::new(),
            location: Location::File(DEFAULT_FILE.into()),
        }
    }
}

impl Config {
    pub(super) fn check_hss(&mut self, findings: &mut Findings) {
        let Some(hss) = &mut self.hss else { return };
        hss.locate_store(&self.directory, findings);
        findings.within(&hss.max_pending, 16..=1 << 20);
        // The node gives up on an answer of its own after ten seconds.
        findings.within(&hss.restoration.wait, Interval::secs(0)..=Interval::secs(8));
        findings.within(&hss.restoration.max_rate, 1..=1_000_000);
        if !hss.restoration.wait.0.is_zero() && !hss.restoration.private_uar {
            findings
                .error(hss.restoration.wait.span(), "only the answer to the private UAR can wait")
                .help("add `private_uar = true`");
        }
        hss.map.iter().for_each(|map| map.check(findings));
        findings.not_empty(&hss.apns, "APN");
        findings.repeats(hss.apns.iter(), "APN");
        if hss.apns.len() > 50 {
            findings.error(hss.apns.span(), "an MME takes at most 50 APNs");
        }
    }
}
