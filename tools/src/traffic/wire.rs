//! The generator's sockets, on any of the dataplane's ports.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use imsplane::internal::config::{Endpoint, Transport};
use imsplane::internal::{Boot, Config, Log, Node, ports};
use imsplane_hw::clock::Time;
use imsplane_hw::cores;
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::{BURST, Port, PortCounters};
use imsplane_hw::stream::{Ready, StreamPort};

use super::arguments::Machine;
use super::book::Book;
use super::engine::{Protocol, Turn};
use crate::load::SegmentingPort;

const READ: usize = 64 << 10;
/// What peers that do not read may leave waiting, in all. Further messages are dropped.
const MAX_BACKLOG: usize = 1 << 30;
const MAX_ACCEPTED: usize = 10_000;
const REDIAL_AFTER: Duration = Duration::from_millis(100);
/// For a port that the kernel does not own, and so cannot choose.
const BYPASS_PORT: u16 = 5090;

#[derive(Default)]
pub struct Layout {
    pub target: Option<Endpoint>,
    pub from: Option<SocketAddr>,
    pub connections: usize,
    pub far_end: Vec<Endpoint>,
    pub segments: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Udp { socket: usize, remote: SocketAddr },
    Tcp(usize),
}

pub struct Wire {
    pub post: Post,
    /// Where the target can reach us.
    pub local: SocketAddr,
    pub disconnections: u64,
    /// Why the last connection to the target failed.
    pub last_error: Option<String>,
    /// The last look at the inputs may have left some unread.
    pub has_more: bool,
    pub counters: Arc<PortCounters>,
    port: Box<dyn Port>,
    streams: Box<dyn StreamPort>,
    /// By connection. Those to the target come first.
    inputs: Vec<Input>,
    ready: Vec<Ready>,
    redials: Vec<(Time, usize)>,
}

/// Where messages are written.
pub struct Post {
    target: Option<Endpoint>,
    outbox: Outbox,
    outputs: Vec<Output>,
    dirty: Vec<usize>,
    backlog: usize,
    dialled: usize,
    next: usize,
    /// The address of each UDP socket, and of each TCP listener.
    sockets: Vec<SocketAddr>,
    listeners: Vec<SocketAddr>,
}

#[derive(Default)]
struct Input {
    bytes: Vec<u8>,
    filled: usize,
}

#[derive(Default)]
struct Output {
    state: State,
    local: Option<SocketAddr>,
    bytes: Vec<u8>,
    written: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Closed,
    Connecting,
    Open,
    /// The protocol has said that requests may go.
    Ready,
}

impl Wire {
    /// The port is opened as a node's would be, for a configuration that only listens.
    pub fn open(layout: &Layout, machine: &Machine) -> Result<Wire> {
        let (name, text) = match &machine.dataplane {
            Some(file) => (
                file.clone(),
                std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?,
            ),
            None => ("load".into(), Vec::new()),
        };
        let (text, undecodable) = imsplane::internal::config::text::decode(&text);
        ensure!(undecodable.is_none(), "{} is not UTF-8 text: save it so", name.display());
        let parse = |listen: &[Endpoint]| {
            let listen = Vec::from_iter(listen.iter().map(|at| format!("'{at}'"))).join(", ");
            let tables = format!("\n[sip]\nlisten = [{listen}]\n[[sip.route]]\ndirect = true\n");
            let parsed = Config::parse(&name, (text.clone() + &tables).as_bytes());
            parsed.map(|it| it.0).map_err(|findings| anyhow!("{findings}"))
        };
        let own =
            layout.target.map(|target| own_address(target, layout.from, machine)).transpose()?;
        let both = [Transport::Udp, Transport::Tcp]
            .map(|transport| own.map(|address| Endpoint { transport, address }));
        let listen =
            Vec::from_iter(both.into_iter().flatten().chain(layout.far_end.iter().copied()));
        let config = parse(&listen)?;
        ensure!(config.dataplane.workers() == 1, "a load has one core: run several for more");
        let core = machine.core.or(config.dataplane.core(0));
        let (sockets, listeners) =
            (config.udp_listeners().collect(), config.tcp_listeners().map(|it| it.1).collect());
        let node = Node::new(
            config,
            Boot { secret: [0; 16], seed: 0, started: Duration::ZERO },
            Log::new().0,
        );
        let queue = ports::open(&node)?.pop().context("the port has no queue")?;
        core.map(cores::pin).transpose()?;

        let dialled = layout
            .target
            .filter(|it| it.transport == Transport::Tcp)
            .map_or(0, |_| layout.connections);
        let outputs = (0..dialled).map(|_| Output::default()).collect();
        let (outbox, dirty, target) = (Outbox::default(), Vec::new(), layout.target);
        Ok(Wire {
            post: Post {
                target,
                outbox,
                outputs,
                dirty,
                backlog: 0,
                dialled,
                next: 0,
                sockets,
                listeners,
            },
            local: own.unwrap_or(listen[0].address),
            disconnections: 0,
            last_error: None,
            counters: node.workers[0].port.clone(),
            has_more: false,
            port: match layout.segments {
                true => Box::new(SegmentingPort::over(queue.datagrams)),
                false => queue.datagrams,
            },
            streams: queue.streams,
            inputs: (0..dialled).map(|_| Input::default()).collect(),
            ready: Vec::new(),
            redials: (0..dialled).map(|key| (Time::ZERO, key)).collect(),
        })
    }

