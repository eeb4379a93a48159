//! From a document to a profile, doing once what users have in common.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use memchr::memmem::{Finder, FinderRev};
use roxmltree::{Document, Node};
use smallvec::SmallVec;

use super::cache::{Cache, Shared};
use super::criteria::{Points, read_all};
use super::xml::{self, child, children, extensions};
use super::{Error, MAX_IDENTITIES, Problem, Profile, PublicIdentity, is_safe_uri};
use crate::ims::identity::Parts;
use crate::ims::ifc::{Criteria, Criterion, UriReading};

/// In one document.
const MAX_CRITERIA: usize = 256;
const MAX_TRIGGERS: usize = 1024;
const MAX_SHARED_SETS: usize = 256;

const IDENTITY_END: &str = "</PublicIdentity>";
const SERVICE_PROFILE_END: &str = "</ServiceProfile>";

/// The criteria that the S-CSCF is configured with, and that a profile names by SharedIFCSetID.
#[derive(Clone, Debug, Default)]
pub struct SharedSets(BTreeMap<u32, Vec<Criterion>>);

impl SharedSets {
    /// Takes every InitialFilterCriteria element of a document. The operator is at hand to mend a
    /// bad one, so that refuses the set.
    pub fn insert(&mut self, id: u32, xml: &[u8]) -> Result<(), Error> {
        let text = xml::decode(xml)?;
        let document = xml::parse(&text)?;
        check_counts(&document)?;
        let (mut criteria, problems) =
            read_all(named(&document, "InitialFilterCriteria"), &Points::new());
        if let Some(Problem::Skipped { place, reason, .. }) = problems.first() {
            return Err(Error(format!("criterion {place}: {reason}")));
        }
        if criteria.is_empty() {
            return Err(Error("there is no InitialFilterCriteria element".into()));
        }
        criteria.iter_mut().for_each(|criterion| criterion.shared_set = Some(id));
        self.0.insert(id, criteria);
        Ok(())
    }
}

/// All that a service profile holds after its identities.
#[derive(Clone)]
struct Services {
    criteria: Arc<Criteria>,
    problems: Vec<Problem>,
}

impl Shared for Services {
    fn holders(&self) -> usize {
        self.criteria.holders()
    }
}

pub struct Compiler {
    reading: UriReading,
    shared_sets: SharedSets,
    /// By the text between a service profile's last identity and its end.
    services: Cache<Services>,
    points: Points,
    identity_end: FinderRev<'static>,
    service_profile_end: Finder<'static>,
}

impl Compiler {
    pub fn new(reading: UriReading, shared_sets: SharedSets) -> Compiler {
        Compiler {
            reading,
            shared_sets,
            services: Cache::new(),
            points: Cache::new(),
            identity_end: FinderRev::new(IDENTITY_END),
            service_profile_end: Finder::new(SERVICE_PROFILE_END),
        }
    }

    pub fn compile(&self, xml: &[u8]) -> Result<(Profile, Vec<Problem>), Error> {
        let text = xml::decode(xml)?;
        if let Some(compiled) = self.compile_familiar(&text) {
            return Ok(compiled);
        }
        let document = xml::parse(&text)?;
        check_counts(&document)?;
        let services = service_profiles(&document)?.map(|node| self.services_of(node));
        assemble(&document, services.collect())
    }

    /// If all its services have been seen before, only the rest of the document is parsed: a few
    /// hundred bytes of several thousand.
    fn compile_familiar(&self, text: &str) -> Option<(Profile, Vec<Problem>)> {
        let (mut rest, mut from) = (String::with_capacity(1024), 0);
        let (mut services, mut ends) = (Vec::new(), SmallVec::<[usize; 4]>::new());
        for end in self.service_profile_end.find_iter(text.as_bytes()) {
            let start = from + self.identity_end.rfind(&text[from..end])? + IDENTITY_END.len();
            services.push(self.services.get(&text[start..end])?);
            rest.push_str(&text[from..start]);
            ends.push(rest.len() + SERVICE_PROFILE_END.len());
            from = end;
        }
        rest.push_str(&text[from..]);
        let document = xml::parse(&rest).ok().filter(|_| !services.is_empty())?;
        // Each cut was where it seemed to be, and not in a comment, and took all the services.
        let found = service_profiles(&document).ok()?;
        let found =
            found.map(|node| service_elements(node).next().is_none().then(|| node.range().end));
        found.eq(ends.into_iter().map(Some)).then(|| assemble(&document, services).ok())?
    }

