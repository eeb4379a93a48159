//! `imsplane-lab load`: an open-loop load for any Diameter or SIP node.
//!
//! A [`schedule`] says when each request is due, whatever the target does. A protocol writes it to
//! the [`wire`] and judges its answers, and the [`book`] counts from the time that it was due.

mod arguments;
mod book;
mod capture;
mod diameter;
mod engine;
mod mix;
mod report;
mod schedule;
mod sip;
mod stencil;
mod versus;
mod wire;

use std::io::{BufWriter, ErrorKind, Write, stdout};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
pub use arguments::Load;
use arguments::{Offer, Subscribers};
use engine::{Engine, Protocol};
use imsplane::internal::config::{Endpoint, Transport};
use report::{Recorder, Report};
use schedule::{Schedule, Stage};
pub use versus::Generators;
use wire::{Layout, Wire};

impl Load {
    /// Fails unless every request was sent in time and was answered well, once.
    pub fn run(self) -> Result<ExitCode> {
        let report = match self {
            Load::Diameter { offer, options } => {
                ensure!(offer.target.transport == Transport::Tcp, "Diameter needs a tcp:// target");
                let client = diameter::Client::new(&options, &offer)?;
                let (mut engine, recorder) = open(&offer, client.rows())?;
                let far_end = diameter::FarEnd::new(&options.host, &options.realm, &offer.answer);
                measure(
                    &mut engine,
                    &mut diameter::Peer::new(Some(client), far_end),
                    &offer,
                    recorder,
                )?
            }
            Load::Sip { offer, options } => {
                let mix = sip::Mix::new(&options, &offer)?;
                let (mut engine, recorder) = open(&offer, mix.rows())?;
                let mut agent = sip::Agent::calling(mix, &options, &offer, engine.wire.local);
                if options.register_first {
                    register_everyone(&mut engine, &mut agent, &offer)?;
                }
                measure(&mut engine, &mut agent, &offer, recorder)?
            }
            Load::Answer(it) => {
                let layout = Layout {
                    far_end: it.listen.iter().map(|it| it.at).collect(),
                    ..Layout::default()
                };
                let mut engine = Engine::new(Wire::open(&layout, &it.machine)?)?;
                eprintln!(
                    "answering at {}",
                    Vec::from_iter(layout.far_end.iter().map(Endpoint::to_string)).join(", ")
                );
                let answered = match it.protocol {
                    arguments::Speaks::Diameter => {
                        let far_end = diameter::FarEnd::new(&it.realm, &it.realm, &it.listen);
                        engine.serve(&mut diameter::Peer::new(None, far_end), it.duration)?
                    }
                    arguments::Speaks::Sip => {
                        engine.serve(&mut sip::Agent::answering(&it.keys), it.duration)?
                    }
                };
                println!("{answered} requests answered");
                return Ok(ExitCode::SUCCESS);
            }
            Load::Users { users, keys } => {
                let outcome = write_users(&users, &keys);
                let is_unread =
                    outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::BrokenPipe);
                return if is_unread {
                    Ok(ExitCode::SUCCESS)
                } else {
                    Ok(outcome.map(|()| ExitCode::SUCCESS)?)
                };
            }
        };
        print!("{report}");
        Ok(if report.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Files are made before anything is sent, so that a wrong path costs no run.
fn open(offer: &Offer, rows: Vec<String>) -> Result<(Engine, Recorder)> {
    offer.check()?;
    let recorder = Recorder::new(rows, offer)?;
    let layout = Layout {
        target: Some(offer.target),
        from: offer.from,
        connections: offer.connections.into(),
        far_end: offer.answer.iter().map(|it| it.at).collect(),
    };
    Ok((Engine::new(Wire::open(&layout, &offer.machine)?)?, recorder))
}

fn measure(
    engine: &mut Engine,
    protocol: &mut impl Protocol,
    offer: &Offer,
    recorder: Recorder,
) -> Result<Report> {
    engine.connect(protocol, offer)?;
    let schedule = Schedule::new(offer.stages(), offer.poisson.then_some(offer.seed));
    let report = engine.offer(protocol, schedule, offer.timeout, recorder)?;
    engine.take_leave(protocol)?;
    Ok(report)
}

/// At the highest rate of the schedule.
fn register_everyone(engine: &mut Engine, agent: &mut sip::Agent, offer: &Offer) -> Result<()> {
    let rate = offer.stages().iter().map(|it| it.from.max(it.to)).fold(1.0, f64::max);
    let schedule = Schedule::new(vec![Stage::of_count(offer.users.users, rate)], None);
    eprintln!("registering {} users", offer.users.users);
    engine.connect(agent, offer)?;
    agent.set_enrolling(true);
    let report =
        engine.offer(agent, schedule, offer.timeout, Recorder::quiet(vec!["REGISTER".into()]))?;
    agent.set_enrolling(false);
    (report.completed == offer.users.users)
        .then_some(())
        .with_context(|| format!("not all have registered\n{report}"))
}

fn write_users(users: &Subscribers, keys: &arguments::Keys) -> std::io::Result<()> {
    let mut out = BufWriter::new(stdout().lock());
    let ([k, opc], Subscribers { plmn, country, .. }) =
        ([keys.k, keys.opc].map(hex::encode), users);
    writeln!(out, "imsi,msisdn,k,opc")?;
    for number in (0..users.users).map(|user| users.first_user + user) {
        writeln!(out, "{plmn}{number:010},+{country}{number:010},{k},{opc}")?;
    }
    out.flush()
}
