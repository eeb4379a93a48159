//! From a name to its servers, by NAPTR, SRV and address records (RFC 3263 4.1 and 4.2).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::{Name, RData, RecordType};

use super::targets::{Rank, Target};
use super::{Outcome, Question, Targets};
use crate::control::config::{Endpoint, Transport};

/// A zone must not be able to make us ask without end.
const MAX_SERVICES: usize = 4;
const MAX_HOSTS: usize = 16;
/// For a denial that has no SOA record to say, and for an answer with a part missing.
const SHORT_TTL: Duration = Duration::from_secs(5);
/// Keeps whole numbers when a host's weight is shared among its addresses.
const WEIGHT_SCALE: u32 = 60;

/// What the node can send over, and so is worth asking for.
#[derive(Debug)]
pub struct Abilities {
    transports: Vec<Transport>,
    address_types: Vec<RecordType>,
}

impl Abilities {
    pub fn of(listeners: &[Endpoint]) -> Abilities {
        let has = |transport: &Transport| listeners.iter().any(|it| it.transport == *transport);
        let transports = [Transport::Udp, Transport::Tcp, Transport::Tls].into_iter().filter(has);
        let address_types = [RecordType::A, RecordType::AAAA].into_iter().filter(|&kind| {
            listeners.iter().any(|it| it.address.is_ipv4() == (kind == RecordType::A))
        });
        Abilities { transports: transports.collect(), address_types: address_types.collect() }
    }
}

/// A transport's NAPTR service, the start of its SRV name, and its port.
fn conventions(transport: Transport) -> (&'static str, &'static str, u16) {
    match transport {
        Transport::Udp => ("SIP+D2U", "_sip._udp", 5060),
        Transport::Tcp => ("SIP+D2T", "_sip._tcp", 5060),
        Transport::Tls => ("SIPS+D2T", "_sips._tcp", 5061),
        Transport::Sctp => ("SIP+D2S", "_sip._sctp", 5060),
    }
}

/// What is found with the reason, if a part of it is missing.
pub async fn search(
    servers: &TokioResolver,
    abilities: &Abilities,
    question: &Question,
) -> (Outcome, Option<NetError>) {
    let mut search = Search {
        servers,
        abilities,
        targets: Vec::new(),
        hosts_left: MAX_HOSTS,
        ttl: Duration::MAX,
        negative_ttl: Duration::MAX,
        trouble: None,
    };
    if let Err(error) = search.run(question).await {
        return (Outcome::Unanswered, Some(error));
    }
    let Search { targets, ttl, negative_ttl, trouble, .. } = search;
    let outcome = match (targets.is_empty(), &trouble) {
        (true, Some(_)) => Outcome::Unanswered,
        (true, None) => Outcome::Absent { ttl: ttl.min(negative_ttl) },
        (false, _) => Outcome::Found { targets: Targets::new(targets), ttl },
    };
    (outcome, trouble)
}

struct Search<'a> {
    servers: &'a TokioResolver,
    abilities: &'a Abilities,
    targets: Vec<Target>,
    hosts_left: usize,
    /// The least of the records that were read, and of the denials.
    ttl: Duration,
    negative_ttl: Duration,
    trouble: Option<NetError>,
}

