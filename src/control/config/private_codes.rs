//! `[private_codes]`: the values of what goes beyond the standards. Nodes must agree on them.

use serde::Deserialize;

use super::{Findings, Located};

/// Of an Enumerated. 3GPP has assigned only the first few values, and reserves no private range.
const LARGEST: u32 = i32::MAX as u32;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PrivateCodes {
    /// A User-Authorization-Type.
    pub new_registration_needed: Located<u32>,
    /// A Cancellation-Type.
    pub re_attach_procedure: Located<u32>,
    /// The position of a bit in SAR-Flags.
    pub restart_indicator: Located<u32>,
}

impl Default for PrivateCodes {
    fn default() -> PrivateCodes {
        PrivateCodes {
            new_registration_needed: 1000.into(),
            re_attach_procedure: 1000.into(),
            restart_indicator: 31.into(),
        }
    }
}

impl PrivateCodes {
    pub(super) fn check(&self, findings: &mut Findings) {
        findings.within(&self.new_registration_needed, 3..=LARGEST);
        findings.within(&self.re_attach_procedure, 5..=LARGEST);
        findings.within(&self.restart_indicator, 1..=31);
    }
}
