//! `[pcscf]`.

use super::{SipUri, cscf_table};
use crate::control::config::{self, Findings, Interval, Located, Name};

cscf_table! {
    pub struct Pcscf {
        #[serde(default)]
        pub restoration: super::restoration::AtPcscf,
        /// Without one, a REGISTER goes to the domain that it names.
        pub icscf: Option<SipUri>,
        /// For P-Visited-Network-ID.
        pub network: Option<Name>,
        #[serde(default = "Pcscf::default_keep_alive")]
        pub keep_alive: Located<Interval>,
        #[serde(default = "Pcscf::default_max_registrations")]
        pub max_registrations: Located<usize>,
    }
}

impl Pcscf {
    /// Within the 30 seconds for which the meanest NATs keep a UDP mapping.
    fn default_keep_alive() -> Located<Interval> {
        Interval::secs(25).into()
    }

    fn default_max_registrations() -> Located<usize> {
        4_000_000.into()
    }

    pub(super) fn check(&self, findings: &mut Findings) {
        self.check_common(findings);
        findings.within(&self.max_registrations, 1..=1_000_000_000);
        if !self.keep_alive.0.is_zero() {
            findings.within(&self.keep_alive, Interval::secs(1)..=Interval::secs(3600));
        }
    }
}
