//! However a stream is cut into pieces, it has the same messages, and none waits for a later piece.

use crate::wire::diameter::Messages;
use crate::wire::map::m3ua;
use crate::wire::sip::{Frame, Framer, Message};

/// Takes the whole messages at the start of what has come. None once the framing is lost.
type Reader = fn(&mut Framer, &[u8], &mut Vec<Vec<u8>>) -> Option<usize>;

/// The first bytes are the lengths of the pieces, in turn.
pub fn check(input: &[u8]) {
    let Some((lengths, stream)) = input.split_first_chunk::<4>() else { return };
    for reader in [read_sip as Reader, read_diameter, read_m3ua] {
        let pieces = lengths.iter().map(|&it| usize::from(it).max(1)).cycle();
        let cut = read_in_pieces(reader, stream, pieces);
        assert_eq!(cut, read_in_pieces(reader, stream, std::iter::repeat(stream.len())));
    }
}

fn read_in_pieces(
    read: Reader,
    stream: &[u8],
    mut pieces: impl Iterator<Item = usize>,
) -> Vec<Vec<u8>> {
    let (mut messages, mut framer, mut used, mut arrived) = (Vec::new(), Framer::default(), 0, 0);
    while arrived < stream.len() {
        arrived = (arrived + pieces.next().expect("they never end")).min(stream.len());
        let Some(more) = read(&mut framer, &stream[used..arrived], &mut messages) else { break };
        used += more;
    }
    messages
}

fn read_sip(framer: &mut Framer, bytes: &[u8], messages: &mut Vec<Vec<u8>>) -> Option<usize> {
    let mut rest = bytes;
    loop {
        while let Some(after) = rest.strip_prefix(b"\r\n") {
            rest = after;
        }
        if b"\r\n".starts_with(rest) || !framer.is_due(rest) {
            return Some(bytes.len() - rest.len());
        }
        *framer = Framer::default();
        match Message::from_stream(rest) {
            Frame::Message(message) => {
                messages.push(message.bytes().to_vec());
                rest = &rest[message.bytes().len()..];
            }
            Frame::Incomplete(len) => {
                *framer = Framer::wait(rest, len);
                return Some(bytes.len() - rest.len());
            }
            Frame::Lost(_) | Frame::NotSip => return None,
        }
    }
}

fn read_diameter(_: &mut Framer, bytes: &[u8], messages: &mut Vec<Vec<u8>>) -> Option<usize> {
    let mut all = Messages::new(bytes);
    for message in all.by_ref() {
        messages.push(message.ok()?.bytes().to_vec());
    }
    Some(all.used())
}

fn read_m3ua(_: &mut Framer, bytes: &[u8], messages: &mut Vec<Vec<u8>>) -> Option<usize> {
    let mut used = 0;
    while let Some(message) = m3ua::Message::first(&bytes[used..]).ok()? {
        messages.push(message.bytes().to_vec());
        used += message.bytes().len();
    }
    Some(used)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let sip = crate::sip::seeds().join(&b"\r\n\r\n"[..]);
    let streams =
        [sip, crate::diameter::seeds().concat().repeat(2), crate::map::seeds()[..2].concat()];
    streams.map(|stream| [&[1, 7, 200, 3], &stream[..]].concat()).into()
}
