//! The command line of `load`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use imsplane::internal::config::{Endpoint, Name, Transport};

use super::schedule::{Stage, parse_rate};
use super::stencil::SERIALS;

const LONGEST_RUN: Duration = Duration::from_secs(7 * 86_400);

#[derive(Subcommand)]
pub enum Load {
    /// Send Cx, S6a or Sh requests, or those of a capture
    Diameter {
        #[command(flatten)]
        run: Run,
        #[command(flatten)]
        offer: Offer,
        #[command(flatten)]
        options: Diameter,
    },
    /// Make calls, register, send MESSAGEs, or send the requests of a capture
    Sip {
        #[command(flatten)]
        run: Run,
        #[command(flatten)]
        offer: Offer,
        #[command(flatten)]
        options: Sip,
    },
    /// Be only the far end: an HSS, or a registrar and a callee
    Answer(Answer),
    /// Print the users of a load as CSV, for an HSS to import
    Users {
        #[command(flatten)]
        users: Subscribers,
        #[command(flatten)]
        keys: Keys,
    },
}

#[derive(Parser)]
pub enum Aim {
    /// Measure a Diameter node that you run
    Diameter {
        #[command(flatten)]
        offer: Offer,
        #[command(flatten)]
        options: Diameter,
    },
    /// Measure a SIP node that you run
    Sip {
        #[command(flatten)]
        offer: Offer,
        #[command(flatten)]
        options: Sip,
    },
}

#[derive(Args)]
pub struct Run {
    /// Exchanges a second, such as 500, 20k or 1.5M
    #[arg(long, default_value = "1000", value_parser = parse_rate)]
    rate: f64,
    /// How long that rate lasts
    #[arg(long, default_value = "10s", value_parser = parse_span)]
    duration: Duration,
    /// First rise to that rate from nothing, in this long
    #[arg(long, value_parser = parse_span)]
    ramp: Option<Duration>,
    /// In place of those three: rates and ramps in turn, such as 1k:10s,1k-50k:1m
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["rate", "duration", "ramp"])]
    stages: Vec<Stage>,
    /// Save the results, with those of each second
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Save each second's latencies as an HdrHistogram log
    #[arg(long, value_name = "FILE")]
    pub hdr: Option<PathBuf>,
    /// Print no progress
    #[arg(long)]
    pub quiet: bool,
}

#[derive(Args)]
pub struct Offer {
    /// The only address that requests go to, such as tcp://192.0.2.1:3868 or udp://192.0.2.1:5060
    #[arg(value_parser = parse_endpoint)]
    pub target: Endpoint,
    /// Make the gaps between requests random, as those of independent users are
    #[arg(long)]
    pub poisson: bool,
    /// For those gaps, and for hold times
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// A request with no final answer by then is lost
    #[arg(long, default_value = "5s", value_parser = parse_span)]
    pub timeout: Duration,
    /// Result or status codes that are not to count as errors, such as 5003
    #[arg(long, value_delimiter = ',', value_name = "CODES")]
    pub accept: Vec<u32>,
    /// In place of a mix: the requests in a pcap or pcapng file, over and over, with fresh ids
    #[arg(long, value_name = "FILE", conflicts_with = "mix")]
    pub replay: Option<PathBuf>,
    #[command(flatten)]
    pub users: Subscribers,
    /// Our own address, with or without a port [default: as the route to the target has it]
    #[arg(long, value_parser = parse_source)]
    pub from: Option<SocketAddr>,
    /// TCP connections to the target, used in turn
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=10_000))]
    pub connections: u16,
    /// Also be the far end behind the target, at this address. It may be repeated
    #[arg(long, value_name = "[HOST=]ADDRESS", value_parser = parse_listener)]
    pub answer: Vec<Listener>,
    #[command(flatten)]
    pub machine: Machine,
}

#[derive(Args)]
pub struct Machine {
    /// Run on this core
    #[arg(long)]
    pub core: Option<usize>,
    /// A file with a node's [dataplane] table, to use AF_XDP or DPDK
    #[arg(long, value_name = "FILE")]
    pub dataplane: Option<PathBuf>,
}

/// User N has the ten digits `first_user` + N at the end of both their IMSI and their number.
#[derive(Args, Clone)]
pub struct Subscribers {
    /// How many users there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=100_000_000))]
    pub users: u64,
    /// The last ten digits of the first user's IMSI and number
    #[arg(long, default_value_t = 5_550_000_000, value_parser = value_parser!(u64).range(..9_900_000_000))]
    pub first_user: u64,
    /// The first five digits of each IMSI
    #[arg(long, default_value = "00101", value_parser = digits(5..=5))]
    pub plmn: String,
    /// The country code of each number
    #[arg(long, default_value = "1", value_parser = digits(1..=5))]
    pub country: String,
}

#[derive(Args, Clone)]
pub struct Keys {
    /// Every user's K, in hexadecimal
    #[arg(long, default_value = "465b5ce8b199b49faa5f0a2ee238a6bc", value_parser = parse_key)]
    pub k: [u8; 16],
    /// Every user's OPc
    #[arg(long, default_value = "cd63cb71954a9f4e48a5994e37a02baf", value_parser = parse_key)]
    pub opc: [u8; 16],
}

