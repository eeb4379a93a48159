//! The terms on which each peer's requests are taken: its limits and its site.

use std::time::Duration;

use imsplane_hw::clock::Time;

use crate::control::config::diameter::{Client, Diameter, Incoming};
use crate::diameter::directory::{Directory, PeerId};
use crate::diameter::overload::{Priority, Rate};
use crate::diameter::peers::{Peers, Sender};
use crate::worker::{LinkId, Links};

pub struct Senders {
    /// False if no peer has terms of its own, and then nothing is kept.
    pub have_terms: bool,
    /// By the link's index.
    terms: Vec<Option<Terms>>,
    /// The sites near the node itself.
    near: Vec<u8>,
}

struct Terms {
    link: LinkId,
    rate: Option<Rate>,
    max_in_flight: u32,
    in_flight: u32,
    near: Vec<u8>,
}

type Context<'a> = (&'a Directory, &'a Peers, &'a Links);

impl Terms {
    fn new(sender: Sender, (directory, peers, links): Context<'_>) -> Terms {
        let (limits, site) = match sender.id {
            PeerId::Instance(index) => (directory.configured(index).0.incoming, None),
            PeerId::OWN => (Incoming::default(), None),
            PeerId::Client(_) => {
                let from = links.ends(sender.link).map(|ends| ends.remote.ip().to_canonical());
                let entry = from
                    .and_then(|from| directory.config.client(peers.host(sender).as_bytes(), from));
                let limits = entry
                    .map(|it| Incoming { max_rate: it.max_rate, max_in_flight: it.max_in_flight });
                (limits.unwrap_or_default(), entry.and_then(|it| it.site.as_ref()))
            }
        };
        Terms {
            link: sender.link,
            rate: limits.max_rate.map(|rate| Rate::new(rate, 1, Duration::MAX)),
            max_in_flight: limits.max_in_flight.map_or(u32::MAX, u32::from),
            in_flight: 0,
            near: directory.config.sites_near(site),
        }
    }
}

impl Senders {
    pub fn new(config: &Diameter) -> Senders {
        let has_terms =
            |it: &Client| it.site.is_some() || it.max_rate.or(it.max_in_flight).is_some();
        Senders {
            have_terms: config.clients.iter().any(has_terms)
                || config.pools.iter().any(|pool| pool.incoming != Incoming::default()),
            terms: Vec::new(),
            near: config.sites_near(None),
        }
    }

    /// The requests that wait count against their senders' new terms.
    pub fn reload(&mut self, context @ (directory, peers, _): Context<'_>) {
        let renewed = |old: Terms| {
            let new = Terms::new(peers.sender(old.link)?, context);
            let rate = new.rate.map(|rate| rate.after(old.rate.as_ref()));
            Some(Terms { in_flight: old.in_flight, rate, ..new })
        };
        let terms = self.terms.drain(..).map(|it| it.and_then(renewed)).collect();
        *self = Senders { terms, ..Senders::new(&directory.config) };
    }

    /// Counts a request in, to be counted out by [`Senders::leave`].
    pub fn enter(
        &mut self,
        now: Time,
        sender: Sender,
        priority: Priority,
        context: Context<'_>,
    ) -> bool {
        let terms = self.terms_of(sender, context);
        let admits = terms.in_flight < priority.share_of(terms.max_in_flight)
            && terms.rate.as_mut().is_none_or(|rate| rate.admits(now, priority.rank));
        terms.in_flight += u32::from(admits);
        admits
    }

    /// The same for one that was let in while no sender had terms.
    pub fn count(&mut self, sender: Sender, context: Context<'_>) {
        self.terms_of(sender, context).in_flight += 1;
    }

    #[inline]
    fn terms_of(&mut self, sender: Sender, context: Context<'_>) -> &mut Terms {
        let index = sender.link.index();
        if self.terms.len() <= index {
            self.terms.resize_with(index + 1, || None);
        }
        self.terms[index].take_if(|terms| terms.link != sender.link);
        self.terms[index].get_or_insert_with(|| Terms::new(sender, context))
    }

    pub fn leave(&mut self, link: LinkId) {
        if let Some(terms) = self.terms[link.index()].as_mut().filter(|it| it.link == link) {
            terms.in_flight -= 1;
        }
    }

    /// The sites that requests from this link prefer, the nearest first.
    pub fn near(&self, link: LinkId) -> &[u8] {
        let terms = self.terms.get(link.index()).and_then(Option::as_ref);
        terms.filter(|it| it.link == link).map_or(&self.near, |terms| &terms.near)
    }
}
