//! `[hss]`: the store that this node is a front end of.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

use super::{Config, Findings, Interval, Located, Name};
use crate::store::Location;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Hss {
    store: Located<Secret>,
    /// Who may certify the PostgreSQL server.
    store_ca: Option<Located<PathBuf>>,
    pub store_timeout: Located<Interval>,
    pub max_pending: Located<usize>,
    /// What an MME is told that every user may connect to. The first is the default.
    pub apns: Located<Vec<Located<Name>>>,
    /// What `store` means, once the configuration is checked.
    #[serde(skip)]
    pub location: Location,
}

#[derive(Clone, Deserialize)]
struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl Default for Hss {
    fn default() -> Hss {
        const FILE: &str = "subscribers.db";
        Hss {
            store: Secret(FILE.into()).into(),
            store_ca: None,
            store_timeout: Interval::secs(2).into(),
            max_pending: 16_384.into(),
            apns: Vec::from(["internet", "ims"].map(|apn| Name(apn.into()).into())).into(),
            location: Location::File(FILE.into()),
        }
    }
}

impl Config {
    pub(super) fn check_hss(&mut self, findings: &mut Findings) {
        let Some(hss) = &mut self.hss else { return };
        match Location::parse(&hss.store.0, &self.directory) {
            Ok(location) => hss.location = location,
            Err(why) => _ = findings.error(hss.store.span(), why),
        }
        if let Some(file) = &hss.store_ca {
            if let Err(why) = hss.location.secure(&self.directory.join(&**file)) {
                findings.error(file.span(), why);
            }
        } else if hss.location.wants_tls() {
            findings
                .error(hss.store.span(), "TLS needs an authority to check the server by")
                .help("add `store_ca`");
        }
        findings.within(&hss.store_timeout, Interval::millis(50)..=Interval::secs(60));
        findings.within(&hss.max_pending, 16..=1 << 20);
        findings.not_empty(&hss.apns, "APN");
        findings.repeats(hss.apns.iter(), "APN");
        if hss.apns.len() > 50 {
            findings.error(hss.apns.span(), "an MME takes at most 50 APNs");
        }
    }
}
