//! Stand-ins for SIP phones, servers and next hops, and the SIP load.

pub mod agent;
mod callee;
mod caller;
mod forgetful;
mod load;
mod relay;
mod script;
mod text;

use std::net::SocketAddr;

pub use callee::{Callee, stand_in};
pub use caller::{Caller, Scenario};
pub use load::SipLoad;
pub use script::Ends;

/// What stands between the caller and the callee.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Between {
    /// It must add a Via, count down Max-Forwards, and record the route of a call.
    Proxy,
    /// It must change nothing.
    BareRelay,
}

/// The `[sip]` tables of a proxy in front of these hops, which trusts that network.
pub fn proxy_config(
    listen: SocketAddr,
    trust: &str,
    hops: &[SocketAddr],
    answer_timeout: &str,
) -> String {
    let instance = |at| format!(r#"{{ connect = "udp://{at}" }}"#);
    let instances = hops.iter().map(instance).collect::<Vec<_>>().join(", ");
    format!(
        r#"
        [sip]
        role = "proxy"
        listen = ["udp://{listen}"]
        trust = ["{trust}"]

        [[sip.pool]]
        name = "core"
        select = "call-id"
        answer_timeout = "{answer_timeout}"
        instances = [{instances}]
        "#
    )
}
