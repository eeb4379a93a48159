//! What the engines have asked of their links: to dial, write, close or move.

use std::io::ErrorKind;

use imsplane_hw::clock::Time;

use super::{Stage, Streams};
use crate::trace::api::Direction;
use crate::worker::handoff::MovingLink;
use crate::worker::links::{CONGESTED, OVERFLOWING, Wish};
use crate::worker::{Carrier, Closed, Engines, Output};

impl Streams {
    /// Carries out what the engines have asked for.
    pub fn send(&mut self, now: Time, engines: &mut Engines, out: &mut Output) {
        while let Some(slot) = out.links.dirty.pop() {
            let Some(link) = out.links.table.get_mut(slot) else { continue };
            link.is_dirty = false;
            if let Err(why) = self.serve(now, slot, out) {
                self.end(now, slot, why, engines, out);
            }
        }
        self.keep_to_budget(now, engines, out);
    }

    /// Brings one link in line with the engine's wish. An error ends the link.
    fn serve(&mut self, now: Time, slot: u32, out: &mut Output) -> Result<(), Closed> {
        let (key, link) = (slot as usize, &out.links.table[slot]);
        let (wish, ends, protocol) = (link.wish, link.ends, link.protocol);
        if self.sockets.get(key).is_none_or(|socket| socket.stage == Stage::New) {
            self.reset(now, slot, Stage::Connecting);
            let from = Some(ends.local.ip()).filter(|ip| !ip.is_unspecified());
            match &link.carrier {
                Carrier::Sctp(homes) => self.port.associate(key, &homes.local, &homes.remote)?,
                _ => self.port.connect(key, from, ends.remote)?,
            }
        }
        match wish {
            Wish::Keep => self.write(now, slot, out)?,
            Wish::Close => self.flush_and_finish(now, slot, out)?,
            Wish::Abort => return Err(Closed::Failed(ErrorKind::ConnectionAborted)),
            Wish::MoveTo(worker) => {
                let unread = std::mem::take(&mut self.sockets[key].unread);
                let (carrier, session) = (link.carrier.clone(), self.sockets[key].session.take());
                let moved = self.port.detach(key).is_some_and(|connection| {
                    let link = MovingLink { connection, protocol, ends, carrier, session, unread };
                    out.handoffs.send_link(worker, link)
                });
                self.counters.too_many_connections.add(u64::from(!moved));
                return Err(Closed::Failed(ErrorKind::ConnectionAborted));
            }
        }
        let link = &out.links.table[slot];
        if link.backlog() >= OVERFLOWING {
            return Err(Closed::NotReading);
        }
        if link.backlog() < CONGESTED || !link.throttled {
            self.queue_read(slot);
        }
        self.account(slot, out);
        Ok(())
    }

    fn flush_and_finish(&mut self, now: Time, slot: u32, out: &mut Output) -> Result<(), Closed> {
        let key = slot as usize;
        if self.sockets[key].stage == Stage::Open {
            (self.sockets[key].stage, self.sockets[key].read_at) = (Stage::Flushing, now);
        }
        self.write(now, slot, out)?;
        if self.sockets[key].stage != Stage::Flushing || out.links.table[slot].backlog() > 0 {
            return Ok(());
        }
        if let Some(session) = &mut self.sockets[key].session {
            session.finish();
            self.write(now, slot, out)?;
        }
        if !self.sockets[key].is_blocked {
            self.sockets[key].stage = Stage::AwaitingEnd;
            self.port.finish(key);
        }
        Ok(())
    }

    pub(super) fn write(&mut self, now: Time, slot: u32, out: &mut Output) -> Result<(), Closed> {
        let (link, socket) = (&mut out.links.table[slot], &mut self.sockets[slot as usize]);
        // Until it has connected, its own address is not known.
        if !matches!(socket.stage, Stage::Connecting | Stage::Handshaking) {
            let seen = std::mem::replace(&mut link.tapped, link.unsent.len());
            if out.tap.is_on() {
                let way = (link.protocol, &link.carrier, link.ends);
                out.tap.streamed(Direction::Out, way, &link.unsent[seen..]);
            }
        }
        let unsent = &link.unsent[link.sent..];
        let mut send = |bytes: &[u8]| self.port.write(slot as usize, bytes);
        let has_more = match (socket.stage, &mut socket.session) {
            _ if socket.is_blocked => return Ok(()),
            (Stage::Connecting | Stage::AwaitingEnd, _) => return Ok(()),
            (Stage::Handshaking, _) => {
                let handshake = socket.handshake.as_mut();
                let Some(session) = handshake.and_then(|it| it.session.as_mut()) else {
                    return Ok(());
                };
                session.write(&[], send)?;
                session.has_output()
            }
            (_, Some(session)) if unsent.is_empty() && !session.has_output() => return Ok(()),
            (_, Some(session)) => {
                link.sent += session.write(unsent, send)?;
                session.has_output()
            }
            (_, None) if unsent.is_empty() => return Ok(()),
            (_, None) => {
                match send(unsent) {
                    Ok(count) => link.sent += count,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    Err(error) => return Err(error.into()),
                }
                link.backlog() > 0
            }
        };
        (socket.is_blocked, socket.written_at) = (has_more, now);
        if link.sent >= link.backlog() {
            link.unsent.drain(..link.sent);
            link.tapped -= std::mem::take(&mut link.sent);
        }
        Ok(())
    }
}
