//! The traffic file: its keys, their defaults, and what values are possible.

use std::ops::RangeInclusive;
use std::path::Path;

use imsplane::internal::config::{Findings, Interval, Located, read_toml};
use serde::Deserialize;

use super::procedure::{Kind, Procedure};
use super::quantity::{Bits, HOUR, Number, Rate, Share};
use crate::units::count;

pub const MAX_SUBSCRIBERS: u64 = 2_000_000_000;

/// A file that has been checked. Rates are a second, times are seconds, and shares are of one.
pub struct Traffic {
    pub subscribers: f64,
    pub registered: f64,
    /// For each subscriber, with the initial registration first.
    pub procedures: [(Procedure, f64); 5],
    pub sites: f64,
    pub spare_sites: f64,
    pub spare_nodes: f64,
    pub headroom: f64,
    pub max_workers: f64,
    pub scaling: f64,
    pub max_users: f64,
    pub link: f64,
    /// Of an instance that is not ours, in Cx requests.
    pub hss_capacity: Option<f64>,
    pub storm_share: f64,
    pub storm_within: Option<f64>,
}

type Key<T> = Option<Located<T>>;

macro_rules! tables {
    ($(struct $table:ident { $($key:ident: $kind:ty),* })*) => {$(
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, expecting = "a table")]
        struct $table { $($key: $kind),* }
    )*};
}

tables! {
    struct File {
        subscribers: Located<Number>,
        registered: Key<Share>,
        registrations: Registrations,
        calls: Option<Calls>,
        messages: Option<Messages>,
        deployment: Option<Deployment>,
        hss: Option<Hss>,
        storm: Option<Storm>
    }
    struct Registrations {
        initial: Located<Rate>, ended: Key<Rate>, refresh: Located<Interval>, servers: Key<Number>
    }
    struct Calls { rate: Located<Rate>, servers: Key<Number>, mid_call_requests: Key<Number> }
    struct Messages { rate: Located<Rate>, servers: Key<Number> }
    struct Deployment {
        sites: Key<Number>,
        spare_sites: Key<Number>,
        spare_nodes: Key<Number>,
        headroom: Key<Share>,
        max_workers: Key<Number>,
        scaling: Key<Share>,
        max_users: Key<Number>,
        link: Key<Bits>
    }
    struct Hss { capacity: Key<Rate> }
    struct Storm { share: Key<Share>, within: Key<Interval> }
}

/// A key of a table that may itself be absent.
macro_rules! key {
    ($table:expr, $key:ident) => {
        $table.as_ref().and_then(|it| it.$key.as_ref())
    };
}

impl Traffic {
    /// `bytes` are the contents of `file`.
    pub fn parse(file: &Path, bytes: &[u8]) -> Result<Traffic, Findings> {
        let (file, findings) = read_toml::<File>(file, bytes).map_err(Findings::naming_keys)?;
        let mut check = Check(findings);
        let traffic = file.check(&mut check);
        if check.0.has_errors() { Err(check.0) } else { Ok(traffic) }
    }
}

impl File {
    fn check(&self, check: &mut Check) -> Traffic {
        let File { deployment, storm, .. } = self;
        let registered =
            check.share("registered", self.registered.as_ref(), 1..=100).unwrap_or(1.0);
        let sites = check.whole("sites", key!(deployment, sites), 1..=1000).unwrap_or(1.0);
        let spare_sites = key!(deployment, spare_sites);
        if let Some(spare) = spare_sites.filter(|it| it.0 >= sites) {
            (check.0.error(spare.span(), "`spare_sites` leaves no site to carry the traffic"))
                .help(format!("they are among the `sites`, of which there are {sites}"));
        }
        let link = key!(deployment, link).map(|it| it.with(it.0));
        let capacity = key!(self.hss, capacity).map(|it| it.with(it.0));
        let within = key!(storm, within).map(|it| it.with(it.0.as_secs_f64()));
        Traffic {
            subscribers: check
                .whole("subscribers", Some(&self.subscribers), 1..=MAX_SUBSCRIBERS)
                .unwrap_or_default(),
            registered,
            procedures: self.procedures(registered, check),
            sites,
            spare_sites: check.whole("spare_sites", spare_sites, 0..=999).unwrap_or(0.0),
            spare_nodes: check
                .whole("spare_nodes", key!(deployment, spare_nodes), 0..=100)
                .unwrap_or(1.0),
            headroom: check.share("headroom", key!(deployment, headroom), 0..=90).unwrap_or(0.3),
            max_workers: check
                .whole("max_workers", key!(deployment, max_workers), 1..=64)
                .unwrap_or(8.0),
            scaling: check.share("scaling", key!(deployment, scaling), 50..=100).unwrap_or(0.8),
            max_users: check
                .whole("max_users", key!(deployment, max_users), 1000..=100_000_000)
                .unwrap_or(4e6),
            link: check.within("link", link, 1e7..=8e11, "10Mbit/s to 800Gbit/s").unwrap_or(1e10),
            hss_capacity: check.within("capacity", capacity, 10.0..=1e7, "10/s to 10000000/s"),
            storm_share: check.share("share", key!(storm, share), 1..=100).unwrap_or(1.0 / sites),
            storm_within: check.within("within", within, 1.0..=24.0 * HOUR, "1s to 24h"),
        }
    }

