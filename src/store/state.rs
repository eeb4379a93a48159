//! What the network has told the HSS about a subscription. Stored as JSON.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::provision::is_default;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// One serves the whole subscription, for as long as it has any part in it.
    #[serde(skip_serializing_if = "is_default")]
    pub scscf: Option<Scscf>,
    /// An I-CSCF has found that S-CSCF dead, so another's SAR may replace it.
    #[serde(skip_serializing_if = "is_default")]
    pub may_reassign: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub reservation: Option<Reservation>,
    #[serde(skip_serializing_if = "is_default")]
    pub registrations: Vec<Registration>,
    /// Pairs of a set and a private identity whose authentication is pending.
    #[serde(skip_serializing_if = "is_default")]
    pub challenged: Vec<(usize, String)>,
    /// Sets that nobody has registered, and whose profile the S-CSCF holds.
    #[serde(skip_serializing_if = "is_default")]
    pub unregistered: Vec<usize>,
    /// By private identity.
    #[serde(skip_serializing_if = "is_default")]
    pub devices: BTreeMap<String, Device>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scscf {
    /// Its SIP URI.
    pub name: String,
    pub host: Host,
}

/// The S-CSCF that a CFS wants the next registration to go to. The present one serves until then.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reservation {
    pub name: String,
    /// Milliseconds since the Unix epoch.
    pub until: u64,
}

/// A Diameter node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    pub realm: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    /// An index into the subscription's sets.
    pub set: usize,
    pub private: String,
    /// The private identity as the S-CSCF spells it.
    pub user_name: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backup: Option<Backup>,
    /// It was made before the present S-CSCF took over, so what that one holds may be older.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_inherited: bool,
}

/// What SCSCF-Restoration-Info holds, as the S-CSCF wrote it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Backup(pub Vec<u8>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Device {
    /// The last one used.
    pub sqn: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub mme: Option<ServingNode>,
    #[serde(skip_serializing_if = "is_default")]
    pub sgsn: Option<ServingNode>,
    #[serde(skip_serializing_if = "is_default")]
    pub reattachment: Option<Reattachment>,
}

/// The last time that a phone was made to attach because its P-CSCF had failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reattachment {
    /// Milliseconds since the Unix epoch.
    pub asked_at: u64,
    /// A hash of the request's ids, by which a repeat of it is known.
    pub asked_by: u64,
    /// Serving nodes that have yet to answer, and whether any has agreed.
    pub unanswered: u8,
    pub is_accepted: bool,
    /// The phone has registered since.
    pub is_over: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServingNode {
    pub host: Host,
    /// It has said that it knows the restoration bit of IDR-Flags.
    #[serde(default, skip_serializing_if = "is_default")]
    pub restores_pcscf: bool,
}

impl State {
    pub fn registrations_of(&self, set: usize) -> impl Iterator<Item = &Registration> {
        self.registrations.iter().filter(move |it| it.set == set)
    }

    pub fn is_registered(&self, set: usize) -> bool {
        self.registrations_of(set).next().is_some()
    }

    pub fn is_registered_by(&self, set: usize, private: &str) -> bool {
        self.registrations_of(set).any(|it| it.private == private)
    }

    /// Whether the S-CSCF holds the set's profile.
    pub fn is_served(&self, set: usize) -> bool {
        self.is_registered(set) || self.unregistered.contains(&set)
    }

    pub fn reserved_scscf(&self, now: Duration) -> Option<&str> {
        let reservation = self.reservation.as_ref();
        reservation.filter(|it| now < Duration::from_millis(it.until)).map(|it| &*it.name)
    }

    pub fn is_challenged(&self, set: usize) -> bool {
        self.challenged.iter().any(|it| it.0 == set)
    }

    pub fn end_challenge(&mut self, set: usize, private: &str) {
        self.challenged.retain(|it| it.0 != set || it.1 != private);
    }

    /// Forgets the S-CSCF if it has nothing left to do with this subscription.
    pub fn release_idle_scscf(&mut self) {
        if self.registrations.is_empty()
            && self.challenged.is_empty()
            && self.unregistered.is_empty()
        {
            (self.scscf, self.may_reassign, self.reservation) = (None, false, None);
        }
    }

    pub fn device(&mut self, private: &str) -> &mut Device {
        self.devices.entry(private.to_owned()).or_default()
    }

    pub fn reattachment(&self, private: &str) -> Option<&Reattachment> {
        self.devices.get(private)?.reattachment.as_ref()
    }

    pub fn reattachment_mut(&mut self, private: &str) -> Option<&mut Reattachment> {
        self.devices.get_mut(private)?.reattachment.as_mut()
    }

    pub fn sqn(&self, private: &str) -> u64 {
        self.devices.get(private).map_or(0, |device| device.sqn)
    }
}

impl From<Backup> for String {
    fn from(backup: Backup) -> String {
        BASE64_STANDARD.encode(backup.0)
    }
}

impl TryFrom<String> for Backup {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Backup, Self::Error> {
        BASE64_STANDARD.decode(text).map(Backup)
    }
}

impl Reattachment {
    /// It may have been started by a front end whose clock is ahead.
    pub fn age(&self, now: Duration) -> Duration {
        now.abs_diff(Duration::from_millis(self.asked_at))
    }

    pub fn has_failed(&self) -> bool {
        self.unanswered == 0 && !self.is_accepted && !self.is_over
    }
}

impl Scscf {
    pub fn is_called(&self, name: &str) -> bool {
        let bare = |name: &str| name.to_ascii_lowercase().trim_start_matches("sip:").to_owned();
        self.name == name || bare(&self.name) == bare(name)
    }
}

impl Host {
    pub fn is(&self, other: &Host) -> bool {
        self.name.eq_ignore_ascii_case(&other.name)
    }
}

impl Device {
    /// Each with whether it is the MME.
    pub fn nodes(&self) -> impl Iterator<Item = (&ServingNode, bool)> {
        let mme = self.mme.iter().map(|node| (node, true));
        mme.chain(self.sgsn.iter().map(|node| (node, false)))
    }

    pub fn node_mut(&mut self, is_mme: bool) -> &mut Option<ServingNode> {
        if is_mme { &mut self.mme } else { &mut self.sgsn }
    }
}
