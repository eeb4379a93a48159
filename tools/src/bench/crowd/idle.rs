//! SIP connections that are only held open.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

use crate::rig::{PATIENCE, Process};

/// RFC 5626 3.5.1.
const PING: &[u8] = b"\r\n\r\n";
const PONG: [u8; 2] = *b"\r\n";
/// Well within a listener's backlog.
const AT_ONCE: usize = 100;
const FIRST_SOURCE: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 0);
/// Well within an address's ephemeral ports.
const FROM_ONE_SOURCE: usize = 1000;

pub struct IdleConnections {
    streams: Vec<TcpStream>,
    /// By how much the node's resident memory grew for each.
    pub bytes_each: u64,
}

impl IdleConnections {
    /// Returns once the node has answered on each, which shows that it has accepted them.
    pub fn open(count: usize, to: SocketAddr, node: &Process) -> Result<IdleConnections> {
        let (before, mut streams) = (node.resident()?, Vec::new());
        for first in (0..count).step_by(AT_ONCE) {
            for index in first..count.min(first + AT_ONCE) {
                streams.push(dial(index, to).with_context(|| format!("connection {index}"))?);
            }
            ping(&streams[first..]).context("the node did not take every connection")?;
        }
        let bytes_each = node.resident()?.saturating_sub(before) / count as u64;
        Ok(IdleConnections { streams, bytes_each })
    }

    pub fn check(&self) -> Result<()> {
        self.streams.chunks(AT_ONCE).try_for_each(ping).context("an idle connection was lost")
    }
}

fn dial(index: usize, to: SocketAddr) -> Result<TcpStream> {
    let from = Ipv4Addr::from_bits(FIRST_SOURCE.to_bits() + (index / FROM_ONE_SOURCE) as u32);
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    // A reset leaves nothing in TIME-WAIT to hold the ports that the next round needs.
    socket.set_linger(Some(Duration::ZERO))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.bind(&SocketAddr::from((from, 0)).into())?;
    socket.connect(&to.into())?;
    Ok(socket.into())
}

fn ping(streams: &[TcpStream]) -> Result<()> {
    streams.iter().try_for_each(|mut stream| stream.write_all(PING))?;
    for mut stream in streams {
        let mut answer = [0; PONG.len()];
        stream.read_exact(&mut answer)?;
        ensure!(answer == PONG, "a keep-alive got {:?}", answer.escape_ascii().to_string());
    }
    Ok(())
}
