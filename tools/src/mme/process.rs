//! An MME or an SGSN as a process. Each line of its standard input is `attach`, `arrive` or `leave`
//! and an IMSI, and it prints each event.

use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc;
use std::{io, thread};

use anyhow::{Result, bail};
use clap::Args;
use imsplane::internal::wire::map::m3ua;

use super::map::MapSide;
use super::{Manner, Mme};
use crate::load::{Backlog, Sleeper};
use crate::sip::agent::DONE;

#[derive(Args)]
pub struct ServingNode {
    host: String,
    address: IpAddr,
    hss: SocketAddr,
    /// Also listen for MAP
    #[arg(long)]
    map: bool,
    #[command(flatten)]
    manner: Manner,
}

impl ServingNode {
    pub fn run(self) -> Result<()> {
        let (sender, orders) = mpsc::channel();
        thread::spawn(move || {
            io::stdin().lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
        });
        let map = self.map.then(|| MapSide::listen((self.address, m3ua::PORT).into()));
        let mut map = map.transpose()?;
        let mut mme = Mme::dial(&self.host, Some(self.address), self.hss, self.manner)?;
        let (mut sleeper, mut is_announced) = (Sleeper::new(&[mme.descriptor()])?, false);
        loop {
            for order in orders.try_iter() {
                match order.split_once(' ') {
                    Some(("attach", imsi)) => mme.attach(imsi.parse()?),
                    Some(("arrive", imsi)) => mme.arrive(imsi.parse()?),
                    Some(("leave", imsi)) => mme.leave(imsi.parse()?),
                    _ => bail!("unknown order: {order}"),
                }
                println!("{DONE} {order}");
            }
            map.iter_mut().try_for_each(|map| map.serve(&mut mme))?;
            let backlog = mme.turn(|event| println!("{event:?}"))?;
            if !is_announced && mme.is_open() {
                crate::rig::say_ready();
                is_announced = true;
            }
            if backlog < Backlog::More {
                sleeper.sleep()?;
            }
        }
    }
}
