//! Putting captured TCP segments back in order.

use std::collections::BTreeMap;

/// One direction of a TCP connection. Even loopback repeats and reorders segments.
#[derive(Default)]
pub struct Stream {
    first_sequence: u32,
    /// How many bytes have come in order, and those of them that make no whole message yet.
    length: usize,
    pub unframed: Vec<u8>,
    /// Segments by their offset.
    early: BTreeMap<usize, Vec<u8>>,
}

impl Stream {
    pub fn after_syn(sequence: u32) -> Stream {
        Stream { first_sequence: sequence.wrapping_add(1), ..Stream::default() }
    }

    pub fn has_gap(&self) -> bool {
        !self.early.is_empty()
    }

    /// Gives up on a segment that the capture has missed, and goes on from what follows it.
    pub fn skip_gap(&mut self) {
        if let Some((offset, bytes)) = self.early.pop_first() {
            (self.length, self.unframed) = (offset, Vec::new());
            self.add(self.first_sequence.wrapping_add(offset as u32), &bytes);
        }
    }

    pub fn add(&mut self, sequence: u32, payload: &[u8]) {
        if payload.is_empty() {
            return;
        }
        self.early.insert(sequence.wrapping_sub(self.first_sequence) as usize, payload.to_vec());
        while let Some(next) = self.early.first_entry().filter(|next| *next.key() <= self.length) {
            let (offset, bytes) = next.remove_entry();
            let new = bytes.get(self.length - offset..).unwrap_or_default();
            self.unframed.extend_from_slice(new);
            self.length += new.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_that_repeat_overlap_and_overtake_make_one_stream() {
        let mut stream = Stream::after_syn(u32::MAX - 2);
        for (offset, text) in [(0, "ab"), (5, "fg"), (0, "ab"), (1, "bcde")] {
            stream.add((u32::MAX - 1).wrapping_add(offset), text.as_bytes());
        }
        assert_eq!((&stream.unframed[..], stream.early.len()), (&b"abcdefg"[..], 0));
    }
}
