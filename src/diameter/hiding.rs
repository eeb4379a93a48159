//! Topology hiding: what an instance says comes out as if its pool were one host.
//!
//! AVPs that name a node are changed whatever name they hold, since an instance may have nodes
//! behind it. In any other AVP, [`masking`](super::masking) looks for the names that we know.

use super::directory::{Directory, Instance, Pool, is_same};
use super::fields::Request;
use super::identity::strip;
use crate::nexthop::stable_hash;
use crate::wire::diameter::{Avp, Builder, avp};

pub fn copy<'a>(out: Builder<'a>, avp: Avp<'_>, directory: &Directory, pool: &Pool) -> Builder<'a> {
    match avp.key {
        // It differs between instances, and each change would look like a restart (RFC 6733 8.16).
        avp::ORIGIN_STATE_ID => out,
        avp::ROUTE_RECORD | avp::LOAD => out,
        avp::ORIGIN_HOST | avp::ERROR_REPORTING_HOST | avp::PROXY_HOST => {
            out.flagged(avp.key, avp.flags, |out| out.raw(pool.host.as_bytes()))
        }
        _ => directory.masks.copy(out, avp),
    }
}

/// Session-Id and Proxy-Info are put back in the answer.
pub fn copy_of_request<'a>(
    out: Builder<'a>,
    avp: Avp<'_>,
    request: &Request<'_>,
    directory: &Directory,
    sender: &Instance,
) -> Builder<'a> {
    let (pool, masks) = (&directory.pools[sender.pool], &directory.masks);
    match avp.key {
        avp::SESSION_ID if masks.names_in(avp.data()).next().is_some() => {
            out.flagged(avp.key, avp.flags, |out| {
                masks.copy_text(out, avp.data()).raw(&sender.session_tag)
            })
        }
        // A session of a node behind the instance (RFC 6733 8.8).
        avp::SESSION_ID
            if let Some(rest @ [b';', ..]) = strip(avp.data(), request.origin_host)
                && !is_same(&pool.host, request.origin_host) =>
        {
            let tag = stable_hash(request.origin_host) as u32;
            out.flagged(avp.key, avp.flags, |out| {
                let out = out.raw(pool.host.as_bytes()).raw(rest).raw(b";");
                out.raw(itoa::Buffer::new().format(tag).as_bytes())
            })
        }
        avp::PROXY_INFO => out.flagged(avp.key, avp.flags, |out| {
            avp.members().flatten().fold(out, |out, member| copy(out, member, directory, pool))
        }),
        _ => copy(out, avp, directory, pool),
    }
}

/// The instance that began this session, if it is one from which we took an instance's name.
#[inline]
pub fn owner_of<'a>(session: &[u8], directory: &'a Directory, pool: usize) -> Option<&'a Instance> {
    let host = directory.pools[pool].host.as_bytes();
    // Nearly every session is a client's, and the first test says so.
    if session.get(host.len()) != Some(&b';') || !session.starts_with(host) {
        return None;
    }
    directory.instances_of(pool).find(|it| session.ends_with(&it.session_tag))
}

/// Of a session whose [`owner_of`] is `owner`.
pub fn restore_session<'a>(
    out: Builder<'a>,
    session: Avp<'_>,
    directory: &Directory,
    owner: &Instance,
) -> Builder<'a> {
    let rest = session.data().strip_prefix(directory.pools[owner.pool].host.as_bytes());
    match rest.and_then(|rest| rest.strip_suffix(&owner.session_tag[..])) {
        Some(middle) => out
            .flagged(session.key, session.flags, |out| out.raw(owner.host.as_bytes()).raw(middle)),
        None => out.raw(session.bytes()),
    }
}
