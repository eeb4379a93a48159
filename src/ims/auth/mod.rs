//! How a user proves who they are: SIP Digest, and IMS AKA on top of it (RFC 3310).

pub mod digest;
pub mod milenage;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use milenage::{Auts, Block};

/// The `algorithm` of an AKA challenge. Its password is the raw bytes of RES.
pub const AKA_ALGORITHM: &str = "AKAv1-MD5";

pub fn encode_nonce(rand: &Block, autn: &Block) -> String {
    STANDARD.encode([*rand, *autn].as_flattened())
}

/// RAND and AUTN. A server may put bytes of its own after them.
pub fn decode_nonce(nonce: &[u8]) -> Option<(Block, Block)> {
    let bytes = STANDARD.decode(nonce).ok()?;
    let (rand, rest) = bytes.split_first_chunk()?;
    Some((*rand, *rest.first_chunk()?))
}

pub fn encode_auts(auts: &Auts) -> String {
    STANDARD.encode(auts)
}

pub fn decode_auts(auts: &[u8]) -> Option<Auts> {
    STANDARD.decode(auts).ok()?.try_into().ok()
}

#[cfg(test)]
mod tests;
