//! From an InitialFilterCriteria element to a criterion.

use std::sync::Arc;

use roxmltree::Node;

use super::cache::Cache;
use super::xml::{
    boolean, child, children, extensions, number, one_of, required, shown, text, unexpected,
};
use super::{Problem, is_safe_uri};
use crate::ims::ifc::{
    Criterion, DefaultHandling, MAX_TRIGGERS, RegistrationType, SessionCase, Test, Trigger,
    TriggerPoint,
};
use crate::wire::sip::{Scheme, Uri};

const MAX_GROUPS: usize = 64;
const MAX_SERVICE_INFO: usize = 4096;

/// Trigger points are shared apart from their criteria, which may differ in each user's
/// ServiceInfo or server.
pub type Points = Cache<Arc<TriggerPoint>>;

pub fn read_all<'a, 'i: 'a>(
    nodes: impl Iterator<Item = Node<'a, 'i>>,
    points: &Points,
) -> (Vec<Criterion>, Vec<Problem>) {
    let (mut criteria, mut problems) = (Vec::new(), Vec::new());
    for (place, node) in (1..).zip(nodes) {
        match criterion(node, points) {
            Ok(criterion) => criteria.push(criterion),
            Err(reason) => {
                let priority = required(node, "Priority").and_then(number).ok();
                problems.push(Problem::Skipped { place, priority, reason });
            }
        }
    }
    (criteria, problems)
}

fn criterion(node: Node<'_, '_>, points: &Points) -> Result<Criterion, String> {
    only(node, &["Priority", "TriggerPoint", "ApplicationServer", "ProfilePartIndicator"])?;
    let server = required(node, "ApplicationServer")?;
    let handlings = [DefaultHandling::Continue, DefaultHandling::Terminate];
    let handling = child(server, "DefaultHandling").map(|it| one_of(it, &handlings)).transpose()?;
    let part = child(node, "ProfilePartIndicator").map(|it| one_of(it, &[true, false]));
    let service_info = child(server, "ServiceInfo").map(text).filter(|it| !it.is_empty());
    if service_info.as_ref().is_some_and(|it| it.len() > MAX_SERVICE_INFO) {
        return Err(format!("ServiceInfo is longer than {MAX_SERVICE_INFO} bytes"));
    }
    Ok(Criterion {
        priority: number(required(node, "Priority")?)?,
        server_name: server_name(required(server, "ServerName")?)?,
        handling: handling.unwrap_or(DefaultHandling::Continue),
        service_info: service_info.map(Into::into),
        includes_register_request: flag(server, "IncludeRegisterRequest")?,
        includes_register_response: flag(server, "IncludeRegisterResponse")?,
        continues_on_retarget: flag(node, "ContinueOnRetarget")?
            || flag(server, "ContinueOnRetarget")?,
        if_registered: part.transpose()?,
        point: child(node, "TriggerPoint").map(|it| shared_point(it, points)).transpose()?,
        shared_set: None,
    })
}

/// A misspelt TriggerPoint, Content or ConditionNegated would otherwise match the wrong requests
/// in silence. The schema lets anyone add elements in a namespace of their own.
fn only(node: Node<'_, '_>, known: &[&str]) -> Result<(), String> {
    let own = node
        .children()
        .filter(|it| it.is_element() && it.tag_name().namespace() == node.tag_name().namespace());
    match own
        .map(|it| it.tag_name().name())
        .find(|name| *name != "Extension" && !known.contains(name))
    {
        Some(name) => {
            Err(format!("{} has an unknown element, {}", node.tag_name().name(), shown(name)))
        }
        None => Ok(()),
    }
}

/// An extension that is set by being there, unless it holds a false boolean.
fn flag(node: Node<'_, '_>, name: &'static str) -> Result<bool, String> {
    extensions(node, name).next().map_or(Ok(false), |it| Ok(text(it).is_empty() || boolean(it)?))
}

