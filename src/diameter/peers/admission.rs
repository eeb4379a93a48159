//! A connection's first message: who it is, whether it may come in, and on which worker.

use std::fmt::Display;
use std::net::IpAddr;

use imsplane_hw::clock::Time;

use super::{MAX_CLIENTS, Next, Peer, Peers};
use crate::control::config::Transport;
use crate::diameter::base::Capabilities;
use crate::diameter::directory::{Directory, PeerId, is_same};
use crate::diameter::refusal::Refusal;
use crate::diameter::state::{Event, Side};
use crate::nexthop::Standing;
use crate::wire::diameter::{Header, Message, avp, command, result};
use crate::worker::{LinkId, Links, Protocol};

/// What the configuration asks of a peer's connection.
pub enum Security {
    Any,
    Tls,
}

impl Peers {
    pub(super) fn handle_first_message(
        &mut self,
        now: Time,
        link: LinkId,
        cer: Message<'_>,
        links: &mut Links,
    ) -> Next {
        let (header, Some(ends)) = (cer.header(), links.ends(link)) else { return Next::Closed };
        if header.command != command::CAPABILITIES_EXCHANGE || !header.is_request() {
            self.figures.counters.no_cer.bump();
            self.expel(now, link, &"its first message is not a CER", links);
            return Next::Closed;
        }
        let certificate = links.certificate(link);
        let capabilities = match Capabilities::read(cer, certificate.is_some()) {
            Ok(capabilities) => capabilities,
            Err(refusal) => return self.refuse(link, cer, refusal, "a peer", &refusal, links),
        };
        let host = &capabilities.host;
        if let Some(other) = certificate.filter(|it| !it.has_name(Protocol::Diameter, host)) {
            let why = format!("its certificate names {}", other.subject(Protocol::Diameter));
            return self.refuse(link, cer, Refusal::UnknownPeer, host, &why, links);
        }
        let id = match self.directory.identify(host.as_bytes(), ends.remote.ip()) {
            Ok((_, Security::Tls)) if certificate.is_none() => {
                let why = "it may come only over TLS";
                return self.refuse(link, cer, Refusal::NeedsTls, host, &why, links);
            }
            Ok((id, _)) => id,
            Err(why) => return self.refuse(link, cer, Refusal::UnknownPeer, host, &why, links),
        };
        if !self.directory.local.shares_an_application_with(&capabilities) {
            let refusal = Refusal::NoCommonApplication;
            return self.refuse(link, cer, refusal, host, &refusal, links);
        }
        let worker = self.directory.worker_of(id);
        if worker != self.worker {
            self.forget(link);
            links.move_to(link, worker);
            return Next::Moved;
        }
        let slot = match self.find_place(id, host, links) {
            Ok(slot) => slot,
            Err(refusal) => return self.refuse(link, cer, refusal, host, &refusal, links),
        };
        // An instance may be waiting for us to read its answers before it reads more requests.
        links.set_throttled(link, matches!(id, PeerId::Client(_)));
        self.remember(link, Some((slot, Side::Responder)));
        let peer = &mut self.peers[slot];
        (peer.responder, peer.capabilities) = (Some((link, header)), capabilities);
        self.drive(now, slot, Event::Cer, links);
        Next::Read
    }

    pub(super) fn send_cea(&self, link: LinkId, cer: Header, links: &mut Links) {
        if let (addresses, Some(buffer)) = (links.local_addresses(link), links.buffer(link)) {
            let local = &self.directory.local;
            local.capabilities(local.answer(buffer, cer, result::SUCCESS), &addresses).finish();
        }
    }

    /// The slot of a peer that can take a new connection.
    fn find_place(&mut self, id: PeerId, host: &str, links: &mut Links) -> Result<u32, Refusal> {
        match (self.slot_of(id), id) {
            (Some(slot), _) if self.peers[slot].state.takes_cer() => Ok(slot),
            (None, PeerId::Client(_)) if self.clients.len() == MAX_CLIENTS => Err(Refusal::Full),
            (None, PeerId::Client(client)) if self.admits_clients => {
                let slot = self.peers.insert(Peer::new(id, host.into())).ok_or(Refusal::Full)?;
                self.clients.insert(client, slot);
                Ok(slot)
            }
            (None, _) => Err(Refusal::ShuttingDown),
            (Some(slot), _) => {
                // If its host has restarted unnoticed, this draws a reset from the old connection,
                // and its next attempt gets in.
                self.send_dwr(slot, links);
                Err(Refusal::AlreadyConnected)
            }
        }
    }

    /// `why` is for our log, and may say more than the peer is told.
    fn refuse(
        &mut self,
        link: LinkId,
        cer: Message<'_>,
        refusal: Refusal,
        who: &str,
        why: &dyn Display,
        links: &mut Links,
    ) -> Next {
        if let Some((transport, ends)) = links.transport(link).zip(links.ends(link)) {
            let name = cer.find(avp::ORIGIN_HOST).map_or(&[][..], |it| it.data());
            self.roster.note_refusal(name, (transport, ends.remote, self.worker), &why.to_string());
        }
        let addresses = links.local_addresses(link);
        if let (Some(ends), Some(buffer)) = (links.ends(link), links.buffer(link)) {
            let local = &self.directory.local;
            let cea = local.answer(buffer, cer.header(), refusal.code());
            refusal.details(local.capabilities(cea, &addresses), Some(cer)).finish();
            let (who, why) = (who.to_owned(), why.to_string());
            let line = self.log.event("peer-refused").peer(&who.as_str().into());
            line.address(ends.remote)
                .reason(why.clone())
                .complain(move |f| write!(f, "refused {who} at {}: {why}", ends.remote));
        }
        self.figures.counters.peer_refused.bump();
        self.close(link, links);
        Next::Closed
    }
}

impl Directory {
    /// Who a CER from this address may be, or why it is nobody that we know.
    pub(super) fn identify(
        &self,
        host: &[u8],
        from: IpAddr,
    ) -> Result<(PeerId, Security), &'static str> {
        let security = |needs_tls| if needs_tls { Security::Tls } else { Security::Any };
        let from = from.to_canonical();
        // One that is changing its address is listed twice for a moment.
        let named = (0..self.instances.len()).filter(|&index| {
            let instance = &self.instances[index];
            !instance.standing.is_gone() && is_same(&instance.host, host)
        });
        let connect = |index| &self.configured(index).1.connect;
        let is_there = |index| connect(index).ips().any(|ip| ip.to_canonical() == from);
        let serves = |index: usize| self.instances[index].standing == Standing::Serving;
        if is_same(&self.local.host, host) || self.find_pool(host).is_some() {
            Err("that name is one of this node's own")
        } else if let Some(index) = named.max_by_key(|&index| (is_there(index), serves(index))) {
            let peer =
                (PeerId::Instance(index), security(connect(index).transport == Transport::Tls));
            is_there(index).then_some(peer).ok_or("that instance has another address")
        } else if let Some(client) = self.config.client(host, from) {
            Ok((PeerId::Client(self.client_id(host)), security(client.tls)))
        } else {
            Err("no entry of `clients` has that name and address")
        }
    }
}
