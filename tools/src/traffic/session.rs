//! A generator that stays connected to its target for any number of loads.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use imsplane::internal::config::Transport;
use imsplane_hw::clock::Time;

use super::arguments::{Aim, Offer};
use super::book::Book;
use super::engine::{Engine, Manner, Protocol};
use super::report::{Recorder, Report};
use super::schedule::{Schedule, Stage};
use super::wire::{Layout, Wire};
use super::{diameter, sip};

pub struct Session<'a> {
    pub(super) engine: Engine,
    pub(super) rows: Vec<String>,
    aim: &'a Aim,
    protocol: Box<dyn Protocol>,
}

impl<'a> Session<'a> {
    /// Its far end listens from now on. Nothing is sent yet.
    pub fn open(aim: &'a Aim, manner: Manner) -> Result<Session<'a>> {
        let open = |offer: &Offer| {
            let layout = Layout {
                target: Some(offer.target),
                from: offer.from,
                connections: offer.connections.into(),
                far_end: offer.answer.iter().map(|it| it.at).collect(),
                segments: manner.segments,
            };
            Wire::open(&layout, &offer.machine)
        };
        let (wire, rows, protocol): (_, _, Box<dyn Protocol>) = match aim {
            Aim::Diameter { offer, options } => {
                ensure!(offer.target.transport == Transport::Tcp, "Diameter needs a tcp:// target");
                let client = diameter::Client::new(options, offer)?;
                let far_end = diameter::FarEnd::new(&options.host, &options.realm, &offer.answer);
                (open(offer)?, client.rows(), Box::new(diameter::Peer::new(Some(client), far_end)))
            }
            Aim::Sip { offer, options } => {
                let (mix, wire) = (sip::Mix::new(options, offer)?, open(offer)?);
                let (rows, local) = (mix.rows(), wire.local);
                (wire, rows, Box::new(sip::Agent::calling(mix, options, offer, local)))
            }
        };
        Ok(Session { engine: Engine::new(wire, manner), rows, aim, protocol })
    }

    /// With `--register-first`, the users then register at this rate.
    pub fn connect(&mut self, rate: f64) -> Result<()> {
        let offer = self.aim.offer();
        self.engine.connect(&mut *self.protocol, offer)?;
        if !matches!(self.aim, Aim::Sip { options, .. } if options.register_first) {
            return Ok(());
        }
        let users = offer.users.users;
        let schedule = Schedule::new(vec![Stage::of_count(users, rate)], None);
        eprintln!("registering {users} users");
        self.protocol.set_enrolling(true);
        let recorder = Recorder::quiet(vec!["REGISTER".into()]);
        let report = self.engine.offer(&mut *self.protocol, schedule, offer.timeout, recorder)?;
        self.protocol.set_enrolling(false);
        ensure!(report.completed == users, "not all have registered\n{report}");
        Ok(())
    }

    pub fn steady(&mut self, rate: f64, span: Duration) -> Result<Report> {
        self.offer(vec![Stage { from: rate, to: rate, span }], Recorder::quiet(self.rows.clone()))
    }

    /// A steady load that keeps the fate of each request. Another thread calls `event` once the
    /// load has run for `delay`. Also returns when that call began, and when it ended.
    pub fn around(
        &mut self,
        (rate, span): (f64, Duration),
        delay: Duration,
        event: impl FnOnce() -> Result<()> + Send,
    ) -> Result<(Report, [Time; 2])> {
        let clock = self.engine.clock;
        let recorder = Recorder::quiet(self.rows.clone()).with_journal();
        thread::scope(|scope| {
            let event = scope.spawn(move || {
                thread::sleep(delay);
                let began = clock.now();
                event().map(|()| [began, clock.now()])
            });
            let report = self.offer(vec![Stage { from: rate, to: rate, span }], recorder)?;
            Ok((report, event.join().map_err(|_| anyhow!("the fault's thread failed"))??))
        })
    }

    /// Keeps so many exchanges under way, for as long as `goes_on`.
    pub fn saturate(
        &mut self,
        in_flight: usize,
        goes_on: impl FnMut(Time, &Book) -> bool,
    ) -> Result<&Book> {
        let limits = (self.rows.len(), in_flight, self.aim.offer().timeout);
        self.engine.saturate(&mut *self.protocol, limits, goes_on)
    }

    /// Datagrams for which its own socket had no room.
    pub fn own_drops(&self) -> u64 {
        self.engine.own_drops()
    }

    pub(super) fn offer(&mut self, stages: Vec<Stage>, recorder: Recorder) -> Result<Report> {
        let offer = self.aim.offer();
        let schedule = Schedule::new(stages, offer.poisson.then_some(offer.seed));
        self.engine.offer(&mut *self.protocol, schedule, offer.timeout, recorder)
    }

    pub fn close(mut self) -> Result<()> {
        self.engine.take_leave(&mut *self.protocol)
    }
}