    fn services_of(&self, node: Node<'_, '_>) -> Services {
        let source = services_range(node).map(|range| &node.document().input_text()[range]);
        if let Some(services) = source.and_then(|source| self.services.get(source)) {
            return services;
        }
        let (mut criteria, mut problems) =
            read_all(children(node, "InitialFilterCriteria"), &self.points);
        let mut merged = Vec::new();
        for id in extensions(node, "SharedIFCSetID") {
            match xml::number(id).ok().and_then(|id| self.shared_sets.0.get_key_value(&id)) {
                Some((id, _)) if merged.contains(id) => {}
                Some((id, set)) => {
                    merged.push(*id);
                    criteria.extend_from_slice(set);
                }
                None => problems.push(Problem::UnknownSet(xml::shown(&xml::text(id)))),
            }
        }
        let services =
            Services { criteria: Arc::new(Criteria::new(criteria, self.reading)), problems };
        match source {
            Some(source) => self.services.insert(source, services),
            None => services,
        }
    }
}

fn named<'a, 'i>(
    document: &'a Document<'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    document.descendants().filter(move |node| node.tag_name().name() == name)
}

fn check_counts(document: &Document<'_>) -> Result<(), Error> {
    let limits = [
        ("InitialFilterCriteria", MAX_CRITERIA),
        ("SPT", MAX_TRIGGERS),
        ("SharedIFCSetID", MAX_SHARED_SETS),
    ];
    match limits.into_iter().find(|&(name, limit)| named(document, name).count() > limit) {
        Some((name, limit)) => Err(Error(format!("there are more than {limit} {name} elements"))),
        None => Ok(()),
    }
}

fn service_profiles<'a, 'i>(
    document: &'a Document<'i>,
) -> Result<impl Iterator<Item = Node<'a, 'i>>, Error> {
    let root = document.root_element();
    match root.tag_name().name() {
        "IMSSubscription" => Ok(children(root, "ServiceProfile")),
        other => Err(Error(format!(
            "a profile is an IMSSubscription element, and this is {}",
            xml::shown(other)
        ))),
    }
}

fn service_elements<'a, 'i>(node: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    children(node, "InitialFilterCriteria").chain(children(node, "Extension"))
}

/// From its last identity to its end tag. None if it is out of the schema's order.
fn services_range(node: Node<'_, '_>) -> Option<Range<usize>> {
    let start = children(node, "PublicIdentity").last()?.range().end;
    let end = node.document().input_text()[..node.range().end].rfind('<')?;
    service_elements(node).all(|it| it.range().start >= start).then_some(start..end)
}

fn assemble(
    document: &Document<'_>,
    services: Vec<Services>,
) -> Result<(Profile, Vec<Problem>), Error> {
    let (mut criteria, mut problems) = (SmallVec::<[_; 2]>::new(), Vec::new());
    for services in services {
        criteria.push(services.criteria);
        problems.extend(services.problems);
    }
    let mut read = SmallVec::<[_; 8]>::new();
    for (service_profile, node) in service_profiles(document)?.enumerate() {
        xml::required(node, "PublicIdentity").map_err(|why| at(node, why))?;
        for node in children(node, "PublicIdentity") {
            if read.len() == MAX_IDENTITIES {
                return Err(Error(format!(
                    "there are more than {MAX_IDENTITIES} public identities"
                )));
            }
            read.push((identity(node).map_err(|why| at(node, why))?, service_profile));
        }
    }
    if read.is_empty() {
        return Err(Error("IMSSubscription has no ServiceProfile".into()));
    }
    let identities = read.iter().map(|&((ref uri, is_barred), service_profile)| PublicIdentity {
        uri,
        is_barred,
        service_profile,
        criteria: &criteria[service_profile],
    });
    Ok((Profile::new(&identities.collect::<SmallVec<[_; 8]>>(), &criteria), problems))
}

/// Its URI, and whether it is barred.
fn identity<'a>(node: Node<'a, '_>) -> Result<(std::borrow::Cow<'a, str>, bool), String> {
    let element = xml::required(node, "Identity")?;
    let uri = xml::text(element);
    if !is_safe_uri(&uri) || Parts::of(uri.as_bytes()).is_none() {
        return Err(xml::unexpected(element, "a sip, sips or tel URI"));
    }
    Ok((uri, child(node, "BarringIndication").map_or(Ok(false), xml::boolean)?))
}

fn at(node: Node<'_, '_>, why: String) -> Error {
    Error(format!("line {}: {why}", node.document().text_pos_at(node.range().start).row))
}