fn server_name(node: Node<'_, '_>) -> Result<Box<str>, String> {
    let written = text(node);
    let scheme =
        |name: &str| Uri::parse(name.as_bytes()).filter(|it| !it.has_headers).map(|it| it.scheme);
    // `as.example:5060` reads as a URI of an unknown scheme.
    let name = match written.split_once(':') {
        Some((scheme, _))
            if ["sip", "sips", "tel"].iter().any(|it| it.eq_ignore_ascii_case(scheme)) =>
        {
            written.into_owned()
        }
        _ => format!("sip:{written}"),
    };
    match scheme(&name) {
        Some(Scheme::Sip | Scheme::Sips) if is_safe_uri(&name) => Ok(name.into()),
        _ => Err(unexpected(node, "a SIP URI")),
    }
}

fn shared_point(node: Node<'_, '_>, points: &Points) -> Result<Arc<TriggerPoint>, String> {
    let source = &node.document().input_text()[node.range()];
    match points.get(source) {
        Some(point) => Ok(point),
        None => Ok(points.insert(source, Arc::new(point(node)?))),
    }
}

fn point(node: Node<'_, '_>) -> Result<TriggerPoint, String> {
    only(node, &["ConditionTypeCNF", "SPT"])?;
    let is_cnf = boolean(required(node, "ConditionTypeCNF")?)?;
    required(node, "SPT")?;
    if children(node, "SPT").count() > MAX_TRIGGERS {
        return Err(format!("TriggerPoint has more than {MAX_TRIGGERS} SPTs"));
    }
    Ok(TriggerPoint::new(is_cnf, children(node, "SPT").map(trigger).collect::<Result<_, _>>()?))
}

fn trigger(node: Node<'_, '_>) -> Result<Trigger, String> {
    const KINDS: [&str; 5] =
        ["RequestURI", "Method", "SIPHeader", "SessionCase", "SessionDescription"];
    only(node, &[&KINDS[..], &["ConditionNegated", "Group"]].concat())?;
    required(node, "Group")?;
    let groups: Box<[u32]> = children(node, "Group").map(number).collect::<Result<_, _>>()?;
    if groups.len() > MAX_GROUPS {
        return Err(format!("SPT is in more than {MAX_GROUPS} groups"));
    }
    let mut kinds = node.children().filter(|it| KINDS.contains(&it.tag_name().name()));
    let (Some(kind), None) = (kinds.next(), kinds.next()) else {
        return Err(format!("SPT must have exactly one of {}", KINDS.join(", ")));
    };
    let is_negated = child(node, "ConditionNegated").map_or(Ok(false), boolean)?;
    Ok(Trigger { test: test(node, kind)?, is_negated, groups })
}

fn test(trigger: Node<'_, '_>, kind: Node<'_, '_>) -> Result<Test, String> {
    let content = child(kind, "Content").map(text).filter(|it| !it.is_empty());
    let subject = |name| {
        only(kind, &[name, "Content"])?;
        Some(text(required(kind, name)?))
            .filter(|it| !it.is_empty())
            .ok_or(format!("{name} is empty"))
    };
    match kind.tag_name().name() {
        "RequestURI" => Test::request_uri(&text(kind)),
        "SessionCase" => one_of(kind, &SessionCase::ALL).map(Test::Case),
        "SIPHeader" => Test::header(&subject("Header")?, content.as_deref()),
        "SessionDescription" => Test::sdp(&subject("Line")?, content.as_deref()),
        _ => {
            let name = text(kind);
            let in_name = |it: char| it.is_ascii_alphanumeric() || "-_".contains(it);
            if name.is_empty() || !name.chars().all(in_name) {
                return Err(unexpected(kind, "the name of one method"));
            }
            let types = extensions(trigger, "RegistrationType")
                .map(|it| one_of(it, &RegistrationType::ALL));
            Ok(Test::method(&name, types.collect::<Result<_, _>>()?))
        }
    }
}