    /// Reads once from everything that has input. False if nothing had.
    pub fn receive(
        &mut self,
        now: Time,
        protocol: &mut dyn Protocol,
        book: &mut Book,
    ) -> Result<bool> {
        self.has_more = false;
        let (post, has_more) = (&mut self.post, &mut self.has_more);
        let mut is_busy = self.port.receive(now, &mut |burst| {
            *has_more |= burst.datagrams.len() == BURST;
            for it in burst.datagrams {
                let path = Path::Udp { socket: it.socket, remote: it.remote };
                // A datagram leaves no stream to be confused.
                let _ = protocol.read(&mut Turn { now, book, post }, path, it.payload);
            }
        });
        self.redial(now);
        self.streams.poll(Duration::ZERO, &mut self.ready);
        for event in std::mem::take(&mut self.ready) {
            is_busy = true;
            match event {
                Ready::Listener(listener) => self.accept(listener),
                Ready::Connection { key, .. } => match self.serve(now, key, protocol, book) {
                    Ok(false) => {}
                    Ok(true) if self.ready.contains(&event) => {}
                    Ok(true) => self.ready.push(event),
                    Err(why) => self.close(now, key, &why),
                },
            }
        }
        Ok(is_busy)
    }

    pub fn flush(&mut self, now: Time) {
        self.port.send(now, &mut self.post.outbox);
        while let Some(key) = self.post.dirty.pop() {
            if let Err(why) = self.write(key) {
                self.close(now, key, &why.into());
            }
        }
    }

    /// Until input comes, for at most `wait`.
    pub fn sleep(&mut self, wait: Duration) {
        if self.ready.is_empty() && self.post.outbox.is_empty() && !self.port.wake_on().is_empty() {
            self.streams.poll(wait, &mut self.ready);
        }
    }

    /// True if more may be waiting. A connection's end is only seen by a further read.
    fn serve(
        &mut self,
        now: Time,
        key: usize,
        protocol: &mut dyn Protocol,
        book: &mut Book,
    ) -> Result<bool> {
        match self.post.outputs[key].state {
            State::Closed => return Ok(false),
            State::Connecting => match self.streams.connected(key) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                local => {
                    let local = Some(local?);
                    self.post.outputs[key] =
                        Output { state: State::Open, local, ..Output::default() };
                    protocol.connected(key, &mut self.post);
                }
            },
            State::Open | State::Ready => self.write(key)?,
        }
        let Input { bytes, filled } = &mut self.inputs[key];
        bytes.resize(bytes.len().max(*filled + READ), 0);
        let count = match self.streams.read(key, &mut bytes[*filled..][..READ]) {
            Ok(0) => anyhow::bail!("it closed the connection"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            count => count?,
        };
        *filled += count;
        self.has_more |= count == READ;
        let turn = &mut Turn { now, book, post: &mut self.post };
        let used = protocol.read(turn, Path::Tcp(key), &bytes[..*filled])?;
        bytes.copy_within(used..*filled, 0);
        *filled -= used;
        Ok(true)
    }

