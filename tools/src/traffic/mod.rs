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
mod session;
mod sip;
mod stencil;
mod versus;
mod wire;

use std::io::{BufWriter, ErrorKind, Write, stdout};
use std::process::ExitCode;

use anyhow::Result;
pub use arguments::{Aim, Load, parse_span};
use arguments::{Run, Subscribers};
pub use book::{Book, Fate};
use engine::Engine;
pub use engine::{FIRST_ANSWER, Manner};
use imsplane::internal::config::Endpoint;
use report::Recorder;
pub use report::{Latency, Report};
pub use schedule::parse_rate;
pub use session::Session;
pub use versus::Generators;
use wire::{Layout, Wire};

impl Load {
    /// Fails unless every request was sent in time and was answered well, once.
    pub fn run(self) -> Result<ExitCode> {
        let report = match self {
            Load::Diameter { run, offer, options } => {
                measure(&Aim::Diameter { offer, options }, &run)?
            }
            Load::Sip { run, offer, options } => measure(&Aim::Sip { offer, options }, &run)?,
            Load::Answer(it) => {
                let layout = Layout {
                    far_end: it.listen.iter().map(|it| it.at).collect(),
                    ..Layout::default()
                };
                let mut engine = Engine::new(Wire::open(&layout, &it.machine)?, Manner::default());
                engine.catch_signals()?;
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

fn measure(aim: &Aim, run: &Run) -> Result<Report> {
    run.check()?;
    let mut session = Session::open(aim, Manner::default())?;
    session.engine.catch_signals()?;
    // Files are made before anything is sent, so that a wrong path costs no run.
    let recorder = Recorder::new(session.rows.clone(), run)?;
    session.connect(run.stages().iter().map(|it| it.from.max(it.to)).fold(1.0, f64::max))?;
    let report = session.offer(run.stages(), recorder)?;
    session.close()?;
    Ok(report)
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
