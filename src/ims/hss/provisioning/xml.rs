//! The little that the HSS reads of a profile's XML.

use std::io::Read;

use encoding_rs_io::DecodeReaderBytes;
use roxmltree::{Document, Node, ParsingOptions};

pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    DecodeReaderBytes::new(bytes).read_to_string(&mut text).map_err(|_| "save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{FEFF}').trim_end_matches(['\0', '\u{1A}']).to_owned())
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

pub fn text(node: Node<'_, '_>) -> std::borrow::Cow<'static, str> {
    let pieces = node.children().filter(Node::is_text).filter_map(|it| it.text());
    String::from_iter(pieces).trim().to_owned().into()
}

pub fn boolean(node: Node<'_, '_>) -> Result<bool, String> {
    Ok(matches!(&*text(node), "1" | "true"))
}

pub fn number(node: Node<'_, '_>) -> Result<u32, String> {
    text(node).parse().map_err(|_| "expected a whole number".into())
}
