//! What a drill works with: parties that it starts and harms, and the wire between them.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::marker::PhantomData;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use super::capture::{Capture, Captured, Kind};
use super::ladder::{self, Arrow, Row};
use super::seen::{Map, Party, Seen, Sip};
use crate::diameter::{REALM, StandIn};
use crate::rig::{self, Process, network};
use crate::sip::agent::DONE;

pub const DIAMETER_PORT: u16 = 3868;
pub const SIP_PORT: u16 = 5060;
/// The last byte of the first party's address.
const FIRST_HOST: u8 = 11;

pub struct Stage {
    /// Every message so far, in order, by protocol.
    pub wire: Vec<Seen>,
    pub sip: Vec<Seen<Sip>>,
    pub map: Vec<Seen<Map>>,
    parties: &'static [Party],
    processes: HashMap<Party, Process>,
    /// Stand-ins that take orders as text. A party can have a Diameter one as well.
    agents: HashMap<Party, Process>,
    files: Vec<File>,
    capture: Capture,
    start: Duration,
    notes: Vec<(Duration, String)>,
    is_drawn: Box<dyn Fn(&Seen) -> bool>,
    /// From which message on the ladder draws, or only counts.
    curtains: Vec<(usize, bool)>,
}

/// A party's Diameter identity.
pub fn host(party: Party) -> String {
    format!("{party}.{REALM}")
}

impl Stage {
    /// Moves this process to a network namespace, where every standard port is free and nothing
    /// but the drill is on the wire.
    pub fn new(parties: &'static [Party]) -> Result<Stage> {
        network::isolate()?;
        Ok(Stage {
            wire: Vec::new(),
            sip: Vec::new(),
            map: Vec::new(),
            parties,
            processes: HashMap::new(),
            agents: HashMap::new(),
            files: Vec::new(),
            capture: Capture::start()?,
            start: rig::unix_time(),
            notes: Vec::new(),
            is_drawn: Box::new(|_| true),
            curtains: Vec::new(),
        })
    }

