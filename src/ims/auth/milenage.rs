//! Milenage (TS 35.206), for both the network and the SIM (TS 33.102 6.3).

use std::fmt;

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use subtle::ConstantTimeEq;

pub type Block = [u8; 16];
pub type Amf = [u8; 2];
/// The SIM's sequence number, concealed, and MAC-S.
pub type Auts = [u8; 14];

/// A sequence number has 48 bits. Any above them are ignored.
pub const MAX_SQN: u64 = (1 << 48) - 1;
/// TS 33.102 6.3.3.
const RESYNCHRONISATION_AMF: Amf = [0; 2];

/// One subscriber's keys, expanded. It is large: store K and OPc, and make this when needed.
pub struct Milenage {
    cipher: Aes128,
    opc: u128,
}

#[derive(Clone)]
pub struct Vector {
    pub rand: Block,
    pub autn: Block,
    pub xres: [u8; 8],
    pub ck: Block,
    pub ik: Block,
    pub ak: [u8; 6],
}

/// What a SIM makes of a challenge.
pub enum Verdict {
    Accepted {
        sqn: u64,
        res: [u8; 8],
        ck: Block,
        ik: Block,
    },
    /// The network has the key, but its sequence number is not new.
    OutOfSequence(Auts),
    /// The sender does not have the key.
    Forged,
}

pub fn opc_from_op(k: &Block, op: &Block) -> Block {
    let op = u128::from_be_bytes(*op);
    (Milenage::new(k, &[0; 16]).encrypt(op) ^ op).to_be_bytes()
}

impl Milenage {
    pub fn new(k: &Block, opc: &Block) -> Milenage {
        Milenage { cipher: Aes128::new(k.into()), opc: u128::from_be_bytes(*opc) }
    }

    pub fn vector(&self, rand: &Block, sqn: u64, amf: Amf) -> Vector {
        let temp = self.temp(rand);
        let out2 = self.out2(temp);
        let ak = top_48(out2);
        let mac_a = self.out1(temp, sqn, amf) >> 64;
        Vector {
            rand: *rand,
            autn: (u128::from(sqn_and_amf(sqn ^ ak, amf)) << 64 | mac_a).to_be_bytes(),
            xres: (out2 as u64).to_be_bytes(),
            ck: self.out(temp, 32, 2).to_be_bytes(),
            ik: self.out(temp, 64, 4).to_be_bytes(),
            ak: six_bytes(ak),
        }
    }

    /// The SIM's sequence number, if `auts` is its answer to `rand`.
    pub fn check_auts(&self, rand: &Block, auts: &Auts) -> Option<u64> {
        let sqn = first_48(auts) ^ self.resynchronisation_key(self.temp(rand));
        bool::from(self.auts(rand, sqn).ct_eq(auts)).then_some(sqn)
    }

    pub fn auts(&self, rand: &Block, sqn: u64) -> Auts {
        let temp = self.temp(rand);
        let mac_s = self.out1(temp, sqn, RESYNCHRONISATION_AMF) as u64;
        let mut auts = [0; 14];
        auts[..6].copy_from_slice(&six_bytes(sqn ^ self.resynchronisation_key(temp)));
        auts[6..].copy_from_slice(&mac_s.to_be_bytes());
        auts
    }

    /// As a SIM that has accepted no sequence number above `highest`.
    pub fn answer(&self, rand: &Block, autn: &Block, highest: u64) -> Verdict {
        let sqn = first_48(autn) ^ top_48(self.out2(self.temp(rand)));
        let expected = self.vector(rand, sqn, [autn[6], autn[7]]);
        if !bool::from(expected.autn.ct_eq(autn)) {
            Verdict::Forged
        } else if sqn <= highest {
            Verdict::OutOfSequence(self.auts(rand, highest))
        } else {
            Verdict::Accepted { sqn, res: expected.xres, ck: expected.ck, ik: expected.ik }
        }
    }

    fn encrypt(&self, input: u128) -> u128 {
        let mut block = input.to_be_bytes().into();
        self.cipher.encrypt_block(&mut block);
        u128::from_be_bytes(block.into())
    }

    fn temp(&self, rand: &Block) -> u128 {
        self.encrypt(u128::from_be_bytes(*rand) ^ self.opc)
    }

    /// f1, then f1*.
    fn out1(&self, temp: u128, sqn: u64, amf: Amf) -> u128 {
        let half = u128::from(sqn_and_amf(sqn, amf));
        self.encrypt(temp ^ ((half << 64 | half) ^ self.opc).rotate_left(64)) ^ self.opc
    }

    /// f5 at the top, and f2 in the lower half.
    fn out2(&self, temp: u128) -> u128 {
        self.out(temp, 0, 1)
    }

    /// f5*.
    fn resynchronisation_key(&self, temp: u128) -> u64 {
        top_48(self.out(temp, 96, 8))
    }

    fn out(&self, temp: u128, rotation: u32, constant: u128) -> u128 {
        self.encrypt((temp ^ self.opc).rotate_left(rotation) ^ constant) ^ self.opc
    }
}

fn sqn_and_amf(sqn: u64, amf: Amf) -> u64 {
    sqn << 16 | u64::from(u16::from_be_bytes(amf))
}

fn top_48(block: u128) -> u64 {
    (block >> 80) as u64
}

fn first_48(bytes: &[u8]) -> u64 {
    bytes[..6].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn six_bytes(number: u64) -> [u8; 6] {
    let [_, _, bytes @ ..] = number.to_be_bytes();
    bytes
}

impl fmt::Debug for Milenage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Milenage").finish_non_exhaustive()
    }
}

impl fmt::Debug for Vector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vector").field("rand", &hex::encode(self.rand)).finish_non_exhaustive()
    }
}
