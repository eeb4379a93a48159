//! An SGSN's MAP side: M3UA on TCP, for any number of HSS front ends.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use anyhow::{Context, Result, bail};
use imsplane::internal::wire::map::CancelLocation;
use imsplane::internal::wire::map::m3ua::{self, Message, kind, tag};
use imsplane::internal::wire::map::sccp::{self, Unitdata};

use super::Mme;

pub struct MapSide {
    listener: TcpListener,
    /// Each with what has come of its next message.
    links: Vec<(TcpStream, Vec<u8>)>,
}

impl MapSide {
    pub fn listen(at: SocketAddr) -> Result<MapSide> {
        let listener = TcpListener::bind(at).with_context(|| format!("cannot listen on {at}"))?;
        listener.set_nonblocking(true)?;
        Ok(MapSide { listener, links: Vec::new() })
    }

    /// Forgets links that have failed.
    pub fn serve(&mut self, sgsn: &mut Mme) -> Result<()> {
        while let Ok((stream, _)) = self.listener.accept() {
            stream.set_nonblocking(true)?;
            self.links.push((stream, Vec::new()));
        }
        self.links.retain_mut(|(stream, input)| serve(stream, input, sgsn).is_ok());
        Ok(())
    }
}

fn serve(stream: &mut TcpStream, input: &mut Vec<u8>, sgsn: &mut Mme) -> Result<()> {
    if !stream.read_to_end(input).is_err_and(|it| it.kind() == ErrorKind::WouldBlock) {
        bail!("the link has ended");
    }
    let mut out = Vec::new();
    while let Some(message) = Message::first(input)? {
        let echo = |tag| [(tag, message.parameter(tag))];
        match message.kind() {
            kind::UP => m3ua::write(&mut out, kind::UP_ACK, &[]),
            kind::ACTIVE => m3ua::write(&mut out, kind::ACTIVE_ACK, &echo(tag::ROUTING_CONTEXT)),
            kind::BEAT => m3ua::write(&mut out, kind::BEAT_ACK, &echo(tag::HEARTBEAT_DATA)),
            _ => _ = cancel(message, sgsn, &mut out),
        }
        input.drain(..message.bytes().len());
    }
    Ok(stream.write_all(&out)?)
}

fn cancel(message: Message<'_>, sgsn: &mut Mme, out: &mut Vec<u8>) -> Option<()> {
    let (label, unitdata) = message.sccp()?;
    let Unitdata { called, calling, data, .. } = Unitdata::parse(unitdata)?;
    let request = CancelLocation::parse(data)?;
    sgsn.phones.cancel(request.imsi.parse().ok()?, request.reattach);
    let reply = sccp::unitdata(calling, called, &request.end())?;
    m3ua::write_data(out, message.parameter(tag::ROUTING_CONTEXT), label.reversed(), &reply);
    Some(())
}
