//! Live users are moved between CSCFs, on orders given with `imsplane ctl`.

pub mod failed_node;
pub mod pcscf;
pub mod roaming;
pub mod scale_dns;
pub mod scscf;
mod steps;
pub mod stock_phone;

use super::Criterion;

const TELLS_CFD: &[Criterion] = &[Criterion::register(1, "cfd")];
