//! What a CFS needs, in time and memory, for an order over more and more locations.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use imsplane::internal::ims::transfer::api::Order;
use imsplane::internal::ims::transfer::command::FEATURE_TAG;

use super::operator::Operator;
use super::stand::addresses;
use super::users::{DOMAIN, User};
use crate::rig::{self, PATIENCE, Process};
use crate::units::{count, time};

const IN_FLIGHT: u64 = 4096;
const LONGEST_ORDER: Duration = Duration::from_secs(600);

pub fn print_heading() {
    println!(
        "\n{:24}{:>12}{:>12}{:>12}{:>14}{:>12}",
        "Locations", "recorded/s", "planning", "a location", "listing all", "CFS grew"
    );
}

/// A row for a hundredth of `most`, a tenth, and all.
pub fn measure(name: &str, store: &str, folder: &Path, most: u64) -> Result<()> {
    let (operator, [cfd, cfs, admin, source, target]) =
        (Operator::new(DOMAIN, folder)?, addresses()?);
    let store = format!("store = {store:?}\nstore_timeout = '20s'\n");
    let _cfd = Process::node(
        "CFD",
        &format!("[cfd]\nlisten = ['tcp://{cfd}']\ntrust = ['127.0.0.0/8']\n{store}"),
    )?;
    let nodes = [("source", "pcscf", source), ("target", "pcscf", target)];
    let keys = operator.cfs_keys(nodes.into_iter()).replace(&operator.store(), &store);
    let config = format!(
        "[cfs]\nlisten = ['udp://{cfs}']\n{}{}[pcscf]\nlisten = ['udp://{target}']\n\
         [diameter]\nhost = 'cfs.{DOMAIN}'\nrealm = '{DOMAIN}'\n[hss]\nstore = {:?}",
        keys.replace(" },", &format!(", capacity = {most} }},")),
        operator.admin_table(admin),
        folder.join("subscribers.db")
    );
    let node = Process::node("CFS", &config)?;
    let ctl =
        |words: &str| Ok::<_, anyhow::Error>(operator.ctl(admin, words)?.finish()?.order()?.0);
    rig::wait_for("the target to be up", || {
        Ok(operator.ctl(admin, "nodes")?.finish()?.shows(&[("target", 0)])?.then_some(()))
    })?;

    let (empty, mut recorded) = (node.resident()?, 0);
    for users in [most / 100, most / 10, most].map(|it| it.max(1)) {
        let started = Instant::now();
        record(cfd, source, recorded..users)?;
        let rate = (users - std::mem::replace(&mut recorded, users)) as f64
            / started.elapsed().as_secs_f64();

        let started = Instant::now();
        let Order { id, planned, .. } = ctl("transfer --from source --pace 1 --detach")?;
        let planning = started.elapsed();
        ensure!(planned == users, "the order is for {planned} of {users} users");
        let started = Instant::now();
        ctl(&format!("cancel {id} --detach"))?;
        let order = await_end(&operator, admin)?;
        ensure!(order.stayed == users, "the account has {} of {users} users", order.stayed);
        println!(
            "{:24}{:>12}{:>12}{:>9.1} µs{:>14}{:>9} MB",
            format!("  {name}, {}", count(users as f64)),
            count(rate),
            time(planning),
            planning.as_secs_f64() * 1e6 / users as f64,
            time(started.elapsed()),
            count(node.resident()?.saturating_sub(empty) as f64 / 1e6)
        );
    }
    Ok(())
}

fn await_end(operator: &Operator, admin: SocketAddr) -> Result<Order> {
    let started = Instant::now();
    loop {
        let latest = operator.ctl(admin, "orders")?.finish()?.orders()?.into_iter().next();
        match latest.context("the order is not listed")? {
            order if !order.state.is_open() => return Ok(order),
            _ => ensure!(started.elapsed() < LONGEST_ORDER, "the order does not end"),
        }
        thread::sleep(Duration::from_millis(200));
    }
}

/// As an S-CSCF would. Their phones are outside `phones`, so nothing is ever sent to one.
fn record(cfd: SocketAddr, pcscf: SocketAddr, users: std::ops::Range<u64>) -> Result<()> {
    let stream = TcpStream::connect(cfd)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let (mut out, mut lines) = (BufWriter::new(&stream), BufReader::new(&stream).lines());
    for first in users.clone().step_by(IN_FLIGHT as usize) {
        let batch = first..users.end.min(first + IN_FLIGHT);
        for user in batch.clone().map(User) {
            let (to, via) = (
                format!("To: <sip:+1{user}@{DOMAIN}>"),
                format!("Via: SIP/2.0/TCP {cfd};branch=z9hG4bK{user}"),
            );
            let common = format!(
                "{via}\r\nFrom: <sip:a>;tag=1\r\n{to}\r\nCall-ID: {user}\r\nCSeq: 2 REGISTER\r\nExpires: 3600"
            );
            let inner = format!(
                "REGISTER sip:{DOMAIN} SIP/2.0\r\n{common}\r\nPath: <sip:{pcscf};lr>\r\n\
                 Contact: <sip:{user}@phone.invalid>;{FEATURE_TAG}\r\nContent-Length: 0\r\n\r\n"
            );
            write!(
                out,
                "REGISTER sip:{cfd} SIP/2.0\r\n{common}\r\nContact: <sip:scscf.{DOMAIN}>\r\n\
                 Content-Type: message/sip\r\nContent-Length: {}\r\n\r\n{inner}",
                inner.len()
            )?;
        }
        out.flush()?;
        let statuses =
            lines.by_ref().filter(|it| it.as_ref().map_or(true, |it| it.starts_with("SIP/2.0 ")));
        for status in statuses.take(batch.count()) {
            let status = status.context("the CFD does not answer")?;
            ensure!(status.starts_with("SIP/2.0 200"), "the CFD answers {status}");
        }
    }
    Ok(())
}