#[derive(Args)]
#[group(skip)]
pub struct Diameter {
    /// cx, s6a, sh, or any of uar, mar, sar, lir, air, ulr, pur and udr, with weights: cx=3,udr=1
    #[arg(long, default_value = "cx")]
    pub mix: String,
    /// Our Origin-Host. With several connections, each has its number after the first label
    #[arg(long, default_value = "load.ims.test", value_parser = parse_name)]
    pub host: String,
    /// Our realm, the target's, and that of the users
    #[arg(long, default_value = "ims.test", value_parser = parse_name)]
    pub realm: String,
    /// With none, a request names only the realm
    #[arg(long, value_parser = parse_name)]
    pub destination_host: Option<String>,
    /// The S-CSCF in a MAR or a SAR
    #[arg(long, default_value = "sip:scscf.ims.test")]
    pub server_name: String,
}

#[derive(Args)]
#[group(skip)]
pub struct Sip {
    /// Any of call, register and message, with weights: call=3,message=1
    #[arg(long, default_value = "call")]
    pub mix: String,
    /// The users' domain
    #[arg(long, default_value = "ims.test", value_parser = parse_name)]
    pub domain: String,
    /// How long a call lasts. With --poisson it is the mean, and none lasts over five times that
    #[arg(long, default_value = "0s", value_parser = parse_hold)]
    pub hold: Duration,
    /// Register every user before the measurement, as a P-CSCF requires
    #[arg(long)]
    pub register_first: bool,
    #[command(flatten)]
    pub keys: Keys,
    /// Every user's password, for a Digest challenge
    #[arg(long)]
    pub password: Option<String>,
}

#[derive(Args)]
pub struct Answer {
    pub protocol: Speaks,
    /// Where to listen. HOST is a Diameter identity [default: hss.REALM]
    #[arg(required = true, value_name = "[HOST=]ADDRESS", value_parser = parse_listener)]
    pub listen: Vec<Listener>,
    #[arg(long, default_value = "ims.test", value_parser = parse_name)]
    pub realm: String,
    /// When to stop, if no signal comes first
    #[arg(long, default_value = "1h", value_parser = parse_span)]
    pub duration: Duration,
    #[command(flatten)]
    pub keys: Keys,
    #[command(flatten)]
    pub machine: Machine,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Speaks {
    Diameter,
    Sip,
}

#[derive(Clone)]
pub struct Listener {
    pub host: Option<String>,
    pub at: Endpoint,
}

impl Aim {
    pub fn offer(&self) -> &Offer {
        let (Aim::Diameter { offer, .. } | Aim::Sip { offer, .. }) = self;
        offer
    }
}

impl Run {
    pub fn stages(&self) -> Vec<Stage> {
        let ramp = self.ramp.map(|span| Stage { from: 0.0, to: self.rate, span });
        let steady = Stage { from: self.rate, to: self.rate, span: self.duration };
        if self.stages.is_empty() {
            ramp.into_iter().chain([steady]).collect()
        } else {
            self.stages.clone()
        }
    }

    pub fn check(&self) -> Result<()> {
        let count: f64 = self.stages().iter().map(Stage::count).sum();
        ensure!(count >= 1.0, "at this rate, no request is due in this time");
        ensure!(count < SERIALS as f64 * 0.9, "a run has at most nine billion exchanges");
        Ok(())
    }
}

impl Subscribers {
    /// The digits of a user who is nowhere near the one that the last `draw` gave.
    #[inline]
    pub fn drawn(&self, draw: u64) -> u64 {
        self.first_user + (((draw.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * self.users) >> 32)
    }
}

pub fn parse_span(text: &str) -> Result<Duration> {
    let span = humantime::parse_duration(text).context("give a time with its unit, such as 10s")?;
    ensure!((Duration::from_millis(1)..=LONGEST_RUN).contains(&span), "give 1ms to 7 days");
    Ok(span)
}

fn parse_hold(text: &str) -> Result<Duration> {
    let span = humantime::parse_duration(text).context("give a time with its unit, such as 90s")?;
    ensure!(span <= Duration::from_secs(3600), "give at most 1h");
    Ok(span)
}

fn parse_endpoint(text: &str) -> Result<Endpoint> {
    let at: Endpoint = text
        .parse()
        .map_err(|why| anyhow::anyhow!("{why}: expected such as tcp://192.0.2.1:3868"))?;
    ensure!(matches!(at.transport, Transport::Udp | Transport::Tcp), "give udp:// or tcp://");
    let ip = at.address.ip();
    ensure!(!ip.is_unspecified() && !ip.is_multicast(), "{ip} is not one host");
    Ok(at)
}

fn parse_listener(text: &str) -> Result<Listener> {
    let (host, at) = text.split_once('=').map_or((None, text), |(host, at)| (Some(host), at));
    Ok(Listener { host: host.map(parse_name).transpose()?, at: parse_endpoint(at)? })
}

fn parse_source(text: &str) -> Result<SocketAddr> {
    let alone = text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 0));
    alone.or_else(|_| text.parse()).context("give an IP address, with or without a port")
}

fn parse_name(text: &str) -> Result<String> {
    text.parse::<Name>().map(|it| it.to_string()).map_err(anyhow::Error::msg)
}

fn parse_key(text: &str) -> Result<[u8; 16]> {
    let mut key = [0; 16];
    hex::decode_to_slice(text, &mut key).ok().context("give 32 hexadecimal digits")?;
    Ok(key)
}

fn digits(count: std::ops::RangeInclusive<usize>) -> impl Fn(&str) -> Result<String> + Clone {
    move |text| match (count.start(), count.end()) {
        _ if count.contains(&text.len()) && text.bytes().all(|it| it.is_ascii_digit()) => {
            Ok(text.into())
        }
        (least, most) if least == most => bail!("give {most} digits"),
        (least, most) => bail!("give {least} to {most} digits"),
    }
}
