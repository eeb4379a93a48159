//! `[[diameter.route]]` and `subscribers`: which requests go where.

use std::path::Path;
use std::sync::Arc;

use serde::Deserialize;

use super::conditions::conditional_table;
use super::vocabulary::AnyOf;
use super::{Diameter, Pool};
use crate::control::config::positions::Pool as _;
use crate::control::config::{Findings, Interval, Located, Name};
use crate::diameter::subscribers::{Live, Vocabulary};

const MAX_ROUTES: usize = 4096;

conditional_table! {
    pub struct Route {
        #[serde(default)]
        pub action: Action,
        /// Without it, the subscriber table says.
        pub pool: Option<Located<Name>>,
        /// How long a client may keep a redirect.
        pub cache: Option<Located<Interval>>,
        /// The Result-Code of a refusal.
        pub result: Option<Located<u32>>,
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    #[default]
    Relay,
    Redirect,
    Refuse,
    /// To the client that Destination-Host names.
    Client,
}

impl Route {
    pub fn uses_table(&self) -> bool {
        self.pool.is_none() && matches!(self.action, Action::Relay | Action::Redirect)
    }
}

impl Diameter {
    pub(super) fn check_routes(&self, findings: &mut Findings) {
        if let Some(extra) = self.routes.get(MAX_ROUTES) {
            findings.error(extra.span(), format!("a node has at most {MAX_ROUTES} routes"));
        }
        let takes_all = |route: &Route| route.pool.is_some() && route.conditions().are_none();
        let shadowed = self.routes.iter().skip_while(|route| !takes_all(route)).skip(1);
        for route in shadowed.filter(|route| !route.conditions().host.is_written()) {
            findings
                .warning(route.span(), "an earlier route has no conditions, and takes its requests")
                .help("routes are tried in order: put this one above it");
        }
        for route in &self.routes {
            if route.uses_table() && self.subscribers.is_none() {
                findings
                    .error(route.span(), "this route leads nowhere")
                    .help("give it a `pool`, or give [diameter] a table of `subscribers`");
            }
            match (&route.pool, route.action) {
                (Some(pool), Action::Relay) => self.check_is_pool(pool, findings),
                (Some(pool), Action::Refuse | Action::Client) => {
                    findings.error(pool.span(), "this action takes no pool");
                }
                _ => {}
            }
            if let Some(cache) = &route.cache {
                findings.within(cache, Interval::secs(1)..=Interval::secs(30 * 86_400));
                if route.action != Action::Redirect {
                    findings.error(cache.span(), "`cache` needs `action = \"redirect\"`");
                }
            }
            if let Some(result) = &route.result {
                findings.within(result, 3001..=5999);
                if route.action != Action::Refuse {
                    findings.error(result.span(), "`result` needs `action = \"refuse\"`");
                }
            }
        }
    }

    pub(super) fn check_is_pool(&self, name: &Located<Name>, findings: &mut Findings) {
        if self.find_pool(name).is_none() {
            findings.error(name.span(), format!("no pool has the `host` {}", **name));
        }
    }

    pub(in crate::control::config) fn load_subscribers(
        &self,
        directory: &Path,
        findings: &mut Findings,
    ) {
        let Some(file) = &self.subscribers else { return };
        let redirects = |route: &Route| route.uses_table() && route.action == Action::Redirect;
        let name = |pool: &Pool| if pool.is_serving() { pool.host.0.clone() } else { "".into() };
        let vocabulary = Vocabulary {
            pools: self.pools.iter().map(name).collect(),
            sites: self.site_names(),
            allows_other_hosts: self.routes.iter().any(|route| redirects(route)),
        };
        match Live::open(directory.join(&**file), vocabulary) {
            Ok((live, ignored)) => {
                for heading in ignored {
                    findings.warning(file.span(), format!("the column {heading:?} is ignored"));
                }
                if live.table().rows == 0 {
                    findings.warning(file.span(), "this table has no rows");
                }
                self.table.get_or_init(|| Arc::new(live));
            }
            Err(why) => _ = findings.error(file.span(), why),
        }
    }
}
