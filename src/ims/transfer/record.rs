//! An order and a move, as they are stored.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::api::{Node, Order, Reason, Role};
use super::walk::Progress;
use crate::store::Site;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Record {
    pub order: Order,
    /// For another operator's order, which is only about those who roam there.
    pub network: String,
    /// Of those on the source, for each target.
    pub fractions: Vec<f64>,
    pub is_in_users: bool,
    pub progress: Progress,
}

/// A move.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Trial {
    pub target: usize,
    /// Those that have failed.
    pub tries: u8,
    pub only_if_idle: bool,
    pub setback: Option<(Reason, String)>,
}

impl Record {
    /// A partner's nodes may have the same names as ours.
    pub fn is_ours(&self) -> bool {
        self.network.is_empty()
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        Record::serialize(self, to)
    }
}

/// One that could not be run is unreadable.
impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Record, D::Error> {
        let it = Record::deserialize(from)?;
        let Order { pace, to, .. } = &it.order;
        let is_sound = *pace > 0 && !to.is_empty() && to.len() == it.fractions.len();
        if is_sound { Ok(it) } else { Err(de::Error::custom("its pace or its targets are wrong")) }
    }
}

pub fn site_of(node: &Node, network: &str) -> Site {
    Site { is_pcscf: node.role == Role::Pcscf, place: node.place(), network: network.into() }
}
