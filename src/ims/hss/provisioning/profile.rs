//! A set's XML (TS 29.228 annex E). It is edited as text, so that all else passes through whole.

use std::ops::Range;

use roxmltree::Node;

use crate::ims::profile::xml::{self, child, children};
use crate::ims::profile::{Compiler, MAX_IDENTITIES, Problem, SharedSets, UriReading};
use crate::store::{Key, Public, Set};

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
/// Half of what a Diameter message may have.
const MAX_BYTES: usize = 128 << 10;
const SOMEBODY: &str = "<PublicIdentity><Identity>sip:x@invalid</Identity></PublicIdentity>";

/// What a file, or a cell, holds.
pub enum Profile {
    /// IMSSubscription elements, each with its PrivateID.
    Sets(Vec<(String, Set)>),
    /// A ServiceProfile or its criteria, in a set that is still to be given its identities.
    Services(Set),
}

/// A URI, and whether it is barred.
pub type Identity = (String, bool);

impl Profile {
    /// Refuses whatever an S-CSCF would skip.
    pub fn read(bytes: &[u8]) -> Result<Profile, String> {
        let text = xml::decode(bytes).map_err(|error| error.to_string())?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let declaration = text.strip_prefix("<?xml").and_then(|rest| rest.split_once("?>"));
        let text = format!("<file>{}</file>", declaration.map_or(&*text, |it| it.1));
        let file = parse(&text)?;
        let roots = Vec::from_iter(file.root_element().children().filter(Node::is_element));
        let are_all =
            |name| !roots.is_empty() && roots.iter().all(|it| it.tag_name().name() == name);
        if are_all("IMSSubscription") {
            return roots.into_iter().map(read_set).collect::<Result<_, _>>().map(Profile::Sets);
        }
        let services = match roots[..] {
            [only] if are_all("ServiceProfile") && child(only, "PublicIdentity").is_none() => {
                match only.first_child().map(|first| first.range().start) {
                    Some(at) => splice(only, vec![(at..at, SOMEBODY.into())]),
                    None => service_profile(""),
                }
            }
            [first, ..] if are_all("InitialFilterCriteria") => {
                let last = roots.last().unwrap_or(&first);
                service_profile(&text[first.range().start..last.range().end])
            }
            _ => {
                return Err("expected an IMSSubscription, or else InitialFilterCriteria or a \
                            ServiceProfile with no identities"
                    .into());
            }
        };
        let set = index(format!("<IMSSubscription>{services}</IMSSubscription>"))?;
        check(&document(&set, "x@invalid")).map(|()| Profile::Services(set))
    }
}

/// User-Data.
pub fn document(set: &Set, private: &str) -> String {
    format!("{DECLARATION}{}", subscription_element(set, private))
}

pub fn subscription_element(set: &Set, private: &str) -> String {
    let (head, tail) = set.xml.split_at(set.private_at);
    [head, &element("PrivateID", private), tail].concat()
}

pub fn element(tag: &str, text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<{tag}>{text}</{tag}>")
}

/// With no services.
pub fn plain(identities: &[Identity]) -> Result<Set, String> {
    let elements = String::from_iter(identities.iter().map(|it| identity_element(it, "")));
    index(format!("<IMSSubscription><ServiceProfile>{elements}</ServiceProfile></IMSSubscription>"))
}

pub fn identities(set: &Set) -> Vec<Identity> {
    set.publics.iter().map(|public| (public.uri.clone(), public.is_barred)).collect()
}

/// One that the set has keeps its service profile and its extensions. Others join the first.
pub fn with_identities(set: &Set, wanted: &[Identity]) -> Result<Set, String> {
    if identities(set) == wanted {
        return Ok(set.clone());
    }
    let document = parse(&set.xml)?;
    let profiles = Vec::from_iter(children(document.root_element(), "ServiceProfile"));
    let old = profiles.iter().enumerate();
    let old = Vec::from_iter(
        old.flat_map(|(at, it)| children(*it, "PublicIdentity").map(move |it| (at, it))),
    );
    let mut lists = vec![String::new(); profiles.len()];
    for identity in wanted {
        let position = |is: &dyn Fn(&Public) -> bool| set.publics.iter().position(is);
        let same = position(&|it| it.uri == identity.0)
            .or_else(|| position(&|it| Key::public(&it.uri) == Key::public(&identity.0)));
        let (profile, extensions) = same.map_or((0, String::new()), |at| {
            let after =
                child(old[at].1, "Identity").into_iter().flat_map(|it| it.next_siblings().skip(1));
            (old[at].0, after.filter(Node::is_element).map(|it| &set.xml[it.range()]).collect())
        });
        lists[profile] += &identity_element(identity, &extensions);
    }
    let mut edits = Vec::new();
    for (profile, mut list) in profiles.into_iter().zip(lists) {
        if list.is_empty() {
            edits.push((profile.range(), list));
        } else {
            let all = children(profile, "PublicIdentity");
            edits.extend(all.map(|it| (it.range(), std::mem::take(&mut list))));
        }
    }
    index(splice(document.root_element(), edits))
}

