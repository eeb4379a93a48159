//! `reload`, and `drain` and `enable` for an instance of a pool.

use clap::Args;

use super::client::{Error, escape};
use super::{Ctl, Outcome, print};
use crate::control::admin::bodies::{Admission, Nodes};
use crate::control::inside::pools::Pools;
use crate::control::reload::Reloaded;

#[derive(Args)]
pub struct Subject {
    /// An instance as `pools` lists it, or on a CFS a node as `nodes` does
    pub name: String,
    /// Only in this pool [default: each that has the instance]
    #[arg(long)]
    pool: Option<String>,
}

impl Ctl {
    pub(super) fn reload(&self) -> Result<Outcome, Error> {
        let outcome = self.client.post::<Reloaded>("/v1/reload", None::<&()>);
        let report = match outcome {
            Err(Error { failure, .. }) if failure.error == "refused" => {
                failure.message.lines().for_each(print::aside);
                print::aside("error: the file was refused, and the node runs as before");
                self.printer.result(&failure, |_| Vec::new());
                return Ok(Outcome::Refused);
            }
            outcome => outcome?,
        };
        report.warnings.iter().for_each(|warning| print::aside(warning));
        for name in &report.unreachable {
            print::aside(&format!("warning: {name} is new, and cannot be reached"));
        }
        self.printer.result(&report, |it| {
            let summary = match it.changed.join(", ") {
                keys if keys.is_empty() => "reloaded: no key has changed".into(),
                keys => format!("reloaded: changed {keys}"),
            };
            let added = it.added.iter().map(|name| format!("added {name}"));
            let removed = it.removed.iter().map(|name| format!("removed {name}"));
            added.chain(removed).chain([summary]).collect()
        });
        Ok(if report.unreachable.is_empty() { Outcome::Done } else { Outcome::FellShort })
    }

    /// A CFS's own nodes come first, and on it whatever is no instance is taken for one.
    pub(super) fn is_instance(&self, Subject { name, pool }: &Subject) -> Result<bool, Error> {
        if pool.is_some() {
            return Ok(true);
        }
        let Ok(Pools { pools }) = self.client.get("/v1/pools") else { return Ok(false) };
        let mut instances = pools.iter().flat_map(|pool| &pool.instances);
        let is_listed = instances.any(|it| it.name.eq_ignore_ascii_case(name));
        match self.client.get("/v1/nodes") {
            Ok(Nodes { nodes }) => Ok(is_listed && nodes.iter().all(|it| it.node.name != *name)),
            Err(error) if error.failure.error == "no-cfs" => Ok(true),
            Err(error) => {
                if is_listed {
                    Ok(true)
                } else {
                    Err(error)
                }
            }
        }
    }

    /// `action` is `drain` or `enable`.
    pub(super) fn admit(
        &self,
        subject: &Subject,
        action: &str,
        force: bool,
    ) -> Result<Outcome, Error> {
        let pool =
            subject.pool.as_ref().map_or(String::new(), |it| format!("&pool={}", escape(it)));
        let path = format!("/v1/instances/{}/{action}?force={force}{pool}", escape(&subject.name));
        self.printer.result(&self.client.post(&path, None::<&()>)?, |it: &Admission| {
            let news = if it.drained { "gets no new work" } else { "gets new work" };
            it.pools.iter().map(|pool| format!("{} of pool {pool} {news}", it.instance)).collect()
        });
        Ok(Outcome::Done)
    }
}
