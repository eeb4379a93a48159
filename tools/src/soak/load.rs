//! One protocol's closed loop on a thread of its own, and its account.
//!
//! A closed loop needs no rate to fill the node, and has too little under way to overrun a socket.
//! So a request with no answer is the node's doing.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Parser;
use imsplane_hw::clock::Time;

use super::site::Protocol;
use crate::traffic::{Aim, Book, Manner, Session};

/// Beyond the 32 s after which a SIP proxy must give an answer of its own.
const LOST_AFTER: &str = "40s";
const PUBLISH_EVERY: Duration = Duration::from_millis(100);

pub struct Load {
    shared: Arc<Shared>,
    thread: JoinHandle<Result<Account>>,
}

#[derive(Default)]
struct Shared {
    is_stopped: AtomicBool,
    so_far: Mutex<Account>,
}

#[derive(Clone, Default)]
pub struct Account {
    pub requests: u64,
    pub served: u64,
    pub refusals: BTreeMap<u32, u64>,
    pub lost: u64,
    /// Final answers beyond one for each copy of a request that we sent.
    pub twice: u64,
    /// Answers that were not right for their request, or that had none.
    pub wrong: u64,
    pub first_wrong: Option<String>,
    pub retransmitted: u64,
    /// Further answers to those, and repeats of an INVITE's rejection.
    pub repeated: u64,
    /// Further 2xx to an INVITE, which a proxy must pass on (RFC 3261 16.7).
    pub accepted_again: u64,
    /// Datagrams for which our own socket had no room.
    pub dropped: u64,
}

impl Load {
    pub fn start(protocol: Protocol, node: SocketAddr, in_flight: usize) -> Load {
        let shared = Arc::<Shared>::default();
        let own = shared.clone();
        Load { shared, thread: thread::spawn(move || generate(protocol, node, in_flight, &own)) }
    }

    pub fn account(&self) -> Account {
        self.shared.so_far.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    pub fn stop(&self) {
        self.shared.is_stopped.store(true, Relaxed);
    }

    /// Waits for each of its last requests to be answered or lost.
    pub fn finish(self) -> Result<Account> {
        self.thread.join().map_err(|_| anyhow!("the generator panicked"))?
    }
}

fn generate(
    protocol: Protocol,
    node: SocketAddr,
    in_flight: usize,
    shared: &Shared,
) -> Result<Account> {
    let words = match protocol {
        Protocol::Diameter => format!("diameter tcp://{node} --mix cx"),
        Protocol::Sip => format!("sip udp://{node} --mix call,message"),
    };
    let words = format!("load {words} --users 10000 --timeout {LOST_AFTER}");
    let aim = Aim::try_parse_from(words.split_whitespace())?;
    let manner = Manner { segments: true, linger: Duration::from_secs(1), ..Manner::default() };
    let (mut session, mut published) = (Session::open(&aim, manner)?, Time::ZERO);
    session.connect(1.0)?;
    let book = session.saturate(in_flight, |now, book| {
        if now - published >= PUBLISH_EVERY {
            published = now;
            *shared.so_far.lock().unwrap_or_else(PoisonError::into_inner) = Account::of(book);
        }
        !shared.is_stopped.load(Relaxed)
    })?;
    let account = Account::of(book);
    Ok(Account { dropped: session.own_drops(), ..account })
}

impl Account {
    fn of(book: &Book) -> Account {
        let mut account = Account {
            twice: book.extras.duplicates + book.repeats.unasked,
            wrong: book.extras.strays,
            first_wrong: book.evidence.clone(),
            retransmitted: book.extras.retransmissions,
            repeated: book.repeats.asked_for,
            accepted_again: book.repeats.acceptances,
            ..Account::default()
        };
        for tally in &book.tallies {
            account.requests += tally.sent;
            account.served += tally.ok;
            account.lost += tally.lost;
            account.wrong += tally.wrong;
            for (&code, count) in &tally.errors {
                *account.refusals.entry(code).or_default() += count;
            }
        }
        account
    }

    pub fn refused(&self) -> u64 {
        self.refusals.values().sum()
    }
}
