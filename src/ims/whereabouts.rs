//! What a role tells an operator about a user. These are the admin API's JSON: a field may be
//! added, and none renamed. None holds a key, or a token of a Path or a Service-Route.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::headers::first_uri;
use super::transfer::place_of;
use crate::wire::sip::Uri;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AtPcscf {
    /// Those that the phone may use. The first is its default.
    pub identities: Vec<String>,
    /// As the phone wrote it.
    pub contact: String,
    /// Where its REGISTER came from.
    #[schema(example = "udp://192.0.2.7:5060")]
    pub source: String,
    /// The host and port of its Service-Route.
    pub scscf: Option<String>,
    /// Seconds.
    pub expires_in: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AtScscf {
    pub identities: Vec<String>,
    /// Empty if the profile is held only for unregistered services.
    pub contacts: Vec<Contact>,
    /// The HSS that answered for the user.
    pub hss: Option<String>,
    /// Subscriptions to the `reg` event.
    pub watchers: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Contact {
    /// As the phone wrote it.
    pub uri: String,
    pub private_identity: String,
    /// The host and port of its Path.
    pub pcscf: Option<String>,
    /// Seconds.
    pub expires_in: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AtHss {
    pub identities: Vec<String>,
    /// The private identities that have registered the set. Empty if it is not registered.
    pub registered_by: Vec<String>,
    /// The subscription's private identities, IMSIs and MSISDNs.
    #[serde(default)]
    pub other_identities: Vec<String>,
    /// The S-CSCF that serves the subscription.
    pub scscf: Option<String>,
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub(super) fn first_hop(route: &[u8]) -> Option<String> {
    first_uri(route).and_then(Uri::parse).map(|uri| place_of(&uri))
}
