//! Transaction keys, branches, tags and route tokens. Each is a hash under the node's secret, so
//! a peer can neither forge one nor make two collide.

use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::flow::{Flow, Packed};
use crate::control::config::Config;
use crate::control::config::sip::Sip;
use crate::wire::sip::{MAGIC_COOKIE, Message, Method, Name, Request};

/// Names a server transaction. An INVITE shares it with its CANCEL and with the ACK of a rejection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key([u8; 12]);

/// What our `branch` parameter says, so that a response finds its way with no search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BranchId {
    pub key: Key,
    pub owner: u8,
    pub number: u8,
}

/// The instance that a probe went to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probed {
    pub pool: u8,
    pub member: u8,
}

/// Keeps the hashes of different things apart.
#[derive(Clone, Copy)]
enum Purpose {
    Transaction,
    Probe,
    Loop,
    Token,
}

const TAG_PREFIX: &[u8] = b"proxy.";
const TAG: usize = TAG_PREFIX.len() + 16;
const SIGNATURE: usize = 8;
const PROBE_MARK: usize = 6;

#[derive(Clone)]
pub struct Ids {
    hasher: SipHasher13,
    /// Signs tokens.
    signer: SipHasher13,
    probe_mark: [u8; PROBE_MARK],
}

impl Key {
    /// Spread evenly, whatever the traffic.
    #[inline]
    pub fn bucket(self) -> usize {
        u32::from_le_bytes(front(self.0)) as usize
    }

    /// The To tag of our own responses.
    pub fn tag(self) -> [u8; TAG] {
        let mut tag = [0; TAG];
        let (prefix, digits) = tag.split_at_mut(TAG_PREFIX.len());
        prefix.copy_from_slice(TAG_PREFIX);
        to_hex(&self.0[4..], digits);
        tag
    }
}

/// Tells the ACK of our own rejection, with no state kept.
#[inline]
pub fn is_own_tag(tag: &[u8]) -> bool {
    tag.len() == TAG && tag.starts_with(TAG_PREFIX)
}

impl BranchId {
    /// Numbers from here on belong to no transaction.
    pub const ACK: u8 = 0xfe;
    const PROBE: u8 = 0xff;
    const BYTES: usize = size_of::<Key>() + 2;
    pub const LEN: usize = MAGIC_COOKIE.len() + 2 * Self::BYTES;

    /// In hexadecimal, but with all the high digits before the low ones, which suits a vector.
    #[inline(always)]
    pub fn text(self) -> [u8; Self::LEN] {
        let mut bytes = [0; 16];
        bytes[..size_of::<Key>()].copy_from_slice(&self.key.0);
        bytes[size_of::<Key>()..Self::BYTES].copy_from_slice(&[self.owner, self.number]);
        let mut text = [0; Self::LEN];
        let (cookie, digits) = text.split_at_mut(MAGIC_COOKIE.len());
        cookie.copy_from_slice(MAGIC_COOKIE);
        let (high, low) = digits.split_at_mut(Self::BYTES);
        high.copy_from_slice(&bytes.map(|byte| digit(byte >> 4))[..Self::BYTES]);
        low.copy_from_slice(&bytes.map(|byte| digit(byte & 15))[..Self::BYTES]);
        text
    }

    #[inline(always)]
    pub fn parse(text: &[u8]) -> Option<BranchId> {
        let text: &[u8; Self::LEN] = text.try_into().ok()?;
        let high = text[..Self::LEN - Self::BYTES].last_chunk::<16>()?;
        let low = text.last_chunk::<16>()?;
        let mut bytes = [0; 16];
        for (byte, (&high, &low)) in bytes.iter_mut().zip(high.iter().zip(low)) {
            *byte = nibble(high) << 4 | nibble(low);
        }
        let [_, _, key @ .., owner, number] = bytes;
        // Other characters give some other key, which names no transaction.
        Some(BranchId { key: Key(key), owner, number })
    }

    /// Finds ours in the start of a request that we sent, as an ICMP error quotes it.
    pub fn find_in(quote: &[u8]) -> Option<BranchId> {
        let vias = &quote[memchr::memchr(b'\n', quote)?..];
        BranchId::parse(vias[memchr::memmem::find(vias, MAGIC_COOKIE)?..].get(..Self::LEN)?)
    }
}

impl Ids {
    pub fn new(secret: &[u8; 16]) -> Ids {
        let hasher = SipHasher13::new_with_key(secret);
        Ids { hasher, signer: hasher, probe_mark: front(hash(hasher, Purpose::Probe, 0, [])) }
    }

    /// A CSCF's tokens outlive a restart, unless the listeners or workers that they name have changed.
    pub fn lasting(self, node: &Config, proxy: &Sip) -> Ids {
        let Some(secret) = node.lasting_secret.filter(|_| proxy.service.is_role()) else {
            return self;
        };
        let listeners = String::from_iter(proxy.listen.iter().map(|at| format!("{} ", **at)));
        let workers = node.dataplane.workers() as u64;
        let key = hash(
            SipHasher13::new_with_key(&secret.0),
            Purpose::Token,
            workers,
            [listeners.as_bytes()],
        );
        Ids { signer: SipHasher13::new_with_key(&key), ..self }
    }

