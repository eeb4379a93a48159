//! `imsplane ctl`: a client of the admin API.

mod amounts;
mod changes;
mod client;
mod follow;
mod inside;
mod orders;
mod print;
mod report;
mod trace;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Subcommand};
use client::{Client, Error, escape};
use print::Printer;

use super::admin::bodies::{Nodes, Orders, Overview};
use super::inside::health::NodeHealth;
use crate::ims::transfer::api::{Node, NodeStatus, Role};

const EXIT_STATUS: &str = "Exit status: 1 for an error, 2 for bad usage, 3 for an order or a reload that fell \
    short or a node that is not ready, and 130 after Ctrl-C";

#[derive(Args)]
#[command(after_help = EXIT_STATUS)]
pub struct Arguments {
    #[command(flatten)]
    way: Way,
    /// Print one JSON document
    #[arg(long, global = true, help_heading = "Any command")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Any command")]
struct Way {
    /// The node's admin address [env: IMSPLANE_ADMIN] [default: http://127.0.0.1:9090]
    #[arg(long, global = true, value_name = "URL")]
    admin: Option<String>,
    /// The file that holds its token [env: IMSPLANE_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Take both from the node's configuration [env: IMSPLANE_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Show the node's version, which CFS runs the orders, and any trouble with DNS
    Status,
    /// Say whether the node is ready, and show each core's load
    Health,
    /// List the node's pools, with each instance's health and traffic
    Pools,
    /// List the node's Diameter peers and SIP connections
    Peers {
        /// The most to list
        #[arg(long, default_value_t = 1000)]
        limit: usize,
    },
    /// Show a user's registration at the node's P-CSCF, S-CSCF and HSS. Needs the token
    User {
        /// A public identity or a number. With an HSS, also a private identity or an IMSI
        #[arg(value_parser = NonEmptyStringValueParser::new())]
        id: String,
    },
    /// Have the node read its configuration again. Needs the token
    Reload,
    /// List the core's nodes, with their health and users
    Nodes,
    /// Add a node to the core, or remove one
    #[command(subcommand)]
    Node(NodeCommand),
    /// Move users from a P-CSCF or an S-CSCF to others
    Transfer(orders::Transfer),
    /// Give an instance of a pool no new work. On a CFS, move everyone off a node as well
    Drain(orders::Drain),
    /// Give a drained instance or node new work again
    Enable(changes::Subject),
    /// List the latest orders
    Orders,
    /// Follow an order to its end, and say who did not move
    Order(orders::Existing),
    /// Stop an order. Nobody is moved back
    Cancel(orders::Existing),
    /// Follow one user across SIP and Diameter, as a ladder or into a pcapng file
    Trace(trace::Trace),
}

#[derive(Subcommand)]
enum NodeCommand {
    /// Make a node a target of orders, and publish it in DNS
    Add {
        /// Small letters, digits and `-`
        name: String,
        #[arg(long)]
        role: Role,
        /// The SIP URI that it calls itself, such as sip:192.0.2.4:5060
        #[arg(long)]
        uri: String,
        /// Where phones reach a P-CSCF, and what DNS says of any node [default: that of the URI]
        #[arg(long, value_name = "IP:PORT")]
        address: Option<SocketAddr>,
        /// The users that it can serve
        #[arg(long, value_name = "USERS", default_value_t = Node::default_capacity())]
        capacity: u32,
    },
    /// Forget a node that has no users
    Remove { name: String },
}

/// How a command has ended, if not in an error.
#[derive(Clone, Copy)]
enum Outcome {
    Done = 0,
    /// It has said why.
    Refused = 1,
    FellShort = 3,
    Interrupted = 130,
}

struct Ctl {
    client: Client,
    printer: Printer,
}

impl Arguments {
    pub fn run(self) -> ExitCode {
        let printer = Printer { json: self.json };
        match Client::new(self.way).and_then(|client| Ctl { client, printer }.run(self.command)) {
            Ok(outcome) => ExitCode::from(outcome as u8),
            Err(error) => {
                printer.failure(&error.failure);
                ExitCode::FAILURE
            }
        }
    }
}

impl Ctl {
    fn run(&self, command: Command) -> Result<Outcome, Error> {
        let Ctl { client, printer } = self;
        match command {
            Command::Transfer(transfer) => return self.transfer(transfer),
            Command::Drain(drain) => return self.drain(drain),
            Command::Order(order) => return self.show_order(order),
            Command::Cancel(order) => return self.cancel(order),
            Command::Trace(trace) => return self.trace(trace),
            Command::Status => printer.result(&client.get("/v1/status")?, report::status),
            Command::Health => {
                let health: NodeHealth = client.get("/v1/health")?;
                printer.result(&health, inside::health);
                return Ok(if health.ready { Outcome::Done } else { Outcome::FellShort });
            }
            Command::Pools => printer.result(&client.get("/v1/pools")?, inside::pools),
            Command::Peers { limit } => {
                printer.result(&client.get(&format!("/v1/peers?limit={limit}"))?, inside::peers)
            }
            Command::User { id } => {
                printer.result(&client.get(&format!("/v1/users/{}", escape(&id)))?, inside::user)
            }
            Command::Nodes => {
                printer.result(&client.get("/v1/nodes")?, |it: &Nodes| report::nodes(&it.nodes))
            }
            Command::Orders => {
                printer.result(&client.get("/v1/orders")?, |it: &Orders| report::orders(&it.orders))
            }
            Command::Node(NodeCommand::Add { name, role, uri, address, capacity }) => {
                let node = Node { name, role, uri, address, capacity };
                self.report_node(&client.post("/v1/nodes", Some(&node))?, "has been added");
            }
            Command::Reload => return self.reload(),
            Command::Enable(subject) if self.is_instance(&subject)? => {
                return self.admit(&subject, "enable", false);
            }
            Command::Enable(node) => {
                let path = format!("/v1/nodes/{}/enable", escape(&node.name));
                self.report_node(&client.post(&path, None::<&()>)?, "takes new users");
            }
            Command::Node(NodeCommand::Remove { name }) => {
                client.delete(&format!("/v1/nodes/{}", escape(&name)))?;
                let removed = serde_json::json!({ "removed": name });
                printer.result(&removed, |_| vec![format!("{name} has been removed")]);
                self.warn_of_trouble();
            }
        }
        Ok(Outcome::Done)
    }

    fn report_node(&self, status: &NodeStatus, news: &str) {
        self.printer.result(status, |it| vec![format!("{} {} {news}", it.node.role, it.node.name)]);
        self.warn_of_trouble();
    }

    /// A change that has been stored may still have had no effect.
    fn warn_of_trouble(&self) {
        let Ok(Overview { cfs: Some(cfs), .. }) = self.client.get("/v1/status") else { return };
        if cfs.active.is_none() {
            print::aside("warning: no CFS is active, and this waits until one is");
        }
        if let Some(error) = cfs.dns_error {
            print::aside(&format!("warning: DNS is not up to date, and is being retried: {error}"));
        }
    }
}