impl Search<'_> {
    async fn run(&mut self, question: &Question) -> Result<(), NetError> {
        let Ok(host) = Name::from_ascii(format!("{}.", question.host())) else { return Ok(()) };
        let (wanted, abilities) = (question.transport(), self.abilities);
        let transports = if wanted.is_some() { wanted.as_slice() } else { &abilities.transports };
        let Some(&first) = transports.first() else { return Ok(()) };
        let mut has_srv = false;
        if question.port().is_none() {
            // A `sips` URI has no transport of its own, and asks for TLS.
            let mut services = match wanted {
                None | Some(Transport::Tls) => self.services(&host, transports).await?,
                Some(_) => Vec::new(),
            };
            if services.is_empty() {
                let name = |it| Name::from_ascii(conventions(it).1).ok()?.append_domain(&host).ok();
                services.extend(transports.iter().filter_map(|&it| Some((it, name(it)?))));
            }
            for (place, (transport, name)) in (0..).zip(services) {
                has_srv |= self.add_service(name, transport, place).await?;
            }
        }
        if !has_srv {
            let port = question.port().unwrap_or(conventions(first).2);
            self.add_host(host, (first, port), Rank { service: 0, priority: 0 }, 0).await;
        }
        Ok(())
    }

    /// The SRV names that NAPTR records give for these transports, the best first.
    async fn services(
        &mut self,
        host: &Name,
        transports: &[Transport],
    ) -> Result<Vec<(Transport, Name)>, NetError> {
        let records = match self.ask(host.clone(), RecordType::NAPTR).await {
            // Many servers cannot do NAPTR, and say so in any number of ways.
            Err(NetError::Dns(DnsError::ResponseCode(_))) => Vec::new(),
            outcome => outcome?,
        };
        let usable = records.into_iter().filter_map(|record| {
            let RData::NAPTR(it) = record else { return None };
            let is_it = |&&transport: &&Transport| {
                it.services.eq_ignore_ascii_case(conventions(transport).0.as_bytes())
            };
            let transport = *transports.iter().find(is_it)?;
            let leads_to_srv = it.flags.eq_ignore_ascii_case(b"s") && !it.replacement.is_root();
            leads_to_srv.then_some(((it.order, it.preference), transport, it.replacement))
        });
        let mut usable = Vec::from_iter(usable);
        usable.sort_by_key(|(rank, transport, name)| (*rank, *transport as u8, name.clone()));
        Ok(usable.into_iter().take(MAX_SERVICES).map(|(_, it, name)| (it, name)).collect())
    }

    /// Returns whether the name has SRV records. A lone `.` says that there is no such service.
    async fn add_service(
        &mut self,
        name: Name,
        transport: Transport,
        service: u16,
    ) -> Result<bool, NetError> {
        let records = match self.ask(name, RecordType::SRV).await {
            // A small server with nobody to forward to refuses the names that it lacks.
            Err(error @ NetError::Dns(DnsError::ResponseCode(ResponseCode::Refused))) => {
                self.note(error);
                Vec::new()
            }
            outcome => outcome?,
        };
        let srv = |record| if let RData::SRV(it) = record { Some(it) } else { None };
        let mut records = Vec::from_iter(records.into_iter().filter_map(srv));
        records.sort_by_key(|it| (it.priority, it.target.clone(), it.port));
        for it in records.iter().filter(|it| !it.target.is_root() && it.port != 0) {
            let rank = Rank { service, priority: it.priority };
            self.add_host(it.target.clone(), (transport, it.port), rank, it.weight).await;
        }
        Ok(!records.is_empty())
    }

    /// One host whose addresses cannot be had must not hide the others.
    async fn add_host(
        &mut self,
        host: Name,
        (transport, port): (Transport, u16),
        rank: Rank,
        weight: u16,
    ) {
        let Some(left) = self.hosts_left.checked_sub(1) else { return };
        self.hosts_left = left;
        let mut addresses: Vec<IpAddr> = Vec::new();
        for &kind in &self.abilities.address_types {
            match self.ask(host.clone(), kind).await {
                Ok(records) => addresses.extend(records.iter().filter_map(RData::ip_addr)),
                Err(error @ NetError::Timeout) => {
                    self.note(error);
                    break;
                }
                Err(error) => self.note(error),
            }
        }
        addresses.retain(|it| !it.is_unspecified() && !it.is_multicast());
        for &ip in &addresses {
            let endpoint = Endpoint { transport, address: SocketAddr::new(ip, port) };
            let weight = (u32::from(weight) * WEIGHT_SCALE).div_ceil(addresses.len() as u32);
            self.targets.push(Target { endpoint, rank, weight });
        }
    }

    /// Empty if the name has no such records.
    async fn ask(&mut self, name: Name, kind: RecordType) -> Result<Vec<RData>, NetError> {
        match self.servers.lookup(name, kind).await {
            Ok(found) => {
                let left = found.valid_until().saturating_duration_since(Instant::now());
                self.ttl = self.ttl.min(left);
                Ok(found.answers().iter().map(|record| record.data.clone()).collect())
            }
            Err(NetError::Dns(DnsError::NoRecordsFound(denial))) => {
                let ttl = denial.negative_ttl.map(|it| Duration::from_secs(it.into()));
                self.negative_ttl = self.negative_ttl.min(ttl.unwrap_or(SHORT_TTL));
                Ok(Vec::new())
            }
            Err(error) => Err(error),
        }
    }

    fn note(&mut self, error: NetError) {
        self.ttl = self.ttl.min(SHORT_TTL);
        self.trouble = Some(error);
    }
}