    /// RFC 3261 17.2.3. The hash of the Call-ID and the CSeq are there for senders that reuse a branch.
    #[inline(always)]
    pub fn key(&self, request: &Request<'_>, call: u64) -> Key {
        let Request { via, cseq, .. } = request;
        let method = match request.method {
            Method::Invite | Method::Ack | Method::Cancel => &[],
            _ => request.method_name,
        };
        let numbers = u64::from(*cseq) << 16 | u64::from(via.sent_by.port_or_default());
        let digest = match via.branch.strip_prefix(MAGIC_COOKIE) {
            // The quick digest needs no key. To collide with another's, a peer must know that
            // branch and Call-ID, and could as well send the same ones.
            Some(unique @ [_, ..]) => {
                let sender = xxh3_64_with_seed(via.sent_by.host, call ^ numbers);
                let words = [xxh3_64_with_seed(unique, call), xxh3_64_with_seed(method, sender)];
                self.hasher.hash(words.map(u64::to_le_bytes).as_flattened()).as_bytes()
            }
            _ => {
                let (uri, caller_tag) = (request.uri.text, request.caller_tag());
                let fields = [via.text, uri, caller_tag, request.call_id, method];
                hash(self.hasher, Purpose::Transaction, numbers, fields)
            }
        };
        Key(front(digest))
    }

    /// For a request too broken to have a key of its own.
    pub fn key_of_malformed(&self, message: &Message<'_>) -> Key {
        let fields =
            [Name::Via, Name::CallId].map(|it| message.first_value(it).unwrap_or_default());
        Key(front(hash(self.hasher, Purpose::Transaction, 0, fields)))
    }

    pub fn probe(&self, owner: u8, to: Probed, serial: u32) -> BranchId {
        let mut key = [0; _];
        key[..PROBE_MARK].copy_from_slice(&self.probe_mark);
        let [a, b, c, d] = serial.to_be_bytes();
        key[PROBE_MARK..].copy_from_slice(&[to.pool, to.member, a, b, c, d]);
        BranchId { key: Key(key), owner, number: BranchId::PROBE }
    }

    #[inline]
    pub fn probed(&self, id: BranchId) -> Option<Probed> {
        let is_probe = id.number == BranchId::PROBE && id.key.0.starts_with(&self.probe_mark);
        is_probe.then(|| Probed { pool: id.key.0[PROBE_MARK], member: id.key.0[PROBE_MARK + 1] })
    }

    /// The same if the request comes back with nothing changed that routing reads (RFC 5393 4.2).
    pub fn loop_mark(&self, request: &Request<'_>) -> [u8; 16] {
        let route = request.message.first_value(Name::Route).unwrap_or_default();
        let fields = [request.uri.text, route, request.call_id];
        let mut mark = [0; 16];
        to_hex(&hash(self.hasher, Purpose::Loop, request.cseq.into(), fields)[..8], &mut mark);
        mark
    }

    /// Writes, for our Record-Route, who our two neighbours are in the dialog that starts here.
    pub fn write_token(&self, out: &mut Vec<u8>, request: &Request<'_>, flows: [&Flow; 2]) {
        let mut token = Packed::new();
        flows.iter().for_each(|flow| flow.pack(&mut token));
        let signature = self.sign(&token, request.call_id, request.caller_tag());
        token.extend_from_slice(&signature);
        let start = out.len();
        out.resize(start + 2 * token.len(), 0);
        to_hex(&token, &mut out[start..]);
    }

    /// The neighbour that a request within the token's dialog is heading for.
    pub fn read_token(&self, text: &[u8], request: &Request<'_>) -> Option<Flow> {
        let mut token = [0; 64];
        let token = token.get_mut(..text.len() / 2)?;
        from_hex(text, token);
        let (flows, signature) = token.split_last_chunk::<SIGNATURE>()?;
        let (caller, rest) = Flow::unpack(flows)?;
        let (callee, _) = Flow::unpack(rest)?;
        let began_it = |tag| self.sign(flows, request.call_id, tag) == *signature;
        if began_it(request.caller_tag()) {
            return Some(callee);
        }
        began_it(request.to_tag?).then_some(caller)
    }

    fn sign(&self, flows: &[u8], call_id: &[u8], caller_tag: &[u8]) -> [u8; SIGNATURE] {
        front(hash(self.signer, Purpose::Token, 0, [flows, call_id, caller_tag]))
    }
}

/// `numbers` has 56 bits. The lengths of all but the last field keep the fields apart.
#[inline(always)]
fn hash<const N: usize>(
    mut hasher: SipHasher13,
    purpose: Purpose,
    numbers: u64,
    fields: [&[u8]; N],
) -> [u8; 16] {
    hasher.write_u64(numbers << 8 | purpose as u64);
    hasher.write_u64(fields.iter().rev().skip(1).fold(0, |all, it| all << 16 | it.len() as u64));
    fields.iter().for_each(|field| hasher.write(field));
    hasher.finish128().as_bytes()
}

#[inline(always)]
fn front<const N: usize, const M: usize>(bytes: [u8; M]) -> [u8; N] {
    std::array::from_fn(|at| bytes[at])
}

#[inline(always)]
fn digit(nibble: u8) -> u8 {
    nibble + if nibble < 10 { b'0' } else { b'a' - 10 }
}

#[inline(always)]
fn nibble(digit: u8) -> u8 {
    (digit & 15) + if digit > b'9' { 9 } else { 0 }
}

#[inline(always)]
fn to_hex(bytes: &[u8], digits: &mut [u8]) {
    for (byte, pair) in bytes.iter().zip(digits.as_chunks_mut().0) {
        *pair = [byte >> 4, byte & 15].map(digit);
    }
}

/// Other characters give some other bytes, which then fail their signature.
#[inline(always)]
fn from_hex(digits: &[u8], bytes: &mut [u8]) {
    for (byte, &[high, low]) in bytes.iter_mut().zip(digits.as_chunks().0) {
        *byte = nibble(high) << 4 | nibble(low);
    }
}
