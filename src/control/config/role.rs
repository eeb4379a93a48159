//! The keys of every role that stands on a SIP proxy.

use super::{Interval, Located};

/// Declares a role's table: its own keys, then those of the proxy beneath it.
macro_rules! role_table {
    (pub struct $table:ident { $($own:tt)* }) => {
        #[derive(Clone, Debug, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $table {
            $($own)*
            name: Option<Located<config::cscf::SipUri>>,
            pub(in crate::control::config) listen: Located<Vec<Located<config::Endpoint>>>,
            #[serde(default)]
            trust: Vec<Located<config::Network>>,
            #[serde(default)]
            aliases: Vec<config::Name>,
            tls_clients: Option<Vec<config::diameter::HostPattern>>,
            #[serde(default = "config::role::default_answer_timeout")]
            answer_timeout: Located<config::Interval>,
            #[serde(default = "config::sip::Sip::default_max_transactions")]
            max_transactions: Located<usize>,
            #[serde(default = "config::sip::Sip::default_message_memory")]
            message_memory: Located<config::ByteSize>,
            #[serde(default, rename = "pool")]
            pools: Vec<config::sip::Pool>,
        }

        impl $table {
            /// As written, or else its first UDP address, or else its first.
            pub fn name(&self) -> config::cscf::SipUri {
                let first = self.listen.iter().min_by_key(|at| at.transport != config::Transport::Udp);
                let default = || first.map_or(config::cscf::SipUri("sip:invalid".into()), |at| config::cscf::SipUri::of(**at));
                self.name.as_deref().cloned().unwrap_or_else(default)
            }

            pub(in crate::control::config) fn proxy(&self) -> config::sip::Sip {
                let service = config::sip::Service::$table;
                config::sip::Sip {
                    role: Default::default(),
                    listen: self.listen.clone(),
                    trust: self.trust.clone(),
                    aliases: self.aliases.iter().cloned().chain(self.name().host_name()).collect(),
                    tls_clients: self.tls_clients.clone(),
                    record_route: service.stays_in_dialogs(),
                    max_transactions: self.max_transactions.clone(),
                    message_memory: self.message_memory.clone(),
                    pools: self.pools.clone(),
                    rules: Vec::new(),
                    service,
                    answer_timeout: self.answer_timeout.0,
                }
            }

            fn check_proxy(&self, findings: &mut Findings) {
                if !self.answer_timeout.0.is_zero() {
                    findings.within(&self.answer_timeout, config::Interval::millis(20)..=config::Interval::secs(30));
                }
                if let Some(name) = &self.name
                    && let Some(at) = name.endpoint()
                    && !self.listen.iter().any(|listener| **listener == at)
                {
                    findings.error(name.span(), format!("{at} is not in `listen`"));
                }
            }
        }
    };
}
pub(super) use role_table;

pub fn default_answer_timeout() -> Located<Interval> {
    Interval::millis(500).into()
}
