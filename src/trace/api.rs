//! A trace as JSON. A field may be added, and none renamed.

use std::net::SocketAddr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use super::user::User;

pub const MAX_IDENTITIES: usize = 64;
const MAX_IDENTITY: usize = 512;
const MAX_SECONDS: u64 = 24 * 3600;
const MAX_MESSAGES: usize = 1_000_000;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTrace {
    /// 1 to 64 identities: IMSIs, numbers, SIP or tel URIs, or private identities.
    pub user: Vec<String>,
    #[serde(default = "NewTrace::default_seconds")]
    #[schema(minimum = 1, maximum = 86_400, default = 600)]
    pub seconds: u64,
    #[serde(default = "NewTrace::default_max_messages")]
    #[schema(minimum = 1, maximum = 1_000_000, default = 100_000)]
    pub max_messages: usize,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Started {
    pub id: u64,
    /// What else the node's HSS, S-CSCF or P-CSCF knows the user as.
    pub aliases: Vec<String>,
    /// Why there may be more than those.
    pub warning: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Batch {
    pub messages: Vec<Traced>,
    /// How many the trace has missed since it began, because they were not taken in time.
    pub dropped: u64,
    /// Null unless this batch is the last.
    #[schema(inline)]
    pub end: Option<End>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum End {
    Time,
    MaxMessages,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Traced {
    /// Microseconds since the Unix epoch.
    pub micros: u64,
    #[schema(inline)]
    pub protocol: Protocol,
    #[schema(inline)]
    pub transport: Carrier,
    #[schema(inline)]
    pub direction: Direction,
    #[schema(value_type = String)]
    pub from: SocketAddr,
    #[schema(value_type = String)]
    pub to: SocketAddr,
    /// Such as `scscf`, for an end that is the node's own.
    pub from_role: Option<String>,
    pub to_role: Option<String>,
    /// The message in Base64, with its keys masked.
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    #[schema(value_type = String)]
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    Sip,
    Diameter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Carrier {
    Udp,
    Tcp,
    Tls,
    Sctp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    In,
    Out,
    /// From one of the node's roles to another, on no wire.
    Inside,
}

impl NewTrace {
    /// With the default limits.
    pub fn of(user: Vec<String>) -> NewTrace {
        let (seconds, max_messages) = (Self::default_seconds(), Self::default_max_messages());
        NewTrace { user, seconds, max_messages }
    }

    pub fn default_seconds() -> u64 {
        600
    }

    pub fn default_max_messages() -> usize {
        100_000
    }

    pub fn check(&self) -> Result<(), String> {
        let is_nobody = |it: &&String| it.len() > MAX_IDENTITY || User::typed(it).is_none();
        if !(1..=MAX_IDENTITIES).contains(&self.user.len()) {
            Err(format!("a trace needs 1 to {MAX_IDENTITIES} identities"))
        } else if let Some(text) = self.user.iter().find(is_nobody) {
            let text = &text[..text.floor_char_boundary(80)];
            Err(format!("{text:?} is no IMSI, number, private identity, or URI with a user in it"))
        } else if !(1..=MAX_SECONDS).contains(&self.seconds) {
            Err(format!("a trace lasts from 1 second to {} hours", MAX_SECONDS / 3600))
        } else if !(1..=MAX_MESSAGES).contains(&self.max_messages) {
            Err(format!("a trace has from 1 to {MAX_MESSAGES} messages"))
        } else {
            Ok(())
        }
    }
}

impl Traced {
    /// Since the Unix epoch.
    pub fn at(&self) -> Duration {
        Duration::from_micros(self.micros)
    }
}

fn to_base64<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&BASE64_STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(from)?).map_err(serde::de::Error::custom)
}
