//! XML from the network or from an editor, within limits.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use roxmltree::{Document, Node, ParsingOptions};

use super::Error;

const MAX_BYTES: usize = 512 << 10;
const MAX_NODES: u32 = 32_768;
const MAX_DEPTH: usize = 24;
/// Bounds the attributes, which the parser compares each with each.
const MAX_EQUALS_SIGNS: usize = 4096;

/// UTF-8, UTF-16, or what it declares. Some HSSs send a C string's last zero too.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    if bytes.len() > MAX_BYTES {
        return Err(Error(format!("the XML is larger than {} KiB", MAX_BYTES >> 10)));
    }
    let encoding = match (bytes, str::from_utf8(bytes)) {
        ([0xFF, 0xFE, ..] | [b'<', 0, ..], _) => UTF_16LE,
        ([0xFE, 0xFF, ..] | [0, b'<', ..], _) => UTF_16BE,
        (_, Ok(text)) => return Ok(Cow::Borrowed(trim(text))),
        (_, Err(error)) => declared_code_page(bytes).ok_or_else(|| {
            let line = 1 + memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count();
            Error(format!("line {line} is not UTF-8: save the XML as UTF-8"))
        })?,
    };
    match encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        Some(text) => Ok(Cow::Owned(trim(&text).to_owned())),
        None => Err(Error(format!("the XML is not valid {}", encoding.name()))),
    }
}

fn trim(text: &str) -> &str {
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\0', '\u{1A}']);
    // Nothing may stand before a declaration. Otherwise the lines keep their numbers.
    Some(text.trim_start()).filter(|it| it.starts_with("<?xml")).unwrap_or(text)
}

fn declared_code_page(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes[..memchr::memchr(b'>', bytes)?].strip_prefix(b"<?xml")?;
    let declared = declaration.split(|byte| b"\"'".contains(byte)).find_map(Encoding::for_label);
    declared.filter(|it| *it != UTF_8 && it.is_ascii_compatible())
}

/// A DTD is refused, so there are no entities but XML's own five.
pub fn parse(text: &str) -> Result<Document<'_>, Error> {
    if memchr::memchr_iter(b'=', text.as_bytes()).count() > MAX_EQUALS_SIGNS {
        return Err(Error("the XML has too many attributes".into()));
    }
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..Default::default() };
    let document = Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => {
            Error("the XML has a DOCTYPE, which is not allowed".into())
        }
        roxmltree::Error::NodesLimitReached => {
            Error(format!("the XML has more than {MAX_NODES} nodes"))
        }
        error => Error(format!("bad XML: {}", shown(&error.to_string()))),
    })?;
    if is_deeper(document.root(), MAX_DEPTH) {
        return Err(Error(format!("the XML is nested more than {MAX_DEPTH} deep")));
    }
    Ok(document)
}

fn is_deeper(node: Node<'_, '_>, depth: usize) -> bool {
    node.children().any(|child| depth == 0 || is_deeper(child, depth - 1))
}

/// In any namespace.
pub fn children<'a, 'i>(
    node: Node<'a, 'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

pub fn child<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> Option<Node<'a, 'i>> {
    children(node, name).next()
}

/// Those in its Extension, however deep: each release adds its own inside the last one's.
pub fn extensions<'a, 'i>(
    node: Node<'a, 'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    let all = children(node, "Extension").flat_map(|extension| extension.descendants());
    all.filter(move |it| it.tag_name().name() == name)
}

pub fn required<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> Result<Node<'a, 'i>, String> {
    child(node, name).ok_or_else(|| format!("{} has no {name}", node.tag_name().name()))
}

/// Without comments, and without the space around it.
pub fn text<'a>(node: Node<'a, '_>) -> Cow<'a, str> {
    let mut pieces = node.children().filter(Node::is_text).filter_map(|it| it.text());
    match (pieces.next().unwrap_or_default(), pieces.next()) {
        (only, None) => only.trim().into(),
        (first, Some(second)) => {
            [first, second].into_iter().chain(pieces).collect::<String>().trim().to_owned().into()
        }
    }
}

pub fn boolean(node: Node<'_, '_>) -> Result<bool, String> {
    match &*text(node) {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err(unexpected(node, "0 or 1")),
    }
}

pub fn number(node: Node<'_, '_>) -> Result<u32, String> {
    text(node).parse().map_err(|_| unexpected(node, "a whole number from 0"))
}

/// The choice that it numbers, from 0.
pub fn one_of<T: Copy>(node: Node<'_, '_>, choices: &[T]) -> Result<T, String> {
    let choice = text(node).parse().ok().and_then(|at: usize| choices.get(at));
    choice.copied().ok_or_else(|| unexpected(node, &format!("from 0 to {}", choices.len() - 1)))
}

pub fn unexpected(node: Node<'_, '_>, expected: &str) -> String {
    format!("{} is `{}`, and must be {expected}", node.tag_name().name(), shown(&text(node)))
}

/// Fit for one line of a log.
pub fn shown(text: &str) -> String {
    text.chars().take(120).map(|it| if it.is_control() { ' ' } else { it }).collect()
}
