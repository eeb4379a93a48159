//! What a role changes in a message that the proxy passes on.

use std::ops::Range;

use crate::wire::sip::write::{self, Splice};
use crate::wire::sip::{Field, Fields, Message, Name};

/// A span of the message, as two 16-bit offsets.
type Cut = [u8; 4];

#[derive(Debug, Default)]
pub struct Edit {
    /// The new Request-URI, unless it is empty.
    pub uri: Vec<u8>,
    /// Whole headers. They come before every other of their name.
    pub lines: Vec<u8>,
    cuts: Vec<Cut>,
}

/// An edit as a branch keeps it, with the URI of its next hop.
#[derive(Clone, Copy, Debug)]
pub struct Edits<'a> {
    pub hop: &'a [u8],
    pub uri: &'a [u8],
    lines: &'a [u8],
    cuts: &'a [Cut],
}

impl Edit {
    pub fn add<const N: usize>(&mut self, name: &str, value: [&[u8]; N]) {
        write::header(&mut self.lines, name, value);
    }

    pub fn remove(&mut self, field: Field<'_>) {
        self.cut(field.span());
    }

    /// Every header with one of these names.
    pub fn remove_all(&mut self, fields: &Fields<'_>, names: &[&str]) {
        let is_named = |field: &Field<'_>| names.iter().any(|name| field.is(name));
        fields.iter().filter(is_named).for_each(|field| self.remove(field));
    }

    pub(super) fn cut(&mut self, span: Range<usize>) {
        // Big-endian, so that cuts sort by their place.
        let cut = ((span.start << 16 | span.end) as u32).to_be_bytes();
        if let Err(at) = self.cuts.binary_search(&cut) {
            self.cuts.insert(at, cut);
        }
    }

    pub(super) fn clear(&mut self) {
        self.uri.clear();
        self.lines.clear();
        self.cuts.clear();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.uri.is_empty() && self.lines.is_empty() && self.cuts.is_empty()
    }

    pub(super) fn towards<'a>(&'a self, hop: &'a [u8]) -> Edits<'a> {
        Edits { hop, uri: &self.uri, lines: &self.lines, cuts: &self.cuts }
    }
}

impl<'a> Edits<'a> {
    pub fn pack(&self, out: &mut Vec<u8>) {
        for part in [self.hop, self.uri, self.lines, self.cuts.as_flattened()] {
            write::all(out, [&(part.len() as u32).to_ne_bytes(), part]);
        }
    }

    pub fn unpack(mut bytes: &'a [u8]) -> Edits<'a> {
        let [hop, uri, lines, cuts] = std::array::from_fn(|_| {
            let (len, rest) = bytes.split_first_chunk().expect("`pack` wrote it");
            let part;
            (part, bytes) = rest.split_at(u32::from_ne_bytes(*len) as usize);
            part
        });
        Edits { hop, uri, lines, cuts: cuts.as_chunks().0 }
    }
}

/// Makes a role's changes to the headers, in step with the proxy's own.
pub trait Editor {
    /// Makes those that come before `span`. False if they take the header that is there.
    fn spares(&mut self, splice: &mut Splice<'_>, span: Range<usize>) -> bool;
}

/// For a plain proxy, whose code it leaves as it would be without.
pub struct Untouched;

impl Editor for Untouched {
    #[inline(always)]
    fn spares(&mut self, _: &mut Splice<'_>, _: Range<usize>) -> bool {
        true
    }
}

pub struct Editing<'a> {
    /// Where the new lines go, until they have.
    place: Option<usize>,
    lines: &'a [u8],
    cuts: &'a [Cut],
}

impl<'a> Editing<'a> {
    pub fn new(edits: Edits<'a>, message: &Message<'_>) -> Editing<'a> {
        // After the Vias, if the message starts with those.
        let place = message.all(Name::Via).fold(message.header_lines().start, |place, via| {
            if via.span().start == place { via.span().end } else { place }
        });
        Editing { place: Some(place), lines: edits.lines, cuts: edits.cuts }
    }
}

impl Editor for Editing<'_> {
    fn spares(&mut self, splice: &mut Splice<'_>, span: Range<usize>) -> bool {
        loop {
            let cut = self.cuts.first().map(|&cut| u32::from_be_bytes(cut) as usize);
            let cut = cut.map(|cut| cut >> 16..cut & 0xffff).filter(|cut| cut.start <= span.start);
            let next = cut.as_ref().map_or(span.start, |cut| cut.start);
            if let Some(place) = self.place.take_if(|place| *place <= next) {
                splice.insert(place).extend_from_slice(self.lines);
            }
            let Some(cut) = cut else { return true };
            self.cuts = &self.cuts[1..];
            splice.replace(cut);
            if next == span.start {
                return false;
            }
        }
    }
}