    pub fn parties(&self) -> &'static [Party] {
        self.parties
    }

    pub fn ip(&self, party: Party) -> Ipv4Addr {
        let place = self.parties.iter().position(|&it| it == party).expect("the drill lists it");
        [127, 0, 0, FIRST_HOST + place as u8].into()
    }

    pub fn diameter_address(&self, party: Party) -> SocketAddr {
        (self.ip(party), DIAMETER_PORT).into()
    }

    pub fn sip_address(&self, party: Party) -> SocketAddr {
        (self.ip(party), SIP_PORT).into()
    }

    /// Starts imsplane.
    pub fn start_node(&mut self, party: Party, config: &str) -> Result<()> {
        self.end(party);
        self.processes.insert(party, Process::node(party, config)?);
        Ok(())
    }

    /// Starts a stand-in that listens for Diameter. `manner` has its flags, such as `--delay 5ms`.
    pub fn start_server(&mut self, party: Party, manner: &str) -> Result<()> {
        self.start_stand_in(party, &format!("--listen {} {manner}", self.diameter_address(party)))
    }

    /// Starts a stand-in that connects to each of `peers`.
    pub fn start_client(&mut self, party: Party, peers: &[Party], manner: &str) -> Result<()> {
        let dial = |peer: &Party| format!("--dial {} ", self.diameter_address(peer));
        let peers = String::from_iter(peers.iter().map(dial));
        self.start_stand_in(party, &format!("--from {} {peers}{manner}", self.ip(party)))
    }

    /// Starts a SIP stand-in, with the party's name as its user.
    pub fn start_agent(&mut self, party: Party, flags: &str) -> Result<()> {
        self.agents.remove(party);
        let role = format!("sip-agent {party}@{REALM} {} {flags}", self.sip_address(party));
        self.agents.insert(party, Process::ready(party, &role)?);
        Ok(())
    }

    /// Starts an [MME or SGSN](crate::mme::process) behind the proxy `dra`. It is told and awaited
    /// like a SIP stand-in.
    pub fn start_serving_node(&mut self, party: Party, flags: &str) -> Result<()> {
        let (host, ip, proxy) = (host(party), self.ip(party), self.diameter_address("dra"));
        let role = format!("serving-node {host} {ip} {proxy} {flags}");
        self.agents.insert(party, Process::ready(party, &role)?);
        Ok(())
    }

    /// Has a SIP stand-in carry out one of its [orders](crate::sip::agent).
    pub fn tell(&mut self, party: Party, order: &str) -> Result<()> {
        self.agent(party)?.tell(format!("{order}\n").as_bytes())?;
        self.await_event(party, &format!("{DONE} {order}"))
    }

    /// Waits until a SIP stand-in reports this once more.
    pub fn await_event(&mut self, party: Party, text: &str) -> Result<()> {
        self.agent(party)?.wait_for(text).map(drop)
    }

    /// All that a SIP stand-in has reported so far.
    pub fn printed_by(&mut self, party: Party) -> Result<Vec<String>> {
        Ok(self.agent(party)?.printed())
    }

    /// Kills it if it runs, and waits until its port is free.
    pub fn end(&mut self, party: Party) {
        self.processes.remove(party);
        self.agents.remove(party);
    }

    /// Puts `text` in a file that lasts as long as the drill, and returns the path.
    pub fn file(&mut self, text: &str) -> Result<String> {
        let mut file = tempfile::tempfile()?;
        file.write_all(text.as_bytes())?;
        let path = rig::path_of(&file);
        self.files.push(file);
        Ok(path)
    }

    pub fn signal(&mut self, party: Party, signal: Signal) -> Result<()> {
        self.note(format!("{party} gets {signal}"));
        let all = [&self.processes, &self.agents].map(|processes| processes.get(party));
        ensure!(all.iter().any(Option::is_some), "{party} has not been started");
        all.into_iter().flatten().try_for_each(|process| process.signal(signal))
    }

    /// Has a stand-in send this, and does not wait. One with several peers takes them in turn.
    pub fn order(&mut self, party: Party, message: &[u8]) -> Result<()> {
        self.process(party)?.tell(&StandIn::order(None, message))
    }

    /// Has a stand-in send this to `peer`, and returns it as it went.
    pub fn send(&mut self, party: Party, peer: Party, message: &[u8]) -> Result<Seen> {
        let order = StandIn::order(Some(self.ip(peer)), message);
        self.process(party)?.tell(&order)?;
        self.expect(&format!("{party} to send"), |it| it.from == party && it.bytes == message)
    }

    /// Waits for a line of a node's log.
    pub fn await_log(&mut self, party: Party, text: &str) -> Result<()> {
        self.process(party)?.wait_for(text).map(drop)
    }

    /// Waits for a line of a node's log, and puts it on the ladder.
    pub fn expect_log(&mut self, party: Party, text: &str) -> Result<()> {
        let line = self.process(party)?.wait_for(text)?;
        self.note(format!("{party}: {}", &line[line.find(text).unwrap_or_default()..]));
        Ok(())
    }

    /// The first such message, past or to come.
    pub fn expect(&mut self, what: &str, is_it: impl Fn(&Seen) -> bool) -> Result<Seen> {
        rig::wait_for(what, || Ok(self.watch()?.iter().find(|seen| is_it(seen)).cloned()))
    }

    pub fn expect_answer(&mut self, request: &Seen) -> Result<Seen> {
        let what = format!("{} to answer {} {}", request.to, request.label(), request.details());
        self.expect(&what, |it| it.answers(request))
    }

    /// The first such SIP message, past or to come.
    pub fn expect_sip(
        &mut self,
        what: &str,
        is_it: impl Fn(&Seen<Sip>) -> bool,
    ) -> Result<Seen<Sip>> {
        rig::wait_for(what, || {
            self.watch()?;
            Ok(self.sip.iter().find(|seen| is_it(seen)).cloned())
        })
    }

    /// Brings [`Stage::wire`], [`Stage::sip`] and [`Stage::map`] up to date.
    pub fn watch(&mut self) -> Result<&[Seen]> {
        for Captured { at, from, to, bytes, kind } in self.capture.take()? {
            let party = |ip| {
                let party = self.parties.iter().find(|party| self.ip(party) == ip);
                party.copied().with_context(|| format!("{ip} is no party's address"))
            };
            let (from, to, place) = (party(from)?, party(to)?, self.seen());
            match kind {
                Kind::Map => {
                    self.map.push(Seen { at, place, from, to, bytes, protocol: PhantomData })
                }
                Kind::Sip => {
                    self.sip.push(Seen { at, place, from, to, bytes, protocol: PhantomData })
                }
                Kind::Diameter => {
                    self.wire.push(Seen { at, place, from, to, bytes, protocol: PhantomData })
                }
            }
        }
        Ok(&self.wire)
    }

    /// The place that the next message will have.
    pub fn seen(&self) -> usize {
        self.wire.len() + self.sip.len() + self.map.len()
    }

    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push((rig::unix_time(), text.into()));
    }

    /// Whether the ladder draws the messages from here on, or only counts them.
    pub fn draw_from_here(&mut self, is_drawn: bool) {
        self.curtains.push((self.seen(), is_drawn));
    }

    /// Has the ladder only count the other Diameter messages.
    pub fn draw_only(&mut self, is_drawn: impl Fn(&Seen) -> bool + 'static) {
        self.is_drawn = Box::new(is_drawn);
    }

    /// Takes in the last packets, and says whether the capture can be trusted.
    pub fn close(&mut self) -> Result<()> {
        self.watch()?;
        ensure!(!self.capture.has_gaps(), "the capture missed packets: raise net.core.rmem_max");
        Ok(())
    }

    /// Watchdogs, probes and 100 Trying are left out. Other messages that are not drawn are counted
    /// in one row before the next note.
    pub fn ladder(&self) -> String {
        let is_on_stage =
            |place| self.curtains.iter().rfind(|(from, _)| *from <= place).is_none_or(|it| it.1);
        let diameter = self.wire.iter().filter(|it| !it.is_watchdog()).map(|it| {
            let is_drawn = is_on_stage(it.place) && (self.is_drawn)(it);
            (it.place, it.at, is_drawn.then(|| arrow(it, it.label(), it.details())))
        });
        let sip = self.sip.iter().filter(|it| !it.is_sign_of_life()).map(|it| {
            (it.place, it.at, is_on_stage(it.place).then(|| arrow(it, it.label(), it.details())))
        });
        let map = self.map.iter().filter_map(|it| {
            let (label, details) = it.caption()?;
            Some((it.place, it.at, is_on_stage(it.place).then(|| arrow(it, label, details))))
        });
        let mut wire = Vec::from_iter(diameter.chain(sip).chain(map));
        wire.sort_by_key(|&(place, ..)| place);
        let (mut wire, mut rows) = (wire.into_iter().peekable(), Vec::new());
        for note in self.notes.iter().map(Some).chain([None]) {
            let mut folded = 0;
            while let Some((.., arrow)) = wire.next_if(|it| note.is_none_or(|(at, _)| it.1 < *at)) {
                folded += usize::from(arrow.is_none());
                rows.extend(arrow.map(Row::Arrow));
            }
            rows.extend((folded > 0).then_some(Row::Folded(folded)));
            rows.extend(note.map(|(at, text)| Row::Note(*at, text)));
        }
        ladder::draw(self.parties, self.start, &rows)
    }

    pub fn last_words(&mut self) -> String {
        let all = self.processes.values_mut().chain(self.agents.values_mut());
        all.map(Process::last_words).collect()
    }

    pub fn write_pcap(&self, file: File) -> Result<()> {
        self.capture.write_pcap(file)
    }

    fn start_stand_in(&mut self, party: Party, flags: &str) -> Result<()> {
        self.processes.remove(party);
        let role = format!("diameter {} {flags}", host(party));
        self.processes.insert(party, Process::ready(party, &role)?);
        Ok(())
    }

    fn process(&mut self, party: Party) -> Result<&mut Process> {
        self.processes.get_mut(party).with_context(|| format!("{party} has not been started"))
    }

    fn agent(&mut self, party: Party) -> Result<&mut Process> {
        self.agents.get_mut(party).with_context(|| format!("{party} has not been started"))
    }
}

fn arrow<Protocol>(seen: &Seen<Protocol>, label: String, details: String) -> Arrow {
    Arrow { at: seen.at, from: seen.from, to: seen.to, label, details }
}
