//! The node's own addresses, and which role each belongs to.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::Passage;
use super::api::{Carrier, Direction, Protocol};
use crate::control::config::sip::Service;
use crate::control::config::{Config, Transport};
use crate::wire::diameter::{Message, application, avp, command};

const DIAMETER_PORT: u16 = 3868;

pub struct Places {
    /// By the port's socket.
    pub udp: Vec<SocketAddr>,
    pub streams: Vec<SocketAddr>,
    /// Each with its listeners, in the order of their places.
    pub proxies: Vec<(Service, Vec<SocketAddr>)>,
    host: Option<Arc<str>>,
    /// Where the HSS is shown when a role asks it inside.
    hss: SocketAddr,
    /// What the node is called on a Diameter connection.
    diameter_role: &'static str,
}

impl Places {
    pub fn new(config: &Config) -> Places {
        let streams = config.listeners().filter(|(_, at)| at.transport != Transport::Udp);
        let proxies = config
            .proxies()
            .map(|it| (it.service, it.listen.iter().map(|at| at.address).collect()));
        let diameter = config.diameter.as_ref();
        let listener = diameter.and_then(|it| it.listen.first()?.addresses().next());
        let speakers = config.proxies().filter(|it| it.service.party().is_some());
        let speakers =
            speakers.map(|it| it.service.table()).chain(config.hss.as_ref().map(|_| "hss"));
        Places {
            udp: config.udp_listeners().collect(),
            streams: streams.map(|(_, at)| at.address).collect(),
            proxies: proxies.collect(),
            host: diameter.map(|it| it.host.0.clone()),
            hss: listener.unwrap_or((Ipv4Addr::LOCALHOST, DIAMETER_PORT).into()),
            diameter_role: match Vec::from_iter(speakers)[..] {
                [only] => only,
                _ => "diameter",
            },
        }
    }

    /// The ends of a message that one of the node's roles has written for another. None for one from
    /// a peer. The relay does not say who asked, so it is the role that usually does.
    pub fn inside(&self, message: Message<'_>) -> Option<[SocketAddr; 2]> {
        let origin = message.find(avp::ORIGIN_HOST)?.data();
        self.host.as_ref().filter(|host| host.as_bytes().eq_ignore_ascii_case(origin))?;
        let header = message.header();
        let usual = match header.command {
            command::USER_AUTHORIZATION | command::LOCATION_INFO => Service::Icscf,
            _ => Service::Scscf,
        };
        let speakers = self.proxies.iter().filter(|(service, _)| service.party().is_some());
        let speaker = speakers.min_by_key(|(service, _)| *service != usual);
        let cscf =
            speaker.and_then(|it| it.1.first()).filter(|_| header.application == application::CX);
        let cscf = cscf.copied().unwrap_or(self.hss);
        let hss_asks =
            matches!(header.command, command::REGISTRATION_TERMINATION | command::PUSH_PROFILE);
        Some(if hss_asks == header.is_request() { [self.hss, cscf] } else { [cscf, self.hss] })
    }

    /// Of its sender and its receiver, where those are the node.
    pub fn roles(&self, passage: &Passage) -> [Option<&'static str>; 2] {
        let Passage { protocol, transport, direction, from, to } = *passage;
        let role = |at: SocketAddr, is_own: bool| match (protocol, direction) {
            (Protocol::Diameter, Direction::Inside) if at == self.hss => Some("hss"),
            (_, Direction::Inside) => self.listening(|it| it == at),
            (Protocol::Diameter, _) => is_own.then_some(self.diameter_role),
            // A connection that we dialled has a port of its own.
            _ if is_own => {
                self.listening(|it| it == at).or_else(|| self.listening(|it| it.ip() == at.ip()))
            }
            _ => self.listening(|it| it == at).filter(|_| transport == Carrier::Udp),
        };
        [role(from, direction == Direction::Out), role(to, direction == Direction::In)]
    }

    /// None unless it is just one proxy that has such a listener.
    fn listening(&self, fits: impl Fn(SocketAddr) -> bool) -> Option<&'static str> {
        let mut proxies = self.proxies.iter().filter(|it| it.1.iter().any(|&at| fits(at)));
        proxies.next().filter(|_| proxies.next().is_none()).map(|it| it.0.table())
    }
}
