//! `site` and `[diameter.sites]`: where instances and clients are, and what is near them.

use std::sync::Arc;

use super::Diameter;
use crate::control::config::{Findings, Located, Name};
use crate::diameter::subscribers::MAX_SITES;

impl Diameter {
    /// Those that have an instance. Elsewhere a site is its place in this list.
    pub fn site_names(&self) -> Vec<Arc<str>> {
        if let Some(names) = &self.site_positions {
            return names.clone();
        }
        let mut names = Vec::from_iter(self.sites_of_instances().map(|site| site.0.clone()));
        names.sort();
        names.dedup();
        names
    }

    /// What the agent has learnt of a user has the position of their site, so that must stay.
    pub(in crate::control::config) fn align_sites(&mut self, running: &mut Diameter) {
        let (old, new) = (running.site_names(), self.site_names());
        let kept = |name: &Arc<str>| if new.contains(name) { name.clone() } else { "".into() };
        let mut names: Vec<Arc<str>> = old.iter().map(kept).collect();
        for name in new.iter().filter(|name| !old.contains(name)) {
            match names.iter().position(|it| it.is_empty()).filter(|_| names.len() == MAX_SITES) {
                Some(free) => names[free] = name.clone(),
                None => names.push(name.clone()),
            }
        }
        (running.site_positions, self.site_positions) = (Some(old), Some(names));
    }

    /// The sites that a client at `site` prefers, the nearest first.
    pub fn sites_near(&self, site: Option<&Located<Name>>) -> Vec<u8> {
        let Some(site) = site.or(self.site.as_ref()) else { return Vec::new() };
        let (names, others) = (self.site_names(), self.sites.get(site).into_iter().flatten());
        let index =
            |site: &Located<Name>| names.iter().position(|it| *it == site.0).map(|it| it as u8);
        std::iter::once(site).chain(others).filter_map(index).collect()
    }

    pub(super) fn check_sites(&self, findings: &mut Findings) {
        let names = self.site_names();
        if let Some(site) = self.sites_of_instances().last().filter(|_| names.len() > MAX_SITES) {
            findings.error(site.span(), format!("instances may be at {MAX_SITES} sites at most"));
        }
        let is_empty = |site: &&Located<Name>| !names.contains(&site.0);
        let of_clients = self.clients.iter().flat_map(|client| &client.site).chain(&self.site);
        let unlisted = of_clients.filter(|site| !self.sites.contains_key(site));
        for site in unlisted.chain(self.sites.values().flatten()).filter(is_empty) {
            findings.error(site.span(), format!("no instance is at the site {}", **site)).help(
                "a site that has only clients needs a line in [diameter.sites] with those near it",
            );
        }
    }

    fn sites_of_instances(&self) -> impl Iterator<Item = &Located<Name>> {
        self.instances().flat_map(|instance| &instance.site)
    }
}
