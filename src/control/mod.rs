//! Everything off the polling cores: the commands, configuration, start and stop, DNS, the admin API,
//! logs and metrics.

mod admin;
pub mod cli;
pub mod clock;
pub mod config;
mod ctl;
mod daemon;
pub mod dns;
mod doctor;
pub mod edition;
mod explain;
mod init;
mod inside;
pub mod latency;
pub mod log;
pub mod metrics;
pub mod node;
pub mod reference;
pub mod reload;
pub mod results;
pub mod roster;
pub mod secret;
mod systemd;
pub mod threads;
