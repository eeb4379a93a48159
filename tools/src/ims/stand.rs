//! A node under test, with its surroundings.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use super::hss::Hss;
use super::surroundings::{Shift, Subject, Surroundings, Task};
use crate::diameter::{HSS, REALM};
use crate::load::Generator;
use crate::rig::{self, Process, network};
use crate::sip;

/// As many as fit the receive buffer that a user gets by default.
pub const IN_FLIGHT: usize = 64;
/// No timer is to take a stall of the machine for a failure.
pub const ANSWER_TIMEOUT: &str = "8s";
const WARM_UP: Duration = Duration::from_millis(100);

pub struct Stand {
    pub node: Process,
    subject: Subject,
    users: u64,
    surroundings: Rc<RefCell<Surroundings>>,
}

#[derive(Clone, Copy)]
pub struct Calls {
    pub rate: f64,
    /// Seconds for each, of the node's own code: without the kernel's.
    pub user_time: f64,
    /// The share of the time that the generator was working.
    pub generator_busy: f64,
}

pub fn addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let all = std::iter::repeat_with(network::free_address).take(N).collect::<Result<Vec<_>>>()?;
    Ok(all.try_into().expect("that many were taken"))
}

/// The `[diameter]` tables of a CSCF with one peer.
pub fn cx_config(name: &str, peer: &str, address: SocketAddr) -> String {
    format!(
        r#"
        [diameter]
        host = "{name}.{REALM}"
        realm = "{REALM}"
        [[diameter.pool]]
        host = "cx"
        kind = "agents"
        answer_timeout = "{ANSWER_TIMEOUT}"
        instances = [{{ host = "{peer}", connect = "tcp://{address}" }}]
        "#
    )
}

impl Stand {
    pub fn new(
        node: Process,
        subject: Subject,
        at: SocketAddr,
        users: u64,
        around: [SocketAddr; 3],
        hss: Option<Hss>,
    ) -> Result<Stand> {
        let surroundings =
            Rc::new(RefCell::new(Surroundings::new(subject, at, users, around, hss)?));
        Ok(Stand { node, subject, users, surroundings })
    }

    pub fn proxy(core: usize, users: u64) -> Result<Stand> {
        let [at, around @ ..] = addresses::<4>()?;
        let proxy = sip::proxy_config(at, "127.0.0.0/8", &around[..1], ANSWER_TIMEOUT);
        let config = format!("[dataplane]\ncores = [{core}]\n{proxy}probe_interval = '1h'");
        let node = Process::node("proxy", &config)?;
        let mut stand = Stand::new(node, Subject::Proxy, at, users, around, None)?;
        // Its hop is silent while another node has its turn, so its one probe is answered now.
        stand.call(WARM_UP)?;
        Ok(stand)
    }

    /// With nobody registered yet.
    pub fn scscf(core: usize, users: u64) -> Result<Stand> {
        let [at, hss_address, around @ ..] = addresses::<5>()?;
        let [_, icscf, server] = around;
        let hss = Hss::listening(hss_address, server)?;
        let config = format!(
            r#"
            [dataplane]
            cores = [{core}]
            [scscf]
            listen = ["udp://{at}"]
            trust = ["127.0.0.0/8"]
            icscf = "sip:{icscf}"
            hss = "{HSS}"
            as_timeout = "{ANSWER_TIMEOUT}"
            {}
            # Its HSS is silent while another node has its turn.
            probe_interval = "1h"
            "#,
            cx_config("cscf", HSS, hss_address)
        );
        let mut stand = Stand::new(
            Process::node("S-CSCF", &config)?,
            Subject::Scscf,
            at,
            users,
            around,
            Some(hss),
        )?;
        rig::wait_for("the S-CSCF to reach the HSS", || {
            stand.surroundings.borrow_mut().serve_hss();
            Ok(stand.node.last_words().contains(UP).then_some(()))
        })?;
        Ok(stand)
    }

    /// Has every user do it once, and returns how many did each second.
    pub fn for_each_user(&mut self, task: Task) -> Result<f64> {
        let (mut generator, users) = (self.generator(task)?, self.users);
        let elapsed = generator
            .run_until(|it, _| it.window.oldest() == users || !it.window.tally.is_clean())?;
        self.finish(generator)?;
        Ok(users as f64 / elapsed.as_secs_f64())
    }

    pub fn call(&mut self, duration: Duration) -> Result<Calls> {
        let mut generator = self.generator(Task::Call)?;
        generator.run_for(WARM_UP.min(duration))?;
        generator.idle = Duration::ZERO;
        let (before, used) = (generator.window.tally.completed, self.node.user_time()?);
        let elapsed = generator.run_until(|it, elapsed| {
            let tally = &it.window.tally;
            !tally.is_clean() || (elapsed >= duration && tally.completed > before)
        })?;
        let count = (generator.window.tally.completed - before) as f64;
        let calls = Calls {
            rate: count / elapsed.as_secs_f64(),
            user_time: (self.node.user_time()? - used).as_secs_f64() / count,
            generator_busy: 1.0 - generator.idle.div_duration_f64(elapsed),
        };
        self.finish(generator).map(|()| calls)
    }

    fn generator(&self, task: Task) -> Result<Generator> {
        let shift = Box::new(Shift::begin(&self.surroundings, task));
        match self.subject {
            Subject::Core => Generator::sleeping(shift, IN_FLIGHT),
            _ => Ok(Generator::spinning(shift, IN_FLIGHT)),
        }
    }

    fn finish(&mut self, generator: Generator) -> Result<()> {
        let tally =
            generator.finish().map_err(|error| anyhow!("{error:#}{}", self.node.last_words()))?;
        ensure!(
            tally.is_clean(),
            "{} completed, {}{}",
            tally.completed,
            tally.faults(),
            self.node.last_words()
        );
        Ok(())
    }
}

/// What a node logs once a peer can be used.
pub const UP: &str = " is up";
