//! Sending Diameter requests, and judging their answers.

use std::rc::Rc;

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{Header, Key, Message, application, avp, command};
use imsplane_hw::clock::Time;

use super::Identity;
use super::requests::{Body, GROUPS, KINDS};
use crate::load::template::digits;
use crate::traffic::arguments::{Diameter, Offer, Subscribers};
use crate::traffic::book::Serial;
use crate::traffic::engine::Turn;
use crate::traffic::mix::Cycle;
use crate::traffic::stencil::Stencil;
use crate::traffic::wire::Path;

const IDENTIFIERS: std::ops::Range<usize> = 12..20;
const MAX_ROWS: usize = 64;
const MAX_STENCILS: usize = 1 << 20;

pub struct Client {
    kinds: Vec<Kind>,
    /// With none, the kinds come in their own order.
    cycle: Option<Cycle>,
    rows: Vec<String>,
    /// By connection.
    identities: Vec<Rc<Identity>>,
    users: Subscribers,
    accepted: Vec<u32>,
    /// Tells this run's identifiers from an earlier one's.
    run: u32,
}

struct Kind {
    header: Header,
    row: usize,
    /// What a successful answer must have.
    payload: Option<Key>,
    /// By connection.
    stencils: Vec<Stencil>,
}

impl Client {
    pub fn new(options: &Diameter, offer: &Offer) -> Result<Client> {
        let (cycle, bodies) = match &offer.replay {
            Some(file) => (None, Body::captured(file)?),
            None => {
                let (cycle, names) = Cycle::parse(&options.mix, &KINDS, &GROUPS)?;
                (
                    Some(cycle),
                    names.iter().map(|it| Body::named(it, options, &offer.users)).collect(),
                )
            }
        };
        ensure!(
            bodies.len() * usize::from(offer.connections) <= MAX_STENCILS,
            "use fewer connections, or a smaller capture"
        );
        let (label, rest) =
            options.host.split_at(options.host.find('.').unwrap_or(options.host.len()));
        let identities =
            Vec::from_iter((1..=offer.connections).map(|number| match offer.connections {
                1 => Identity::new(&options.host, &options.realm),
                _ => Identity::new(&format!("{label}{number}{rest}"), &options.realm),
            }));
        let (run, host, mut rows) =
            (fastrand::u32(..), options.destination_host.as_deref(), Vec::new());
        let kinds = Vec::from_iter(bodies.iter().map(|body| {
            let name = if rows.len() < MAX_ROWS || rows.contains(&body.name()) {
                body.name()
            } else {
                "others".into()
            };
            let row = rows.iter().position(|it| *it == name).unwrap_or(rows.len());
            rows.extend((row == rows.len()).then_some(name));
            let stencils =
                identities.iter().map(|it| Stencil::new(body.whole(it, run, host))).collect();
            Kind {
                header: body.header,
                row,
                payload: payload(body.header).filter(|_| cycle.is_some()),
                stencils,
            }
        }));
        Ok(Client {
            kinds,
            cycle,
            rows,
            identities,
            users: offer.users.clone(),
            accepted: offer.accept.clone(),
            run,
        })
    }

    pub fn rows(&self) -> Vec<String> {
        self.rows.clone()
    }

    pub(super) fn identity(&self, connection: usize) -> &Rc<Identity> {
        &self.identities[connection]
    }

    pub(super) fn applications(&self) -> impl Iterator<Item = u32> {
        self.kinds.iter().map(|it| it.header.application)
    }

    #[inline]
    pub(super) fn start(&self, turn: &mut Turn<'_>, due: Time) {
        let serial = turn.book.next_serial();
        let kind = self.kind(serial);
        turn.book.open(turn.now, due, kind.row);
        if let Some(path @ Path::Tcp(connection)) = turn.post.way_out() {
            let (user, [hop, end]) = (digits(self.users.drawn(serial)), self.identifiers(serial));
            turn.post.send(path, |out| {
                let request = kind.stencils[connection].write(&[digits(serial), user, user], out);
                request[IDENTIFIERS]
                    .copy_from_slice(&(u64::from(hop) << 32 | u64::from(end)).to_be_bytes());
            });
        }
    }

    #[inline]
    pub(super) fn judge(&self, Turn { now, book, .. }: &mut Turn<'_>, answer: Message<'_>) {
        let age = (book.next_serial() as u32).wrapping_sub(answer.header().hop_by_hop);
        let serial = book.next_serial().checked_sub(age.into());
        let Some(serial) = serial.filter(|&it| book.waiting(it).is_some()) else {
            return book.note_extra(serial);
        };
        match self.check(serial, answer) {
            Ok(code) if code / 1000 == 2 || self.accepted.contains(&code) => {
                book.succeed(*now, serial, true)
            }
            Ok(code) => book.refuse(serial, code),
            Err(why) => book.condemn(serial, why, answer.bytes()),
        }
    }

    /// Returns its result, of either kind.
    #[inline]
    fn check(&self, serial: Serial, answer: Message<'_>) -> Result<u32, &'static str> {
        let (kind, header) = (self.kind(serial), answer.header());
        let (mut code, mut session, mut has_origin, mut has_payload) =
            (None, None, false, kind.payload.is_none());
        for avp in answer.avps() {
            let avp = avp.map_err(|_| "an AVP is malformed")?;
            match avp.key {
                avp::SESSION_ID => session = Some(avp.data()),
                avp::ORIGIN_HOST => has_origin = true,
                avp::RESULT_CODE => code = avp.as_u32(),
                avp::EXPERIMENTAL_RESULT => {
                    code = avp
                        .members()
                        .first(avp::EXPERIMENTAL_RESULT_CODE)
                        .and_then(|it| it.as_u32());
                }
                key => has_payload |= Some(key) == kind.payload,
            }
        }
        let code = code.ok_or("it has no result")?;
        let is_success = code / 1000 == 2;
        if (header.command, header.application) != (kind.header.command, kind.header.application) {
            Err("it is of another command")
        } else if header.end_to_end != self.identifiers(serial)[1] {
            Err("it has another End-to-End id")
        } else if session.map_or(is_success, |it| !it.ends_with(&digits(serial))) {
            Err("it does not have the request's Session-Id")
        } else if !has_origin {
            Err("it has no Origin-Host")
        } else if is_success && !has_payload {
            Err("it reports success, and lacks what was asked for")
        } else {
            Ok(code)
        }
    }

    #[inline]
    fn kind(&self, serial: Serial) -> &Kind {
        let in_order = || (serial % self.kinds.len() as u64) as usize;
        &self.kinds[self.cycle.as_ref().map_or_else(in_order, |it| it.kind_of(serial))]
    }

    #[inline]
    fn identifiers(&self, serial: Serial) -> [u32; 2] {
        [serial as u32, (serial as u32).wrapping_add(self.run)]
    }
}

fn payload(request: Header) -> Option<Key> {
    Some(match (request.application, request.command) {
        (application::CX, command::MULTIMEDIA_AUTH) => avp::SIP_AUTH_DATA_ITEM,
        (application::CX, command::SERVER_ASSIGNMENT) => avp::USER_DATA,
        (application::S6A, command::AUTHENTICATION_INFORMATION) => avp::AUTHENTICATION_INFO,
        (application::S6A, command::UPDATE_LOCATION) => avp::SUBSCRIPTION_DATA,
        (application::SH, command::USER_DATA) => avp::SH_USER_DATA,
        _ => return None,
    })
}
