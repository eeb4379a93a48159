//! `[hss]`: the store that this node is a front end of.

use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hss {
    pub store: Option<String>,
}
