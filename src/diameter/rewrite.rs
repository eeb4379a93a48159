//! Writing a relayed message. Each is appended to a buffer, with the order of its AVPs kept.

use super::directory::{Directory, Instance, Pool};
use super::fields::Request;
use super::hiding;
use crate::wire::diameter::{Avp, BadAvp, Builder, Catalogue, HEADER_LEN, Header, Message, avp};

/// The Load-Type that concerns one hop only (RFC 8583 6.2).
const PEER_LOAD: u32 = 1;

/// What a request loses and gains on its way.
pub struct Passage<'a> {
    pub header: Header,
    /// The whole AVP that takes the place of Destination-Host, or nothing to keep that.
    pub destination_host: Option<&'a [u8]>,
    /// The whole AVP that names the sender (RFC 6733 6.1.9).
    pub route_record: &'a [u8],
    /// The whole AVP, if this node reacts to overload reports in the sender's place.
    pub overload_features: Option<&'a [u8]>,
    /// The sender, if its name must not be seen.
    pub hidden: Option<&'a Instance>,
    /// The receiver, if the Session-Id is one of its own from which we took its name.
    pub session_owner: Option<&'a Instance>,
}

/// Copies a request with another Destination-Host, which is all that most need.
#[inline(always)]
pub fn splice<'a>(
    out: &'a mut Vec<u8>,
    header: Header,
    request: &Request<'_>,
    destination_host: &[u8],
) -> Builder<'a> {
    let (bytes, replaced) = (request.message.bytes(), &request.destination_span);
    let out = Builder::new(out, header).raw(&bytes[HEADER_LEN..replaced.start]);
    out.raw(destination_host).raw(&bytes[replaced.end..])
}

pub fn request(
    out: &mut Vec<u8>,
    request: &Request<'_>,
    passage: &Passage<'_>,
    directory: &Directory,
) {
    let is_splice = passage.hidden.is_none()
        && passage.session_owner.is_none()
        && !(request.has_overload_features && passage.overload_features.is_some());
    let out = if is_splice {
        let own = &request.message.bytes()[request.destination_span.clone()];
        splice(out, passage.header, request, passage.destination_host.unwrap_or(own))
    } else {
        copy_each(Builder::new(out, passage.header), request, passage, directory)
    };
    out.raw(passage.overload_features.unwrap_or_default()).raw(passage.route_record).finish();
}

fn copy_each<'a>(
    out: Builder<'a>,
    request: &Request<'_>,
    passage: &Passage<'_>,
    directory: &Directory,
) -> Builder<'a> {
    let copy = |out: Builder<'a>, avp: Avp<'_>| match avp.key {
        avp::DESTINATION_HOST => out.raw(passage.destination_host.unwrap_or(avp.bytes())),
        avp::OC_SUPPORTED_FEATURES if passage.overload_features.is_some() => out,
        avp::SESSION_ID if let Some(owner) = passage.session_owner => {
            hiding::restore_session(out, avp, directory, owner)
        }
        _ if let Some(sender) = passage.hidden => {
            hiding::copy_of_request(out, avp, request, directory, sender)
        }
        _ => out.raw(avp.bytes()),
    };
    let out = request.message.avps().flatten().fold(out, copy);
    let added = passage.destination_host.filter(|_| request.destination_host.is_none());
    out.raw(added.unwrap_or_default())
}

/// What an AVP of an answer is to the relay.
#[derive(Clone, Copy)]
enum Role {
    Other,
    /// The requester's own.
    Echo,
    ResultCode,
    ExperimentalResult,
    OriginHost,
    /// It is about a node, whatever it holds.
    Topology,
    Overload,
    Load,
}

static ROLES: Catalogue<Role> = Catalogue::new(
    Role::Other,
    &[
        (avp::SESSION_ID, Role::Echo),
        (avp::PROXY_INFO, Role::Echo),
        (avp::RESULT_CODE, Role::ResultCode),
        (avp::EXPERIMENTAL_RESULT, Role::ExperimentalResult),
        (avp::ORIGIN_HOST, Role::OriginHost),
        (avp::ORIGIN_STATE_ID, Role::Topology),
        (avp::ROUTE_RECORD, Role::Topology),
        (avp::ERROR_REPORTING_HOST, Role::Topology),
        (avp::OC_SUPPORTED_FEATURES, Role::Overload),
        (avp::OC_OLR, Role::Overload),
        (avp::LOAD, Role::Load),
    ],
);

/// What the relay must know of an answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    pub code: Option<u32>,
    pub experimental_code: Option<u32>,
    /// Of overload or of load.
    pub has_reports: bool,
}

/// From an instance of `pool`, or else from a client. After an error, `out` holds part of a message.
#[inline]
pub fn answer(
    out: &mut Vec<u8>,
    header: Header,
    answer: Message<'_>,
    directory: &Directory,
    pool: Option<&Pool>,
) -> Result<Seen, BadAvp> {
    let (bytes, mut copied, mut seen) = (answer.bytes(), HEADER_LEN, Seen::default());
    let hidden = pool.filter(|pool| pool.is_hidden);
    let mut out = Builder::new(out, header);
    for avp in answer.avps() {
        let avp = avp?;
        let before = || &bytes[copied..avp.span().start];
        out = match (ROLES.get(avp.key), hidden) {
            (Role::Other, Some(_)) if directory.masks.may_change(avp) => {
                directory.masks.copy(out.raw(before()), avp)
            }
            (Role::ResultCode, _) => {
                seen.code = avp.as_u32();
                continue;
            }
            (Role::ExperimentalResult, _) => {
                let code = avp.members().first(avp::EXPERIMENTAL_RESULT_CODE);
                seen.experimental_code = code.and_then(Avp::as_u32);
                if hidden.is_none() || !directory.masks.may_change(avp) {
                    continue;
                }
                directory.masks.copy(out.raw(before()), avp)
            }
            (Role::OriginHost, Some(pool)) => out.raw(before()).raw(&pool.origin_host),
            (Role::Overload, _) if pool.is_some_and(|pool| pool.reacts_to_overload) => {
                seen.has_reports |= avp.key == avp::OC_OLR;
                out.raw(before())
            }
            (Role::Overload, Some(_)) => directory.masks.copy(out.raw(before()), avp),
            // One instance's load is not that of its pool.
            (Role::Load, _) => {
                seen.has_reports = true;
                let kind = avp.members().first(avp::LOAD_TYPE).and_then(Avp::as_u32);
                if hidden.is_none() && kind != Some(PEER_LOAD) {
                    continue;
                }
                out.raw(before())
            }
            (Role::Topology, Some(pool)) => hiding::copy(out.raw(before()), avp, directory, pool),
            _ => continue,
        };
        copied = avp.span().end;
    }
    out.raw(&bytes[copied..]).finish();
    Ok(seen)
}

/// Gives the requester back its Session-Id and Proxy-Info as it wrote them.
pub fn restore_echoes(out: &mut Vec<u8>, answer: Message<'_>, request: Message<'_>) {
    let mut sessions = request.avps().every(avp::SESSION_ID);
    let mut proxy_info = request.avps().every(avp::PROXY_INFO);
    let copy = |out, avp: Avp<'_>| {
        let original = match avp.key {
            avp::SESSION_ID => sessions.next(),
            avp::PROXY_INFO => proxy_info.next(),
            _ => None,
        };
        Builder::raw(out, original.unwrap_or(avp).bytes())
    };
    answer.avps().flatten().fold(Builder::new(out, answer.header()), copy).finish();
}
