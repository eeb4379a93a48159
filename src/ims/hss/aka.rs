//! Authentication vectors, each with a sequence number that is never used again (TS 33.102 6.3).

use sha2::{Digest, Sha256};

use super::gate::Counters;
use crate::control::node::Boot;
use crate::ims::auth::milenage::{Block, MAX_SQN, Milenage, Vector};
use crate::store::Aka;

/// For one request.
const MOST_VECTORS: u32 = 5;
const IND_BITS: u32 = 5;

/// A SIM keeps the highest SEQ for each IND, so vectors that one of these holds in stock stay good
/// while another uses later ones (annex C.3.4).
#[derive(Clone, Copy)]
pub enum Domain {
    Eps = 0,
    Ims = 1,
    Umts = 2,
}

/// RANDs that nobody can foresee without the node's secret, and that a simulation can repeat.
pub struct Dice {
    secret: [u8; 16],
    throws: u64,
}

impl Dice {
    pub fn new(boot: &Boot) -> Dice {
        Dice { secret: boot.secret, throws: 0 }
    }

    fn throw(&mut self) -> Block {
        self.throws += 1;
        let hash = Sha256::new().chain_update(b"RAND").chain_update(self.secret);
        let hash = hash.chain_update(self.throws.to_be_bytes()).finalize();
        std::array::from_fn(|at| hash[at])
    }
}

pub struct Order<'a> {
    pub domain: Domain,
    pub count: Option<u32>,
    /// RAND and AUTS, from a SIM that has refused a sequence number.
    pub resynchronisation: Option<&'a [u8]>,
}

/// Moves `sqn` past them. None, and no change, if AUTS is false or the numbers are used up.
pub fn vectors(
    keys: &Aka,
    sqn: &mut u64,
    order: Order<'_>,
    dice: &mut Dice,
    counters: &Counters,
) -> Option<Vec<Vector>> {
    let (milenage, mut last) = (Milenage::new(&keys.k, &keys.opc), *sqn);
    if let Some(proof) = order.resynchronisation {
        let (rand, auts) = proof.split_first_chunk()?;
        // Never back, or a replayed AUTS would have numbers used twice.
        last = last.max(milenage.check_auts(rand, auts.try_into().ok()?)?);
        counters.resynchronisations.bump();
    }
    let mut amf = keys.amf;
    if let Domain::Eps = order.domain {
        // The separation bit (TS 33.401 6.1.2).
        amf[0] |= 0x80;
    }
    let mut vectors = Vec::new();
    for _ in 0..order.count.unwrap_or(1).clamp(1, MOST_VECTORS) {
        last = Some(((last >> IND_BITS) + 1) << IND_BITS | order.domain as u64)
            .filter(|&next| next <= MAX_SQN)?;
        vectors.push(milenage.vector(&dice.throw(), last, amf));
    }
    *sqn = last;
    counters.vectors.add(vectors.len() as u64);
    Some(vectors)
}
