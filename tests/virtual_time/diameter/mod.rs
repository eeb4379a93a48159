//! The HSS proxy. Nearly every test runs with 1, 2, 4 and 16 workers.

mod agents;
mod bad_input;
mod capacity;
mod chaos;
mod corpus;
mod drain;
mod failover;
mod hiding;
mod initiated;
mod limits;
mod mediation;
#[path = "../../support/diameter_message.rs"]
pub mod message;
mod overload;
mod peering;
mod per_worker;
mod redirects;
mod relay;
mod reload;
mod reports;
mod routes;
mod selection;
mod sessions;
mod settings;
mod sites;
mod subscriber;
mod table;
mod tls;
mod workers;
pub mod world;
