//! The thread that reads the file again when a signal or the API asks for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fs, io, thread};

use crossbeam::channel::{self, Receiver, Sender};
use tokio::sync::oneshot;

use super::{Reloaded, Reloader};
use crate::control::node::Node;
use crate::control::systemd;
use crate::diameter::subscribers::Watcher;
use crate::worker::Phase;

/// Those that wait are all served by the next reload.
const MAX_ASKERS: usize = 16;
const IDLE_TICK: Duration = Duration::from_millis(50);
const BUSY_TICK: Duration = Duration::from_millis(2);

/// What was done, or why nothing was.
type Outcome = Result<Reloaded, Vec<String>>;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Reloads that were applied
            reloads,
            /// Reloads that were refused
            reloads_refused,
        }
        drops {}
    }
}

/// Where other threads ask for a reload.
pub struct Desk {
    askers: (Sender<oneshot::Sender<Outcome>>, Receiver<oneshot::Sender<Outcome>>),
    pub counters: Counters,
    is_stale: AtomicBool,
}

impl Default for Desk {
    fn default() -> Desk {
        let (counters, is_stale) = Default::default();
        Desk { askers: channel::bounded(MAX_ASKERS), counters, is_stale }
    }
}

impl Desk {
    /// None if too many are waiting. The reload that they wait for has not begun, so it is still made.
    pub fn ask(&self) -> Option<oneshot::Receiver<Outcome>> {
        let (asker, outcome) = oneshot::channel();
        self.askers.0.try_send(asker).ok().map(|()| outcome)
    }

    /// Whether the last reload was refused, so that the file is not what the node runs.
    pub fn is_stale(&self) -> bool {
        self.is_stale.load(Relaxed)
    }
}

/// It ends with its node.
pub struct Thread(JoinHandle<()>);

impl Thread {
    pub fn start(node: &Arc<Node>) -> io::Result<Thread> {
        let (reloader, watcher) = (Reloader::new(node.clone()), watch_table(node)?);
        let clerk = Clerk { node: node.clone(), reloader, watcher };
        thread::Builder::new().name("reload".into()).spawn(move || clerk.run()).map(Thread)
    }

    pub fn has_failed(&self) -> bool {
        self.0.is_finished()
    }
}

struct Clerk {
    node: Arc<Node>,
    reloader: Reloader,
    watcher: Option<Watcher>,
}

impl Clerk {
    fn run(mut self) {
        let node = self.node.clone();
        node.config.dataplane.give_way();
        let (desk, inbox) = (&node.reloads, &node.reloads.askers.1);
        while !node.stopped.load(Relaxed) {
            self.reloader.poll(node.clock.now());
            let Ok(first) = inbox.recv_timeout(IDLE_TICK) else { continue };
            let askers = Vec::from_iter(inbox.try_iter().take(MAX_ASKERS).chain([first]));
            if node.phase.load() != Phase::Running {
                let refusal = || Err(vec!["the node is shutting down".to_owned()]);
                askers.into_iter().for_each(|asker| _ = asker.send(refusal()));
                continue;
            }
            systemd::reloading();
            let outcome = self.reload();
            desk.is_stale.store(outcome.is_err(), Relaxed);
            match &outcome {
                Ok(report) => self.follow_success(report),
                Err(errors) => self.follow_refusal(errors),
            }
            // One that came by a signal does not listen.
            askers.into_iter().for_each(|asker| _ = asker.send(outcome.clone()));
        }
    }

    fn reload(&mut self) -> Outcome {
        let file = &self.node.config.file;
        let unreadable = |error| vec![format!("cannot read {}: {error}", file.display())];
        self.reloader.begin(&fs::read(file).map_err(unreadable)?)?;
        loop {
            match self.reloader.poll(self.node.clock.now()) {
                Some(report) => return Ok(report),
                None => thread::sleep(BUSY_TICK),
            }
        }
    }

    fn follow_success(&mut self, report: &Reloaded) {
        let node = &self.node;
        node.reloads.counters.reloads.bump();
        self.watcher = watch_table(node).unwrap_or_else(|error| {
            tracing::warn!("the subscriber table is no longer watched: {error}");
            None
        });
        report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        report.added.iter().for_each(|name| tracing::info!("added {name}"));
        report.removed.iter().for_each(|name| tracing::info!("removed {name}"));
        if let Some(table) = node.edition().diameter.as_ref().and_then(|it| it.subscribers.as_ref())
        {
            table.announce();
        }
        self.announce_certificate();
        systemd::ready("running");
        let file = node.config.file.display();
        match report.changed.join(", ") {
            keys if keys.is_empty() => tracing::info!("reloaded {file}: no key has changed"),
            keys => tracing::info!("reloaded {file}: changed {keys}"),
        }
    }

    /// A certificate must be renewed even while the file has a mistake, or waits for a restart.
    fn follow_refusal(&self, errors: &[String]) {
        let node = &self.node;
        node.reloads.counters.reloads_refused.bump();
        errors.iter().for_each(|why| tracing::warn!("the old configuration stays: {why}"));
        systemd::ready(&format!("running the old configuration: {}", errors[0].replace('\n', " ")));
        self.watcher.iter().for_each(Watcher::reload);
        match node.tls.as_ref().zip(node.edition().config.reread_credentials()) {
            Some((tls, Ok(credentials))) => {
                tls.replace_credentials(Arc::new(credentials));
                self.announce_certificate();
            }
            Some((_, Err(why))) => tracing::warn!("kept the old TLS certificate: {why}"),
            None => {}
        }
    }

    fn announce_certificate(&self) {
        if let Some(tls) = &self.node.tls {
            let expires = tls.credentials().certificate.expires();
            let expires = humantime::format_rfc3339_seconds(expires);
            tracing::info!("reloaded the TLS certificate, which expires at {expires}");
        }
    }
}

fn watch_table(node: &Node) -> io::Result<Option<Watcher>> {
    let table = node.edition().diameter.as_ref().and_then(|it| it.subscribers.clone());
    table.map(Watcher::start).transpose()
}
