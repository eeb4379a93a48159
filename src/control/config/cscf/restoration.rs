//! The `restoration` table of each CSCF.

use serde::Deserialize;

use crate::control::config::{Findings, Interval, Located};

/// Where a phone is told to register again.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Trigger {
    #[default]
    Response,
    Notify,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AtPcscf {
    pub enabled: bool,
    pub trigger: Trigger,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AtIcscf {
    pub enabled: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AtScscf {
    pub enabled: bool,
    pub lost_caller: LostCaller,
    pub trigger: Trigger,
    pub restart_indicator: bool,
    pub gateway_fallback: Located<bool>,
    pub pcscf: LostPcscf,
    pub pcscf_codes: Vec<Located<u16>>,
    pub hold: Located<Interval>,
    pub max_held: Located<usize>,
    pub max_rate: Located<u32>,
}

/// What is done about a phone's request, if we do not have its user.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum LostCaller {
    Restore,
    Register,
    Challenge,
}

/// How the HSS is asked to have a phone attach again.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum LostPcscf {
    Standard,
    Uar,
    Off,
}

impl Default for AtPcscf {
    fn default() -> AtPcscf {
        AtPcscf { enabled: true, trigger: Trigger::default() }
    }
}

impl Default for AtIcscf {
    fn default() -> AtIcscf {
        AtIcscf { enabled: true }
    }
}

impl Default for AtScscf {
    fn default() -> AtScscf {
        AtScscf {
            enabled: true,
            lost_caller: LostCaller::Restore,
            trigger: Trigger::default(),
            restart_indicator: false,
            gateway_fallback: false.into(),
            pcscf: LostPcscf::Standard,
            pcscf_codes: vec![404.into()],
            hold: Interval::secs(0).into(),
            max_held: 4096.into(),
            max_rate: 1000.into(),
        }
    }
}

impl AtScscf {
    pub(super) fn check(&self, has_gateway: bool, findings: &mut Findings) {
        self.pcscf_codes.iter().for_each(|code| findings.within(code, 400..=599));
        // A request other than INVITE is given up by its sender after 32 seconds.
        findings.within(&self.hold, Interval::secs(0)..=Interval::secs(30));
        findings.within(&self.max_held, 1..=1_000_000);
        findings.within(&self.max_rate, 1..=1_000_000);
        if *self.gateway_fallback && !has_gateway {
            findings.error(self.gateway_fallback.span(), "there is no `gateway` to fall back on");
        }
    }
}
