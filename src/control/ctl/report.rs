//! The API's answers in words.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::print::table;
use crate::control::admin::bodies::Overview;
use crate::ims::transfer::api::{Entry, NodeStatus, Order, Reason, State};

pub fn status(Overview { version, cfs }: &Overview) -> Vec<String> {
    let mut rows = vec![("version", version.as_str())];
    match cfs {
        None => rows.push(("CFS", "this node is not one")),
        Some(cfs) => {
            rows.push(("active CFS", cfs.active.as_deref().unwrap_or("none: orders wait")));
            rows.push(("public key", &cfs.public_key));
            rows.extend(cfs.dns_error.as_deref().map(|error| ("DNS error", error)));
        }
    }
    rows.iter().map(|(name, value)| format!("{name:12}{value}")).collect()
}

pub fn nodes(nodes: &[NodeStatus]) -> Vec<String> {
    let row = |NodeStatus { node, health, draining, users, .. }: &NodeStatus| {
        let state = word(health) + if *draining { ", draining" } else { "" };
        let users = if node.role.has_users() { users.to_string() } else { "-".into() };
        let capacity = node.capacity.to_string();
        [node.name.clone(), node.role.to_string(), state, users, capacity, node.uri.clone()]
    };
    table(["NODE", "ROLE", "STATE", "USERS", "CAPACITY", "URI"], nodes.iter().map(row))
}

pub fn orders(orders: &[Order]) -> Vec<String> {
    let row = |order: &Order| {
        // The formatter panics beyond the year 9999.
        let created = Duration::from_millis(order.created.min(u64::from(u32::MAX) * 1000));
        [
            order.id.to_string(),
            humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + created).to_string(),
            word(&order.state),
            format!("{} {}", kind(order), order.from.name),
            format!("{}/{}", order.moved, order.planned),
            order.stayed.to_string(),
            word(&order.cause),
            order.ordered_by.clone(),
        ]
    };
    table(
        ["ID", "MADE", "STATE", "ORDER", "MOVED", "STAYED", "CAUSE", "BY"],
        orders.iter().map(row),
    )
}

pub fn plan(order: &Order) -> Vec<String> {
    let Order { id, from, planned, on_source, pace, without_lcf, .. } = order;
    let title = if order.state == State::DryRun { "Dry run".into() } else { format!("Order {id}") };
    let title = format!("{title}: {} {} {}", kind(order), from.role, from.name);
    if !from.role.has_users() {
        return vec![title];
    }
    let least = Duration::from_secs(planned.div_ceil(u64::from(*pace).max(1)));
    let least = humantime::format_duration(least);
    let mut lines = vec![format!(
        "{title}, {planned} of its {on_source} users, at {pace} a second ({least} or more)"
    )];
    lines.extend(order.to.iter().map(|to| format!("  {} to {}", to.planned, to.node.name)));
    if *without_lcf > 0 {
        lines.push(format!("  Phones with no LCF on {}: {without_lcf}", from.name));
    }
    lines
}

/// Those whom the order is done with.
pub fn settled(order: &Order) -> u64 {
    order.moved.saturating_add(order.stayed).saturating_add(order.gone)
}

pub fn progress(order: &Order) -> String {
    let others = [
        (order.stayed, "stayed"),
        (order.gone, "left by themselves"),
        (order.calls_left, "calls still on the source"),
    ];
    let others =
        others.iter().filter(|it| it.0 > 0).map(|(count, what)| format!(", {count} {what}"));
    format!("{} of {} moved{}", order.moved, order.planned, String::from_iter(others))
}

/// Of an order that has ended. A drained node is about to be stopped, so its calls count too.
pub fn fell_short(order: &Order) -> bool {
    order.fell_short() || order.drain && order.calls_left > 0
}

/// The summary comes last, where a long account leaves it in view.
pub fn standing(order: &Order, account: Option<&[Entry]>) -> Vec<String> {
    let (id, account) = (order.id, account.unwrap_or_default());
    let verdict = match order.state {
        State::DryRun => return vec!["Nothing has been changed".into()],
        State::Done if !order.from.role.has_users() => {
            return vec![format!("Order {id} is done: {} is draining", order.from.name)];
        }
        State::Running => "is running",
        State::Cancelling => "is being cancelled",
        State::Cancelled => "was cancelled",
        State::Done if fell_short(order) => "fell short",
        State::Done => "is done",
    };
    let mut lines = Vec::new();
    if !account.is_empty() {
        let row = |it: &Entry| [it.user.clone(), word(&it.reason), it.detail.clone()];
        lines = table(["USER", "REASON", "DETAIL"], account.iter().map(row));
    }
    lines.push(format!("Order {id} {verdict}: {}", progress(order)));
    let targets = order.to.iter();
    lines.extend(targets.map(|to| format!("  {} of {} to {}", to.moved, to.planned, to.node.name)));
    let mut reasons = BTreeMap::new();
    for Entry { reason, .. } in account {
        *reasons.entry((word(reason), meaning(*reason))).or_insert(0_u64) += 1;
    }
    lines.extend(
        reasons.iter().map(|((word, meaning), count)| format!("  {count} {word}: {meaning}")),
    );
    if order.drain && order.without_lcf > 0 && order.moved > 0 {
        lines.push("  Phones with no LCF may still have calls on the source".into());
    }
    lines
}

fn meaning(reason: Reason) -> &'static str {
    match reason {
        Reason::NoLcf => "the phone has no LCF. --reattach can move it, and ends its calls",
        Reason::NoAnswer => "the phone did not answer",
        Reason::PhoneRefused => "the phone would not, or could not, register at the target",
        Reason::NotRegistered => "the phone was asked, and did not register elsewhere",
        Reason::HssRefused => "the HSS did not take the new S-CSCF",
        Reason::NoTarget => "every target that had room was down",
        Reason::CameLate => "new users kept coming. Is the CFS in each CSCF's `cfs`?",
        Reason::Cancelled => "the order was cancelled first",
        Reason::CallsLeft => "the user has moved, but not all of their calls",
    }
}

fn kind(order: &Order) -> &'static str {
    if order.drain { "drain" } else { "transfer from" }
}

/// As the JSON has it.
pub fn word(value: &impl Serialize) -> String {
    let value = serde_json::to_value(value).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}