    fn procedures(&self, registered: f64, check: &mut Check) -> [(Procedure, f64); 5] {
        let File { registrations, calls, messages, .. } = self;
        let Registrations { initial, ended, refresh, servers } = registrations;
        let told = check.mean("servers", servers.as_ref());
        let refresh = Some(refresh.with(refresh.0.as_secs_f64()));
        let refresh = check.within("refresh", refresh, 30.0..=168.0 * HOUR, "30s to 7days");
        let call = Procedure {
            kind: Kind::Call,
            servers: check.mean("servers", key!(calls, servers)),
            mid_call_requests: check.mean("mid_call_requests", key!(calls, mid_call_requests)),
        };
        let visited = check.mean("servers", key!(messages, servers));
        let with = |kind, servers| Procedure { kind, servers, mid_call_requests: 0.0 };
        [
            (with(Kind::Registration, told), check.rate("initial", Some(initial), 60)),
            (with(Kind::Reregistration, told), refresh.map_or(0.0, |it| registered / it)),
            (with(Kind::Deregistration, told), check.rate("ended", ended.as_ref(), 60)),
            (call, check.rate("rate", calls.as_ref().map(|it| &it.rate), 60)),
            (
                with(Kind::Message, visited),
                check.rate("rate", messages.as_ref().map(|it| &it.rate), 600),
            ),
        ]
    }
}

/// Each method gives a key's value, and notes an error if that is impossible.
struct Check(Findings);

impl Check {
    fn within(
        &mut self,
        key: &str,
        value: Option<Located<f64>>,
        range: RangeInclusive<f64>,
        as_written: &str,
    ) -> Option<f64> {
        let value = value?;
        if !range.contains(&*value) {
            self.0.error(value.span(), format!("`{key}` must be from {as_written}"));
        }
        Some(*value)
    }

    fn whole(
        &mut self,
        key: &str,
        value: Option<&Located<Number>>,
        range: RangeInclusive<u64>,
    ) -> Option<f64> {
        let (value, [least, most]) = (value?, [range.start(), range.end()].map(|&it| it as f64));
        if value.0.fract() != 0.0 {
            self.0.error(value.span(), format!("`{key}` must be a whole number"));
            return None;
        }
        let as_written = format!("{} to {}", count(least), count(most));
        self.within(key, Some(value.with(value.0)), least..=most, &as_written)
    }

    fn mean(&mut self, key: &str, value: Option<&Located<Number>>) -> f64 {
        self.within(key, value.map(|it| it.with(it.0)), 0.0..=8.0, "0 to 8").unwrap_or(0.0)
    }

    fn share(
        &mut self,
        key: &str,
        value: Option<&Located<Share>>,
        percent: RangeInclusive<u8>,
    ) -> Option<f64> {
        let (least, most) = percent.into_inner();
        let range = f64::from(least) * 0.01..=f64::from(most) * 0.01;
        self.within(key, value.map(|it| it.with(it.0)), range, &format!("{least}% to {most}%"))
    }

    fn rate(&mut self, key: &str, value: Option<&Located<Rate>>, most_an_hour: u16) -> f64 {
        let range = 0.0..=f64::from(most_an_hour) * (1.0 / HOUR);
        let as_written = format!("0/h to {most_an_hour}/h, since it is for one subscriber");
        self.within(key, value.map(|it| it.with(it.0)), range, &as_written).unwrap_or(0.0)
    }
}
