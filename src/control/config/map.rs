//! `[hss.map]`: the SGSNs that take their cancellations over SS7, and the link that leads to them.

use std::net::IpAddr;

use serde::Deserialize;

use super::{Findings, Interval, Located, Multihomed, Name, Transport};
use crate::wire::map::sccp::MAX_POINT_CODE;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Map {
    pub connect: Located<Multihomed>,
    #[serde(default)]
    pub source: Vec<Located<IpAddr>>,
    pub point_code: Located<u16>,
    /// Our global title.
    pub number: Option<Located<String>>,
    pub routing_context: Option<u32>,
    #[serde(default = "international")]
    pub network_indicator: Located<u8>,
    #[serde(default = "usual_timeout")]
    pub answer_timeout: Located<Interval>,
    pub sgsns: Located<Vec<Sgsn>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sgsn {
    /// The Origin-Host of its location updates.
    pub host: Located<Name>,
    /// With a `number`, that of the node which translates it.
    pub point_code: Located<u16>,
    pub number: Option<Located<String>>,
}

fn international() -> Located<u8> {
    0.into()
}

fn usual_timeout() -> Located<Interval> {
    Interval::secs(5).into()
}

impl Map {
    pub(super) fn check(&self, findings: &mut Findings) {
        let (connect, span) = (&self.connect, self.connect.span());
        match (connect.transport, &self.source[..]) {
            (Transport::Sctp, []) => findings
                .error(span, "SCTP tells the peer its addresses, so they must be known")
                .help("list them in `source`"),
            (Transport::Tcp, [_, second, ..]) => {
                findings.error(second.span(), "only sctp takes several addresses");
            }
            (Transport::Sctp | Transport::Tcp, _) => {}
            _ => findings
                .error(span, "M3UA does not run over this")
                .help("use `sctp://` or `tcp://`"),
        }
        for source in self.source.iter().filter(|it| it.is_ipv4() != connect.address.is_ipv4()) {
            findings.error(source.span(), "`connect` has the other IP version");
        }
        findings.within(&self.network_indicator, 0..=3);
        findings.within(&self.answer_timeout, Interval::millis(50)..=Interval::secs(60));
        findings.not_empty(&self.sgsns, "SGSN");
        findings.repeats(self.sgsns.iter().map(|it| &it.host), "SGSN");
        let sgsns = self.sgsns.iter().map(|it| (&it.point_code, &it.number));
        for (point_code, number) in sgsns.chain([(&self.point_code, &self.number)]) {
            findings.within(point_code, 0..=MAX_POINT_CODE);
            if let Some(number) = number.as_ref().filter(|it| !is_e164(it)) {
                findings.error(number.span(), "this must be `+` and 1 to 15 digits");
            }
        }
    }
}

fn is_e164(number: &str) -> bool {
    let digits = number.strip_prefix('+').unwrap_or_default();
    (1..=15).contains(&digits.len()) && digits.bytes().all(|it| it.is_ascii_digit())
}