    fn write(&mut self, key: usize) -> io::Result<()> {
        let Output { bytes, written, .. } = &mut self.post.outputs[key];
        if *written == bytes.len() {
            return Ok(());
        }
        let count = match self.streams.write(key, &bytes[*written..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            count => count?,
        };
        (*written, self.post.backlog) = (*written + count, self.post.backlog - count);
        if *written >= bytes.len() / 2 {
            bytes.drain(..std::mem::take(written));
        }
        Ok(())
    }

    fn accept(&mut self, listener: usize) {
        while let Ok((connection, ends)) = self.streams.accept(listener) {
            let (outputs, dialled) = (&mut self.post.outputs, self.post.dialled);
            let free = (dialled..outputs.len()).find(|&key| outputs[key].state == State::Closed);
            let key = free.unwrap_or(outputs.len());
            if key < dialled + MAX_ACCEPTED && self.streams.attach(key, connection).is_ok() {
                outputs.resize_with(outputs.len().max(key + 1), Output::default);
                self.inputs.resize_with(outputs.len(), Input::default);
                outputs[key] =
                    Output { state: State::Open, local: Some(ends.local), ..Output::default() };
                self.ready.push(Ready::Connection {
                    key,
                    readable: true,
                    writable: true,
                    hung_up: false,
                });
            }
        }
    }

    fn redial(&mut self, now: Time) {
        let Some(target) = self.post.target.filter(|_| !self.redials.is_empty()) else { return };
        for (_, key) in Vec::from_iter(self.redials.extract_if(.., |it| it.0 <= now)) {
            self.post.outputs[key].state = State::Connecting;
            if let Err(why) = self.streams.connect(key, Some(self.local.ip()), target.address) {
                self.close(now, key, &why.into());
            }
        }
    }

    /// What was waiting for an answer there is lost when its time is up.
    fn close(&mut self, now: Time, key: usize, why: &anyhow::Error) {
        let old = std::mem::take(&mut self.post.outputs[key]);
        self.post.backlog -= old.bytes.len() - old.written;
        self.inputs[key] = Input::default();
        self.streams.detach(key);
        if key < self.post.dialled {
            self.disconnections += u64::from(old.state == State::Ready);
            self.last_error = Some(format!("{why:#}"));
            self.redials.push((now + REDIAL_AFTER, key));
        }
    }
}

impl Post {
    pub fn is_connected(&self) -> bool {
        self.outputs[..self.dialled].iter().all(|it| it.state == State::Ready)
    }

    pub fn set_ready(&mut self, connection: usize) {
        self.outputs[connection].state = State::Ready;
    }

    /// The connections to the target that are up.
    pub fn connections(&self) -> Vec<usize> {
        (0..self.dialled).filter(|&key| self.outputs[key].state == State::Ready).collect()
    }

    pub fn is_dialled(&self, connection: usize) -> bool {
        connection < self.dialled
    }

    /// Our end of it.
    pub fn local(&self, path: Path) -> Endpoint {
        match path {
            Path::Udp { socket, .. } => {
                Endpoint { transport: Transport::Udp, address: self.sockets[socket] }
            }
            Path::Tcp(key) => {
                let accepted = self.outputs[key].local.filter(|_| key >= self.dialled);
                Endpoint {
                    transport: Transport::Tcp,
                    address: accepted.unwrap_or(self.listeners[0]),
                }
            }
        }
    }

    /// The next way to the target. None while every connection is down.
    #[inline]
    pub fn way_out(&mut self) -> Option<Path> {
        if self.dialled == 0 {
            return Some(Path::Udp { socket: 0, remote: self.target?.address });
        }
        (0..self.dialled).find_map(|_| {
            self.next = if self.next + 1 < self.dialled { self.next + 1 } else { 0 };
            (self.outputs[self.next].state == State::Ready).then_some(Path::Tcp(self.next))
        })
    }

    /// A message that has no room is dropped, which shows as a loss.
    #[inline]
    pub fn send(&mut self, path: Path, write: impl FnOnce(&mut Vec<u8>)) {
        match path {
            Path::Udp { socket, remote } => _ = self.outbox.push(socket, remote, write),
            Path::Tcp(key) if self.backlog < MAX_BACKLOG => {
                let Output { bytes, written, .. } = &mut self.outputs[key];
                let before = bytes.len();
                write(bytes);
                self.backlog += bytes.len() - before;
                // Else the socket is full, and will say when it has room.
                if before == *written {
                    self.dirty.push(key);
                }
            }
            Path::Tcp(_) => {}
        }
    }
}

/// With a port that is free for both UDP and TCP.
fn own_address(
    target: Endpoint,
    from: Option<SocketAddr>,
    machine: &Machine,
) -> Result<SocketAddr> {
    let from = match from {
        Some(from) => from,
        None => {
            ensure!(machine.dataplane.is_none(), "with --dataplane, give our address in --from");
            // Connecting sends nothing, and has the kernel choose the route.
            let socket =
                UdpSocket::bind(if target.address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
            socket
                .connect(target.address)
                .with_context(|| format!("no route to {}", target.address))?;
            SocketAddr::new(socket.local_addr()?.ip(), 0)
        }
    };
    ensure!(
        from.is_ipv4() == target.address.is_ipv4(),
        "--from and the target differ in their IP version"
    );
    if from.port() != 0 || machine.dataplane.is_some() {
        return Ok(SocketAddr::new(
            from.ip(),
            Some(from.port()).filter(|it| *it != 0).unwrap_or(BYPASS_PORT),
        ));
    }
    let free = || {
        let address = TcpListener::bind(from)?.local_addr()?;
        UdpSocket::bind(address).map(|_| address)
    };
    (0..8)
        .fold(free(), |found, _| found.or_else(|_| free()))
        .with_context(|| format!("cannot use {}", from.ip()))
}
