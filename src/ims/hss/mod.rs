//! The HSS: a front end of the store, on threads of its own.

mod gate;

pub use gate::Gate;
