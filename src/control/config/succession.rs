//! Reading the file again, for a node that is running.

use super::changes::Change;
use super::{Config, Findings, Located, Name, positions};

/// The way from a running configuration to its file's present contents.
pub struct Succession {
    /// The running one, with the new instances joining.
    pub interim: Config,
    /// The new one, with the old instances leaving.
    pub wanted: Config,
    pub changed_keys: Vec<String>,
    pub warnings: Findings,
}

impl Config {
    /// Instances that `bytes` lack are marked as leaving in this `edition`. The node opened its ports
    /// with SCTP only if it `has_sctp`.
    pub fn succession(
        &self,
        bytes: &[u8],
        edition: u64,
        has_sctp: bool,
    ) -> Result<Succession, Findings> {
        let (mut wanted, mut findings) = Config::read(&self.file, bytes)?;
        let changes = self.document.changes_to(&wanted.document);
        for change in changes.iter().filter(|it| it.needs_restart()) {
            let span = change.span_in(findings.text());
            findings.error(span, format!("a change of {change} needs a restart"));
        }
        if !has_sctp && wanted.diameter.as_ref().is_some_and(|it| it.uses_sctp()) {
            let span = findings.first("sctp://");
            findings.error(span, "the node's first use of SCTP needs a restart");
        }
        if findings.has_errors() {
            return Err(findings);
        }

        let mut interim = self.clone();
        if let Err(pool) = align(&mut interim, &mut wanted, edition) {
            let message = format!("{} has no room for the old beside the new", *pool);
            findings.error(pool.span(), message).help("remove in one reload, and add in the next");
        }
        let (wanted, warnings) = wanted.with_subscribers(findings)?;
        let changed_keys = changes.iter().map(Change::to_string).collect();
        Ok(Succession { interim, wanted, changed_keys, warnings })
    }

    /// Lets go of the instances that began to leave in this `edition`.
    pub fn dismiss(&mut self, edition: u64) {
        self.diameter.iter_mut().for_each(|it| positions::dismiss(&mut it.pools, edition));
        self.proxies_mut().for_each(|it| positions::dismiss(&mut it.pools, edition));
    }

    fn proxies_mut(&mut self) -> impl Iterator<Item = &mut super::sip::Sip> {
        self.sip.iter_mut().chain(&mut self.cscf_proxies)
    }
}

/// Both have the same tables, or a restart would be needed.
fn align(running: &mut Config, wanted: &mut Config, edition: u64) -> Result<(), Located<Name>> {
    if let Some((running, wanted)) = running.diameter.as_mut().zip(wanted.diameter.as_mut()) {
        wanted.align_sites(running);
        positions::align(&mut running.pools, &mut wanted.pools, edition)?;
    }
    let mut proxies = running.proxies_mut().zip(wanted.proxies_mut());
    proxies.try_for_each(|(old, new)| positions::align(&mut old.pools, &mut new.pools, edition))
}
