//! The little that the HSS reads of a profile's XML.

use std::io::Read;

use encoding_rs_io::DecodeReaderBytes;
use roxmltree::{Document, Node, ParsingOptions};

/// UTF-8, UTF-16 with a byte-order mark, or Latin-1 if it says so.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    if DecodeReaderBytes::new(bytes).read_to_string(&mut text).is_err() {
        text = bytes.iter().copied().map(char::from).collect();
        let declaration = text.split('>').next().unwrap_or_default();
        if !declaration.to_ascii_uppercase().contains("ISO-8859-1") {
            return Err("this is not UTF-8: save it so".into());
        }
    }
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\0', '\u{1A}']);
    Ok(Some(text.trim_start()).filter(|it| it.starts_with("<?xml")).unwrap_or(text).to_owned())
}

pub fn parse(text: &str) -> Result<Document<'_>, String> {
    let options = ParsingOptions { nodes_limit: 32_768, ..Default::default() };
    Document::parse_with_options(text, options).map_err(|error| format!("bad XML: {error}"))
}

pub fn children<'a, 'i>(
    node: Node<'a, 'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

pub fn child<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> Option<Node<'a, 'i>> {
    children(node, name).next()
}

pub fn required<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> Result<Node<'a, 'i>, String> {
    child(node, name).ok_or_else(|| format!("{} has no {name}", node.tag_name().name()))
}

pub fn extensions<'a, 'i>(
    node: Node<'a, 'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    let all = children(node, "Extension").flat_map(|extension| extension.descendants());
    all.filter(move |it| it.tag_name().name() == name)
}

/// Without comments, and without the space around it.
pub fn text(node: Node<'_, '_>) -> String {
    let pieces = node.children().filter(Node::is_text).filter_map(|it| it.text());
    String::from_iter(pieces).trim().to_owned()
}

pub fn number(node: Node<'_, '_>) -> Option<u32> {
    text(node).parse().ok()
}
