//! Stand-ins for Diameter clients and servers, and the Cx load.

pub mod link;
mod load;
mod manner;
pub mod messages;
mod peer;
mod stand_in;

use std::net::SocketAddr;

pub use link::Base;
pub use load::{CxLoad, Population, Uars};
pub use peer::{Answers, Peer};
pub use stand_in::StandIn;

pub const REALM: &str = "ims.test";
/// The name under which clients know the HSS.
pub const HSS: &str = "hss.ims.test";
pub const INSTANCES: [&str; 2] = ["hss1.ims.test", "hss2.ims.test"];
pub const AGENT: &str = "dra.ims.test";

/// The `[diameter]` tables of a proxy with these instances behind [`HSS`], by name and address.
pub fn proxy_config(
    listen: SocketAddr,
    instances: &[(&str, SocketAddr)],
    answer_timeout: &str,
) -> String {
    let instance =
        |(host, at): &(_, _)| format!(r#"{{ host = "{host}", connect = "tcp://{at}" }}"#);
    let instances = instances.iter().map(instance).collect::<Vec<_>>().join(", ");
    format!(
        r#"
        [diameter]
        host = "{AGENT}"
        realm = "{REALM}"
        listen = ["tcp://{listen}"]
        clients = [{{ host = "*.{REALM}", from = "127.0.0.0/8" }}]

        [[diameter.pool]]
        host = "{HSS}"
        select = "subscriber"
        answer_timeout = "{answer_timeout}"
        instances = [{instances}]
        "#
    )
}
