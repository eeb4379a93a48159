//! The drills of the IMS roles, which are played on a [`Core`].

pub mod call;
pub mod chain;
mod core;
pub mod node;
pub mod pcscf;
pub mod register;
pub mod retarget;
mod scene;
mod subscriber;
pub mod transfer;

use self::core::Core;

use subscriber::{Case, Criterion, Subscriber};
