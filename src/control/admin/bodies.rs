//! The API's own JSON, around that of [the CFS](crate::ims::transfer::api). A field may be added,
//! and none renamed.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::ims::transfer::api::{Entry, NodeStatus, Order, Status};

pub const MAX_PAGE: usize = 5000;

/// The node that answers.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Overview {
    /// Of imsplane.
    pub version: String,
    /// Null on a node that is no CFS.
    pub cfs: Option<Status>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Nodes {
    pub nodes: Vec<NodeStatus>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Orders {
    /// The last 100, newest first.
    pub orders: Vec<Order>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Paging {
    /// The `next` of the page before.
    pub after: Option<String>,
    #[param(minimum = 1, maximum = 5000, default = 1000)]
    pub limit: Option<usize>,
}

/// A page of an order's account.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Account {
    /// Sorted by user.
    pub entries: Vec<Entry>,
    /// The `after` of the next page. Null on the last.
    pub next: Option<String>,
}

/// The body of every error.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Failure {
    /// For programs. More may be added.
    #[schema(example = "conflict")]
    pub error: String,
    /// For people.
    pub message: String,
}

/// Whether an instance gets new work, in these pools.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Admission {
    pub instance: String,
    pub drained: bool,
    pub pools: Vec<String>,
}
