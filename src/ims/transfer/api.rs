//! What an operator asks of a CFS, and is told. These are the admin API's JSON, and a part of the
//! store's: a field may be added, and none renamed.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::place_of;
use crate::control::config::cscf::SipUri;

pub const MAX_NODES: usize = 256;
pub const MAX_PACE: u32 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Pcscf,
    Icscf,
    Scscf,
    Cfd,
}

/// A CSCF or a CFD of the core.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Node {
    /// Small letters, digits and `-`. It is also the node's label in DNS.
    pub name: String,
    pub role: Role,
    /// The SIP URI that it calls itself, such as `sip:192.0.2.4:5060`.
    pub uri: String,
    /// Where phones reach a P-CSCF, and what DNS says of any node. By default, that of `uri`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "192.0.2.2:5060")]
    pub address: Option<SocketAddr>,
    /// The users that it can serve.
    #[serde(default = "Node::default_capacity")]
    pub capacity: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    /// No CFS has probed it yet.
    #[default]
    Unknown,
    Up,
    Down,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    pub node: Node,
    pub health: Health,
    /// It is given no new users.
    pub draining: bool,
    /// Those registered there. It is 0 for an I-CSCF or a CFD.
    pub users: u64,
    /// It is in the configuration file, and so cannot be removed through the API.
    pub configured: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The URI of the CFS that runs the orders. With none, they wait.
    pub active: Option<String>,
    /// What phones and other operators check this operator's signatures by.
    pub public_key: String,
    /// Why the last update of DNS failed. It is being retried.
    pub dns_error: Option<String>,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    #[default]
    Maintenance,
    Failure,
    Overload,
    LowUse,
}

/// A number of users, or a percentage of those on the source.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Amount {
    Users(u64),
    Percent(f64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Share {
    pub node: String,
    /// Those that have none share the rest by their spare capacity.
    #[serde(default)]
    pub amount: Option<Amount>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewOrder {
    /// The name of a P-CSCF or an S-CSCF. Any node can be drained.
    pub from: String,
    /// By default, every other node of that role that is up and is not draining.
    #[serde(default)]
    pub to: Vec<Share>,
    /// How many move in all. By default everyone, or the sum if every share has an amount.
    #[serde(default)]
    pub amount: Option<Amount>,
    #[serde(default)]
    pub cause: Cause,
    /// Everyone moves, and the source gets no new users until it is enabled.
    #[serde(default)]
    pub drain: bool,
    /// Users a second. This and the next two default to the keys of `[cfs]`.
    #[serde(default)]
    pub pace: Option<u32>,
    /// Users who are in a call move last, and only if they must.
    #[serde(default)]
    pub idle_first: Option<bool>,
    /// A phone with no LCF is made to attach again where nothing else can move it. That ends its calls.
    #[serde(default)]
    pub reattach: Option<bool>,
    /// Only say what would be done.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    DryRun,
    Running,
    /// No move starts, and those under way are finished.
    Cancelling,
    Done,
    Cancelled,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Target {
    pub node: Node,
    pub planned: u64,
    pub moved: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Order {
    /// 0 in a dry run.
    pub id: u64,
    pub state: State,
    pub from: Node,
    pub to: Vec<Target>,
    pub cause: Cause,
    /// `operator`, `automatic`, or the network of the operator who announced it.
    pub ordered_by: String,
    pub drain: bool,
    pub pace: u32,
    pub idle_first: bool,
    pub reattach: bool,
    /// Users on the source when the order was made, and how many of those have a phone with no LCF.
    pub on_source: u64,
    pub without_lcf: u64,
    pub planned: u64,
    pub moved: u64,
    /// Those who could not be moved. The account says why.
    pub stayed: u64,
    /// Those who de-registered, or went to another node, while they were being moved.
    pub gone: u64,
    /// Calls of users who have moved, which still pass through the source.
    pub calls_left: u64,
    /// Milliseconds since the Unix epoch.
    pub created: u64,
    pub ended: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// The phone has no LCF that the CFS can reach, and no standard means applies.
    NoLcf,
    NoAnswer,
    /// The LCF would not, or could not register at the target.
    PhoneRefused,
    /// The phone was asked, and no registration at another node followed.
    NotRegistered,
    HssRefused,
    /// Every target that had room was down.
    NoTarget,
    /// New users kept coming to a draining node, and this one came after the last look.
    CameLate,
    Cancelled,
    /// The user has moved, but not all of their calls.
    CallsLeft,
}

/// A line of an order's account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Entry {
    /// A public identity.
    pub user: String,
    pub reason: Reason,
    /// Such as the response that the phone gave. It may hold text that the phone chose.
    pub detail: String,
}

/// Why the CFS has not done as it was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unknown(String),
    /// It could be done in another state of the core.
    #[error("{0}")]
    Conflict(String),
    #[error("the store cannot be used: {0}")]
    Store(String),
}

impl Node {
    pub fn default_capacity() -> u32 {
        1_000_000
    }

    /// Its host and port, by which a registration names it.
    pub fn place(&self) -> String {
        self.uri.parse::<SipUri>().map(|it| place_of(&it.uri())).unwrap_or_default()
    }

    /// As given, or else that of its URI.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        self.address.or_else(|| Some(self.uri.parse::<SipUri>().ok()?.endpoint()?.address))
    }

    pub fn check(&self) -> Result<(), String> {
        let Node { name, uri, .. } = self;
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        let is_label = (1..=63).contains(&name.len())
            && name.bytes().all(is_plain)
            && name.trim_matches('-') == name;
        match uri.parse::<SipUri>() {
            _ if !is_label => {
                Err(format!("{name:?} is not a name of 1 to 63 small letters, digits and `-`"))
            }
            _ if uri.len() > 300 => Err(format!("the URI of {name} has over 300 characters")),
            Err(why) => Err(format!("{name} needs a URI such as sip:192.0.2.4:5060: {why}")),
            Ok(_) if self.role == Role::Pcscf && self.socket_address().is_none() => {
                Err(format!("{name} needs an `address`, since phones are sent there"))
            }
            Ok(_) if self.capacity == 0 => Err(format!("the capacity of {name} is 0")),
            Ok(_) => Ok(()),
        }
    }

    pub fn check_against<'a>(&self, others: impl Iterator<Item = &'a Node>) -> Result<(), String> {
        let place = self.place();
        others.into_iter().try_for_each(|other| match &other.name {
            name if *name == self.name => Err(format!("there is a node called {name} already")),
            name if other.place() == place => Err(format!("{name} is at {place} already")),
            _ => Ok(()),
        })
    }
}

impl NodeStatus {
    /// Whether it may be given users.
    pub fn is_available(&self) -> bool {
        self.health != Health::Down && !self.draining
    }
}

impl Order {
    /// For one that has ended. Others may have moved in place of users who stayed.
    pub fn fell_short(&self) -> bool {
        self.state == State::Cancelled
            || self.stayed > 0 && (self.drain || self.moved < self.planned)
    }
}

impl From<crate::store::Error> for Refusal {
    fn from(error: crate::store::Error) -> Refusal {
        Refusal::Store(error.to_string())
    }
}

impl Role {
    pub fn has_users(self) -> bool {
        matches!(self, Role::Pcscf | Role::Scscf)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Role::Pcscf => "P-CSCF",
            Role::Icscf => "I-CSCF",
            Role::Scscf => "S-CSCF",
            Role::Cfd => "CFD",
        })
    }
}

impl State {
    pub fn is_open(self) -> bool {
        matches!(self, State::Running | State::Cancelling)
    }
}
