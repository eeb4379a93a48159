//! What the HSS still has to tell another node. Stored as JSON.

use serde::{Deserialize, Serialize};

use super::{Host, Key};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub to: Host,
    #[serde(flatten)]
    pub purpose: Purpose,
}

/// Data that is pushed is not here: it is read as the request is sent, and so is never stale.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "purpose", rename_all = "snake_case")]
pub enum Purpose {
    /// RTR.
    Terminate { private: String, user_name: String, publics: Vec<String>, reason: u32 },
    /// PPR, for the set that has this identity.
    PushProfile { public: String },
    /// CLR.
    Cancel { imsi: String, is_mme: bool, cancellation: u32, reattach: bool },
    /// IDR.
    InsertData { imsi: String, is_mme: bool },
    /// P-CSCF restoration, for the device's reattachment of this time.
    Reattach { imsi: String, is_mme: bool, means: Means, asked_at: u64 },
}

/// How a serving node is asked to have a phone attach again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Means {
    /// IDR with the restoration bit.
    InsertData,
    /// CLR with Reattach-Required.
    Cancel,
    /// The same, with the private Cancellation-Type.
    PrivateCancel,
}

impl Notice {
    /// Of the subscription that it is about, if that still exists.
    pub fn key(&self) -> Option<Key> {
        match &self.purpose {
            Purpose::Terminate { private, .. } => Some(Key::private(private)),
            Purpose::PushProfile { public } => Key::public(public),
            Purpose::Cancel { imsi, .. }
            | Purpose::InsertData { imsi, .. }
            | Purpose::Reattach { imsi, .. } => Some(Key::imsi(imsi)),
        }
    }
}
