//! A phone, an application server, a voicemail or a gateway, as a process.
//!
//! It takes an order from each line of its standard input, and prints what happens to it. A `|`
//! starts each header that an order adds.
//!
//! | Order | |
//! |---|---|
//! | `register`, `deregister`, `reattach` | |
//! | `call URI [| HEADER]...` | |
//! | `answer`, `reject CODE`, `hang-up` | Every call |
//! | `relay [URI] [| HEADER]...` | From now on, pass requests on with these changes |
//! | `forget`, `forget notify` | Until the next third-party REGISTER, ask callers to register |

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use clap::Args;
use imsplane::internal::ims::transfer::signed::PublicKey;
use imsplane::internal::ims::ue::{Account, Lcf, Output, Secret, Settings, Ue};
use imsplane_hw::clock::{Clock, Time};

use super::forgetful::{self, Trigger};
use super::relay::{self, Relay};

/// The K and the OPc of every SIM in the lab.
pub const SIM_KEYS: [u128; 2] =
    [0x465b_5ce8_b199_b49f_aa5f_0a2e_e238_a6bc, 0xcd63_cb71_954a_9f4e_48a5_994e_37a0_2baf];
/// What it prints, before the order, once it has carried one out.
pub const DONE: &str = "done:";

#[derive(Args)]
pub struct Agent {
    private_identity: String,
    listen: SocketAddr,
    /// With none, it is a server in the core
    #[arg(long)]
    pcscf: Vec<SocketAddr>,
    /// The identity to register, if not the private one
    #[arg(long)]
    public: Option<String>,
    /// The registration to ask for, in seconds
    #[arg(long, default_value_t = 600_000)]
    expires: u32,
    /// Answer only when told to
    #[arg(long)]
    rings: bool,
    /// Turn to the next P-CSCF after this much silence
    #[arg(long, value_parser = crate::bench::parse_duration)]
    patience: Option<Duration>,
    /// Have an LCF, which obeys this public key
    #[arg(long)]
    lcf: Option<PublicKey>,
}

enum Input {
    Order(String),
    Datagram(SocketAddr, Vec<u8>),
}

struct Running {
    ue: Ue,
    listen: SocketAddr,
    is_server: bool,
    relay: Option<Relay>,
    trigger: Option<Trigger>,
    out: Output,
}

impl Agent {
    pub fn run(self) -> Result<()> {
        let socket = UdpSocket::bind(self.listen)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let (sender, inputs) = mpsc::channel();
        read_inputs(socket.try_clone()?, sender);
        let (mut agent, clock) = (self.start(), Clock::start());
        crate::rig::say_ready();
        loop {
            let wait = (agent.ue.poll_deadline() - clock.now()).min(Duration::from_secs(3600));
            match inputs.recv_timeout(wait) {
                Ok(Input::Order(order)) => agent.obey(clock.now(), &order)?,
                Ok(Input::Datagram(from, bytes)) => agent.hear(clock.now(), from, &bytes),
                Err(_) => {}
            }
            agent.ue.handle_timeout(clock.now(), &mut agent.out);
            for (to, bytes) in agent.out.datagrams.drain(..) {
                socket.send_to(&bytes, to).with_context(|| format!("cannot send to {to}"))?;
            }
            agent.out.events.drain(..).for_each(|event| println!("{event:?}"));
        }
    }

    fn start(self) -> Running {
        let [k, opc] = SIM_KEYS.map(u128::to_be_bytes);
        let mut account = Account::new(&self.private_identity, Secret::Sim { k, opc, sqn: 0 });
        account.public = self.public.map_or(account.public, Into::into);
        let is_server = self.pcscf.is_empty();
        let settings = Settings {
            pcscfs: self.pcscf,
            expires: self.expires,
            answers: !self.rings,
            patience: self.patience,
            lcf: self.lcf.map(|key| Lcf { keys: vec![key], epoch: crate::rig::unix_time() }),
            seed: fastrand::u64(..),
            ..Settings::default()
        };
        let ue = Ue::new(account, self.listen, 1, Arc::new(settings));
        Running {
            ue,
            listen: self.listen,
            is_server,
            relay: None,
            trigger: None,
            out: Output::default(),
        }
    }
}

impl Running {
    fn obey(&mut self, now: Time, order: &str) -> Result<()> {
        let Running { ue, out, .. } = self;
        let mut parts = order.split('|').map(str::trim);
        let words = Vec::from_iter(parts.next().unwrap_or_default().split_whitespace());
        let headers = String::from_iter(parts.flat_map(|header| [header, "\r\n"]));
        let calls = Vec::from_iter(ue.calls());
        match words[..] {
            ["register"] => ue.register(now, out),
            ["deregister"] => ue.deregister(now, out),
            ["reattach"] => ue.reattach(now, out),
            ["forget"] => self.trigger = Some(Trigger::Response),
            ["forget", "notify"] => self.trigger = Some(Trigger::Notify),
            ["call", to] => _ = ue.call(now, to, &headers, out),
            ["answer"] => calls.into_iter().for_each(|call| ue.answer(now, call, out)),
            ["hang-up"] => calls.into_iter().for_each(|call| ue.hang_up(now, call, out)),
            ["reject", code] => {
                let code = code.parse()?;
                calls.into_iter().for_each(|call| ue.reject(now, call, code, out));
            }
            ["relay"] | ["relay", _] => {
                let target = words.get(1).map(|&uri| uri.to_owned());
                self.relay = Some(Relay { address: self.listen, target, headers });
            }
            _ => bail!("unknown order: {order}"),
        }
        println!("{DONE} {order}");
        Ok(())
    }

    fn hear(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) {
        if let Some(refusal) = self.trigger.and_then(|it| it.refuse(self.listen, from, bytes)) {
            return self.out.datagrams.extend(refusal);
        } else if forgetful::is_acknowledgement(bytes) {
            return;
        }
        self.trigger.take_if(|_| bytes.starts_with(b"REGISTER "));
        let accepted = || relay::accept_register(bytes).filter(|_| self.is_server);
        let relayed = self.relay.as_ref().and_then(|relay| relay.pass_on(bytes));
        match relayed.or_else(|| Some((from, accepted()?))) {
            Some(datagram) => self.out.datagrams.push(datagram),
            None => self.ue.handle_datagram(now, from, bytes, &mut self.out),
        }
    }
}

fn read_inputs(socket: UdpSocket, datagrams: Sender<Input>) {
    let orders = datagrams.clone();
    thread::spawn(move || {
        io::stdin().lines().map_while(Result::ok).try_for_each(|it| orders.send(Input::Order(it)))
    });
    thread::spawn(move || {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            // A signal, such as SIGCONT, can fail one read.
            if let Ok((len, from)) = socket.recv_from(&mut buffer)
                && datagrams.send(Input::Datagram(from, buffer[..len].to_vec())).is_err()
            {
                return;
            }
        }
    });
}
