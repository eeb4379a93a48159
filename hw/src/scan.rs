//! Finding CRLF line ends a vector at a time.

use std::ops::ControlFlow;

const BLOCK: usize = 64;

/// How a walk over lines ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Walk<T> {
    Stopped(T),
    /// A CR or an LF stands alone; every line end before it has been visited.
    BareLineEnd,
    Exhausted,
}

/// Calls `visit` with the offset of the CR of each CRLF, in order.
#[inline]
pub fn line_ends<T>(bytes: &[u8], visit: impl FnMut(usize) -> ControlFlow<T>) -> Walk<T> {
    #[cfg(target_arch = "x86_64")]
    if crate::vectors::has_256_bits() {
        // SAFETY: the processor has both features that the function is compiled for.
        return unsafe { avx2::line_ends(bytes, visit) };
    }
    walk(bytes, scalar_masks, visit)
}

/// One bit a byte: where the block has a CR, and where an LF.
fn scalar_masks(block: &[u8; BLOCK]) -> (u64, u64) {
    let mask = |wanted| block.iter().rev().fold(0, |mask, &b| mask << 1 | u64::from(b == wanted));
    (mask(b'\r'), mask(b'\n'))
}

#[cold]
fn padded_in_front(bytes: &[u8]) -> [u8; BLOCK] {
    let mut block = [0; BLOCK];
    block[BLOCK - bytes.len()..].copy_from_slice(bytes);
    block
}

#[inline(always)]
fn walk<T>(
    bytes: &[u8],
    masks: impl Fn(&[u8; BLOCK]) -> (u64, u64),
    mut visit: impl FnMut(usize) -> ControlFlow<T>,
) -> Walk<T> {
    let (mut base, mut carried_cr) = (0, 0);
    loop {
        let (cr, lf, bare) = if let Some(block) = bytes.get(base..).and_then(<[u8]>::first_chunk) {
            let (cr, lf) = masks(block);
            (cr, lf, (cr << 1 | carried_cr) ^ lf)
        } else if base >= bytes.len() {
            return Walk::Exhausted;
        } else {
            let seen = BLOCK - (bytes.len() - base);
            let (cr, lf) = match bytes.last_chunk() {
                Some(overlapping) => masks(overlapping),
                None => masks(&padded_in_front(bytes)),
            };
            let (cr, lf) = (cr >> seen, lf >> seen);
            (cr, lf, ((cr << 1 | carried_cr) ^ lf) & u64::MAX >> seen)
        };
        carried_cr = cr >> (BLOCK - 1);
        let mut ends = lf;
        if bare != 0 {
            std::hint::cold_path();
            ends &= bare.wrapping_sub(1) & !bare;
        }
        while ends != 0 {
            if let ControlFlow::Break(value) = visit(base + ends.trailing_zeros() as usize - 1) {
                return Walk::Stopped(value);
            }
            ends &= ends - 1;
        }
        if bare != 0 {
            return Walk::BareLineEnd;
        }
        base += BLOCK;
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::*;

    #[target_feature(enable = "avx2,bmi1")]
    pub fn line_ends<T>(bytes: &[u8], visit: impl FnMut(usize) -> ControlFlow<T>) -> Walk<T> {
        let masks = |block: &[u8; BLOCK]| {
            let halves = block.as_ptr().cast::<__m256i>();
            // SAFETY: the block is two vectors long, and these loads need no alignment.
            let (low, high) =
                unsafe { (_mm256_loadu_si256(halves), _mm256_loadu_si256(halves.add(1))) };
            let mask = |wanted: u8| {
                let wanted = _mm256_set1_epi8(wanted as i8);
                let bits = |half| _mm256_movemask_epi8(_mm256_cmpeq_epi8(half, wanted)) as u32;
                u64::from(bits(low)) | u64::from(bits(high)) << 32
            };
            (mask(b'\r'), mask(b'\n'))
        };
        walk(bytes, masks, visit)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn byte_by_byte(bytes: &[u8]) -> (Vec<usize>, Walk<()>) {
        let mut ends = Vec::new();
        for (at, &byte) in bytes.iter().enumerate() {
            match (at > 0 && bytes[at - 1] == b'\r', byte == b'\n') {
                (true, true) => ends.push(at - 1),
                (false, false) => {}
                _ => return (ends, Walk::BareLineEnd),
            }
        }
        (ends, Walk::Exhausted)
    }

    fn collect(ends: &mut Vec<usize>) -> impl FnMut(usize) -> ControlFlow<()> {
        |at| {
            ends.push(at);
            ControlFlow::Continue(())
        }
    }

    proptest! {
        #[test]
        fn vector_and_scalar_agree(pieces in prop::collection::vec(
            prop_oneof![200 => Just("x"), 40 => Just("\r\n"), 1 => Just("\r"), 1 => Just("\n")],
            0..300,
        )) {
            let bytes = pieces.concat().into_bytes();
            let (mut vector, mut scalar) = (Vec::new(), Vec::new());
            let vector_end = line_ends(&bytes, collect(&mut vector));
            let scalar_end = walk(&bytes, scalar_masks, collect(&mut scalar));
            prop_assert_eq!((vector, vector_end), byte_by_byte(&bytes));
            prop_assert_eq!((scalar, scalar_end), byte_by_byte(&bytes));
        }
    }
}
