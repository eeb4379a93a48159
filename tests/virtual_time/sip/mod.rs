//! The SIP proxy. Most scenarios run with 1, 2, 4 and 16 workers.

mod bad_input;
mod calls;
mod chaos;
mod corpus;
mod failover;
mod forking;
mod limits;
pub mod message;
mod properties;
mod relay;
mod reload;
mod routing;
mod streams;
mod tls;
mod workers;
pub mod world;
