//! What phones do, and who takes part.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// The most application servers, and the most requests between ACK and BYE, that are measured.
pub const MEASURED_AT: u8 = 4;
const ENDS: &[u8] = &[0, MEASURED_AT];

/// The procedures at which some figure is measured: each with these numbers of servers, and a
/// call also with no mid-call request and with the most.
#[derive(Clone, Copy)]
pub struct Samples(&'static [u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Party {
    Phone,
    Pcscf,
    Icscf,
    Scscf,
    /// An application server.
    Server,
    HssProxy,
    Hss,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// With AKA, and then a subscription to `reg`.
    Registration,
    /// The same for a phone that is registered.
    Reregistration,
    Deregistration,
    /// Answered, between users of two S-CSCFs.
    Call,
    Message,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Procedure {
    pub kind: Kind,
    /// The application servers that it visits, or that are told of it. In a plan, a mean.
    pub servers: f64,
    pub mid_call_requests: f64,
}

impl Party {
    /// Those that imsplane plays.
    pub const NODES: [Party; 5] =
        [Party::Pcscf, Party::Icscf, Party::Scscf, Party::HssProxy, Party::Hss];

    pub fn name(self) -> &'static str {
        match self {
            Party::Phone => "phone",
            Party::Pcscf => "P-CSCF",
            Party::Icscf => "I-CSCF",
            Party::Scscf => "S-CSCF",
            Party::Server => "server",
            Party::HssProxy => "HSS proxy",
            Party::Hss => "HSS",
        }
    }

    pub fn holds_users(self) -> bool {
        matches!(self, Party::Pcscf | Party::Scscf)
    }
}

impl Kind {
    pub const ALL: [Kind; 5] =
        [Kind::Registration, Kind::Reregistration, Kind::Deregistration, Kind::Call, Kind::Message];

    pub fn name(self) -> &'static str {
        match self {
            Kind::Registration => "registration",
            Kind::Reregistration => "re-registration",
            Kind::Deregistration => "de-registration",
            Kind::Call => "call",
            Kind::Message => "message",
        }
    }

    pub fn sends_register(self) -> bool {
        !matches!(self, Kind::Call | Kind::Message)
    }

    pub const fn with(self, servers: u8) -> Procedure {
        Procedure { kind: self, servers: servers as f64, mid_call_requests: 0.0 }
    }
}

impl Procedure {
    pub const fn call(servers: u8, mid_call_requests: u8) -> Procedure {
        Procedure { mid_call_requests: mid_call_requests as f64, ..Kind::Call.with(servers) }
    }

    pub fn is_beyond_samples(self) -> bool {
        self.servers.max(self.mid_call_requests) > MEASURED_AT.into()
    }
}

impl Samples {
    /// A line, since a curve would follow the noise.
    pub const OF_COSTS: Samples = Samples(ENDS);
    /// A parabola: each server's Via and Record-Route pass all the later servers.
    pub const OF_FLOWS: Samples = Samples(&[0, MEASURED_AT / 2, MEASURED_AT]);

    pub fn all(self) -> impl Iterator<Item = Procedure> {
        Kind::ALL.into_iter().flat_map(move |it| self.weights(it.with(0))).map(|(sample, _)| sample)
    }

    /// The sum of a figure over so many of each procedure, given that figure of each sample.
    pub fn total(self, traffic: &[(Procedure, f64)], figure: impl Fn(Procedure) -> f64) -> f64 {
        let one = |procedure| self.weights(procedure).map(|(it, weight)| weight * figure(it));
        traffic.iter().map(|&(procedure, count)| count * one(procedure).sum::<f64>().max(0.0)).sum()
    }

    /// Each mid-call request passes each server, so the weights of a call are products.
    fn weights(self, wanted: Procedure) -> impl Iterator<Item = (Procedure, f64)> {
        let lengths = if wanted.kind == Kind::Call { ENDS } else { &[0] };
        lagrange(lengths, wanted.mid_call_requests).flat_map(move |(mid_call_requests, outer)| {
            lagrange(self.0, wanted.servers).map(move |(servers, inner)| {
                (Procedure { kind: wanted.kind, servers, mid_call_requests }, outer * inner)
            })
        })
    }
}

/// Each point, with its weight in the value at `wanted` of the polynomial through them all.
fn lagrange(points: &'static [u8], wanted: f64) -> impl Iterator<Item = (f64, f64)> {
    let points = points.iter().copied().map(f64::from);
    points.clone().map(move |point| {
        let others = points.clone().filter(|&other| other != point);
        (point, others.map(|other| (wanted - other) / (point - other)).product())
    })
}

impl Display for Procedure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = format!("{}, {} AS", self.kind.name(), self.servers);
        if self.kind == Kind::Call {
            text += &format!(", {} mid-call", self.mid_call_requests);
        }
        f.pad(&text)
    }
}