/// Those of its first service profile.
pub fn shared_sets(set: &Set) -> Vec<u32> {
    let Some(Ok(document)) = set.xml.contains("SharedIFCSetID").then(|| parse(&set.xml)) else {
        return Vec::new();
    };
    let first = child(document.root_element(), "ServiceProfile").into_iter();
    let ids = first.flat_map(|it| xml::extensions(it, "SharedIFCSetID"));
    ids.filter_map(|id| xml::number(id).ok()).collect()
}

/// In each of its service profiles.
pub fn with_shared_sets(set: &Set, ids: &[u32]) -> Result<Set, String> {
    let (document, mut edits) = (parse(&set.xml)?, Vec::new());
    let ids = String::from_iter(ids.iter().map(|id| element("SharedIFCSetID", &id.to_string())));
    for profile in children(document.root_element(), "ServiceProfile") {
        let extension = child(profile, "Extension");
        let others = extension.iter().flat_map(Node::children).filter(Node::is_element);
        let others = others.filter(|it| it.tag_name().name() != "SharedIFCSetID");
        let content = ids.clone() + &String::from_iter(others.map(|it| &set.xml[it.range()]));
        let before =
            ["PublicIdentity", "CoreNetworkServicesAuthorization", "InitialFilterCriteria"];
        let last = profile.children().rfind(|it| before.contains(&it.tag_name().name()));
        let end = last.map_or(0, |it| it.range().end);
        let text =
            if content.is_empty() { content } else { format!("<Extension>{content}</Extension>") };
        edits.push((extension.map_or(end..end, |it| it.range()), text));
    }
    index(splice(document.root_element(), edits))
}

pub fn count_criteria(set: &Set) -> usize {
    let is_criterion = |node: &Node<'_, '_>| node.tag_name().name() == "InitialFilterCriteria";
    parse(&set.xml).map_or(0, |document| document.descendants().filter(is_criterion).count())
}

fn read_set(root: Node<'_, '_>) -> Result<(String, Set), String> {
    let text = root.document().input_text();
    // The lines keep their numbers.
    let lines_above = "\n".repeat(text[..root.range().start].matches('\n').count());
    check(&(lines_above + &text[root.range()]))?;
    let private = xml::required(root, "PrivateID")?;
    let set = index(splice(root, vec![(private.range(), String::new())]))?;
    Ok((xml::text(private).into_owned(), set))
}

fn check(text: &str) -> Result<(), String> {
    let compiler = Compiler::new(UriReading::default(), SharedSets::default());
    let (_, problems) = compiler.compile(text.as_bytes()).map_err(|error| error.to_string())?;
    // Shared sets are the S-CSCF's to know.
    let is_fault = |problem: &&Problem| !matches!(problem, Problem::UnknownSet(id) if id.parse::<u32>().is_ok());
    problems.iter().find(is_fault).map_or(Ok(()), |it| Err(format!("at an S-CSCF, {it}")))
}

/// Notes what the HSS must know without parsing.
fn index(text: String) -> Result<Set, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("a profile has at most {} KiB", MAX_BYTES >> 10));
    }
    let (document, mut publics) = (parse(&text)?, Vec::new());
    let root = document.root_element();
    for profile in children(root, "ServiceProfile") {
        let is_for_registered =
            |it| child(it, "ProfilePartIndicator").is_some_and(|it| xml::number(it) == Ok(0));
        let has_unregistered_services = !children(profile, "InitialFilterCriteria")
            .all(is_for_registered)
            || xml::extensions(profile, "SharedIFCSetID").next().is_some();
        for identity in children(profile, "PublicIdentity") {
            let uri = xml::text(xml::required(identity, "Identity")?).into_owned();
            let barring = child(identity, "BarringIndication").map(xml::text);
            let is_barred = matches!(barring.as_deref(), Some("1" | "true"));
            Key::public(&uri).ok_or_else(|| format!("{uri:?} is neither a SIP nor a tel URI"))?;
            publics.push(Public { uri, is_barred, has_unregistered_services });
        }
    }
    let first =
        root.first_element_child().filter(|_| (1..=MAX_IDENTITIES).contains(&publics.len()));
    let first = first.ok_or(format!("a set must have 1 to {MAX_IDENTITIES} public identities"))?;
    let private_at = first.range().start;
    Ok(Set { publics, private_at, xml: text })
}

fn parse(text: &str) -> Result<roxmltree::Document<'_>, String> {
    xml::parse(text).map_err(|error| error.to_string())
}

fn service_profile(services: &str) -> String {
    format!("<ServiceProfile>{SOMEBODY}{services}</ServiceProfile>")
}

fn identity_element((uri, is_barred): &Identity, extensions: &str) -> String {
    let barring = if *is_barred { "<BarringIndication>1</BarringIndication>" } else { "" };
    format!("<PublicIdentity>{barring}{}{extensions}</PublicIdentity>", element("Identity", uri))
}

/// The node's text, with ranges of it, which are in order, replaced.
fn splice(node: Node<'_, '_>, edits: Vec<(Range<usize>, String)>) -> String {
    let (text, mut from) = (node.document().input_text(), node.range().start);
    let mut spliced = String::new();
    for (range, new) in edits {
        spliced.extend([&text[from..range.start], &new]);
        from = range.end;
    }
    spliced + &text[from..node.range().end]
}
