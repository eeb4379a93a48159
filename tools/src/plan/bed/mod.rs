//! A test bed: a real node for each role, among stand-ins for the phones and application servers.

mod crowd;
mod exchange;
mod handset;
mod nodes;
mod server;

use std::cell::RefCell;
use std::net::UdpSocket;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};
use crowd::Crowd;
use imsplane_hw::cores;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
pub use nodes::Addresses;
use nodes::Nodes;

use super::costs::ByNode;
use super::procedure::{Kind, Procedure};
use crate::load::Generator;

/// Enough that the nodes have work while the HSS waits for its disk.
const IN_FLIGHT: usize = 256;
/// What a socket must hold for each procedure in flight, since the stand-ins repeat nothing.
const BUFFER_EACH: usize = 16 << 10;

#[derive(Clone, Copy)]
pub struct Cores {
    pub nodes: usize,
    pub load: usize,
}

pub struct Bed {
    pub nodes: Nodes,
    crowd: Rc<RefCell<Crowd>>,
    in_flight: usize,
    has_own_core: bool,
}

/// From the start of the first procedure to the end of the last.
pub struct Run {
    pub seconds: f64,
    pub cpu_seconds: ByNode,
    /// The share of the time that the stand-ins were working.
    pub generator_busy: f64,
}

impl Bed {
    /// With nobody registered. Given `cores`, it pins the calling thread.
    pub fn start(addresses: Addresses, cores: Option<Cores>, users: u64) -> Result<Bed> {
        let nodes = Nodes::start(&addresses, cores.map(|it| it.nodes), users)?;
        cores.map(|it| cores::pin(it.load)).transpose()?;
        let in_flight =
            IN_FLIGHT.min(receive_buffer()? / BUFFER_EACH).min(users as usize / 4).max(1);
        let crowd = Rc::new(RefCell::new(Crowd::new(&addresses, users)?));
        Ok(Bed { nodes, crowd, in_flight, has_own_core: cores.is_some() })
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Registers users for good. They are the ones who refresh, call and send messages.
    pub fn settle_users(&mut self, count: u64) -> Result<()> {
        self.play(vec![Kind::Registration.with(0); count as usize])?;
        self.crowd.borrow_mut().settle_visitors()
    }

    /// Plays these as fast as the nodes go, once there are users who can come and users who can leave.
    pub fn measure(&mut self, procedures: Vec<Procedure>) -> Result<Run> {
        let wanted = |kind| procedures.iter().filter(|it| it.kind == kind).count();
        let (absent, visiting) = self.crowd.borrow().absent_and_visiting();
        let early = [
            (Kind::Registration, wanted(Kind::Deregistration).saturating_sub(visiting)),
            (Kind::Deregistration, wanted(Kind::Registration).saturating_sub(absent)),
        ];
        self.play_out(
            early.into_iter().flat_map(|(kind, count)| vec![kind.with(0); count]).collect(),
        )?;

        let (before, start) = (self.nodes.cpu_seconds()?, Instant::now());
        let generator_busy = self.play_out(procedures)?;
        let (seconds, mut cpu_seconds) = (start.elapsed().as_secs_f64(), self.nodes.cpu_seconds()?);
        cpu_seconds.iter_mut().for_each(|(node, time)| *time -= before[node]);
        Ok(Run { seconds, cpu_seconds, generator_busy })
    }

    /// No phone waits for the SAR that saves a new subscription. But the HSS writes in order, so
    /// those are done once one more phone has refreshed.
    fn play_out(&mut self, procedures: Vec<Procedure>) -> Result<f64> {
        let leaves_work = procedures.iter().any(|it| it.kind == Kind::Registration);
        let generator_busy = self.play(procedures)?;
        if leaves_work {
            self.play(vec![Kind::Reregistration.with(0)])?;
        }
        Ok(generator_busy)
    }

    /// Fails unless each goes as it should. Returns the share of the time that the stand-ins worked.
    pub fn play(&mut self, procedures: Vec<Procedure>) -> Result<f64> {
        let count = procedures.len() as u64;
        let shift = Box::new(Crowd::begin(&self.crowd, procedures));
        let mut generator = match self.has_own_core {
            true => Generator::spinning(shift, self.in_flight),
            false => Generator::sleeping(shift, self.in_flight)?,
        };
        let elapsed = generator
            .run_until(|it, _| it.window.oldest() == count || !it.window.tally.is_clean())?;
        let tally = &generator.window.tally;
        ensure!(
            tally.is_clean(),
            "{} procedures were completed, {}{}",
            tally.completed,
            tally.faults(),
            self.nodes.last_words()
        );
        Ok(1.0 - generator.idle.div_duration_f64(elapsed))
    }
}

/// The most that the kernel gives a socket of ours, or of a node.
fn receive_buffer() -> Result<usize> {
    let (socket, wanted) = (UdpSocket::bind("127.0.0.1:0")?, IN_FLIGHT * BUFFER_EACH);
    setsockopt(&socket, sockopt::RcvBufForce, &wanted)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &wanted))?;
    Ok(getsockopt(&socket, sockopt::RcvBuf)?)
}
