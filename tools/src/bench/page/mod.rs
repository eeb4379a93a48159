//! The report: one HTML file, with no script and nothing to fetch.

mod chart;
mod figures;
mod method;

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::failover::{Case, Failover, Outage};
use super::goal::{Goal, Step};
use super::latency::Latency;
use super::results::{Group, Results};
use super::rows::{Rate, Row};
use super::search::{Capacity, Search};
use super::throughput::Throughput;
use crate::units::{count, micros};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn write(results: &Results, goal: &Goal, subject: &str, mut file: File) -> Result<()> {
    let (machine, title) = (&results.machine, format!("Benchmark of {subject}"));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    h1 { (title) }
                    p { (results.date.replace('T', " ").replace('Z', " UTC")) " · " (machine.processor) }
                }
                @if machine.is_debug_build {
                    p.warning { "This was a debug build, whose figures mean nothing." }
                }
                @if results.has_failure() {
                    p.warning { "Not every measurement held. Its row says why." }
                }
                (summary(results, goal))
                @if let Some(it) = &results.search { (search(it, goal)) }
                @if let Some(it) = &results.latency { (latency(it)) }
                @if let Some(it) = &results.failover { (failover(it)) }
                @if let Some(it) = &results.throughput { (throughput(it)) }
                (method::section(results))
            }
        }
    };
    file.write_all(page.into_string().as_bytes()).context("cannot write the report")
}

/// The first subject's figure on each path, and its peer's.
fn summary(results: &Results, goal: &Goal) -> Markup {
    let per_core = if results.cores.is_some() { " on one core" } else { "" };
    html! {
        section #summary {
            @if let Some(search) = &results.search {
                h2 { "The highest rate" (per_core) " with " (goal.describe()) }
                .cards { @for group in &search.paths { (rate_card(group, "exchanges a second")) } }
            } @else if let Some(throughput) = &results.throughput {
                h2 { "Throughput" (per_core) }
                .cards { @for group in &throughput.paths { (rate_card(group, "messages a second")) } }
            }
            @if let Some(failover) = &results.failover {
                h2 { "Time after a fault until every new request is served promptly again" }
                .cards { @for case in &failover.cases { (outage_card(case)) } }
            }
        }
    }
}

fn rate_card<T: Row>(group: &Group<T>, unit: &str) -> Markup {
    let figure =
        |it: Rate| format!("{}{}", if it.is_lower_bound { "≥ " } else { "" }, count(it.value));
    let peer = group.subjects.get(1).filter(|it| colour(1, &it.name) == "peer");
    html! {
        @if let Some(rate) = group.rate(0) {
            .card {
                p.what { (protocol(group)) ": " (group.traffic) }
                p.figure { (figure(rate)) }
                p { (unit) }
                @if let Some((peer, theirs)) = peer.zip(group.rate(1)) {
                    .beside {
                        p { (peer.name) ": " b { (figure(theirs)) } }
                        @if let Some(ratio) = group.ratio(1) { p { "imsplane is " b { (ratio) } " that" } }
                    }
                }
            }
        }
    }
}

fn outage_card(Case { fault, group }: &Case) -> Markup {
    let losses = |it: &Outage| {
        let doubt = if it.generator_was_the_limit { ", but the generator was held up" } else { "" };
        format!("{} of {} requests lost{doubt}", count(it.lost as f64), count(it.requests as f64))
    };
    html! {
        @if let Some(outage) = group.subjects[0].measured() {
            .card {
                p.what { (protocol(group)) ": " (fault.describe()) }
                p.figure { (outage.back()) }
                p { (losses(outage)) }
                @for peer in &group.subjects[1..] {
                    @if let Some(it) = peer.measured() {
                        .beside { p { (peer.name) ": " b { (it.back()) } } p { (losses(it)) } }
                    }
                }
            }
        }
    }
}

fn protocol<T>(group: &Group<T>) -> &'static str {
    if group.path.starts_with("cx") || group.path == "diameter" { "Diameter" } else { "SIP" }
}

fn search(search: &Search, goal: &Goal) -> Markup {
    html! {
        section #search {
            h2 { "Capacity and latency" }
            p {
                "The highest steady rate with " (goal.describe()) ". An exchange is a request and its "
                "answer, or a whole call. Latency runs from when a request was due, so a stall is not hidden."
            }
            @for group in &search.paths {
                article {
                    h3 { code { (group.path) } (group.traffic) }
                    (table(group))
                    @if group.subjects.iter().any(|it| it.measured().is_some()) {
                        .pair {
                            (figures::latency_against_load(group, search.p99_us))
                            (figures::percentiles(group, search.p99_us))
                        }
                        (trials(group))
                    }
                }
            }
        }
    }
}

fn trials(group: &Group<Capacity>) -> Markup {
    let headings = ["exchanges/s", "requests", "failed", "p50", "p99", "p99.9", "max", "verdict"];
    let row = |name: &str, step: &Step| {
        let times = step.latency_us.map(|it| [it.p50, it.p99, it.p99_9, it.max].map(micros));
        let counts = [step.exchanges_a_second, step.requests as f64, step.failed as f64].map(count);
        let verdict = step.missed.map_or("held".into(), |it| format!("missed: {}", it.name()));
        let cells = counts.into_iter().chain(times.unwrap_or_default()).chain([verdict]);
        html! { tr { th scope="row" { (name) } @for cell in cells { td { (cell) } } } }
    };
    html! {
        details {
            summary { "Every trial, in its order" }
            .scroll { table {
                tr { td {} @for it in headings { th scope="col" { (it) } } }
                @for subject in &group.subjects {
                    @for step in subject.measured().iter().flat_map(|it| &it.trials) {
                        (row(&subject.name, step))
                    }
                }
            } }
        }
    }
}

fn latency(latency: &Latency) -> Markup {
    html! {
        section #latency {
            h2 { "The round trip" }
            p {
                "From a request to its answer: alone, with nothing else in flight, and at half of the "
                "most that imsplane forwards. The bare relay gets that same rate."
            }
            @for it in &latency.paths {
                article {
                    h3 { code { (it.group.path) } (it.title()) }
                    (table(&it.group))
                    @if let Some(verdict) = it.verdict() { p { (verdict) "." } }
                }
            }
        }
    }
}

fn failover(failover: &Failover) -> Markup {
    html! {
        section #failover {
            h2 { "Failover" }
            p {
                "A steady " (count(failover.exchanges_a_second)) " exchanges a second, for " (failover.seconds)
                " s after the fault. Service is back once each new request is served within "
                (micros(failover.delayed_over_us)) " again. A slower one is delayed. One that is refused, "
                "answered wrongly or never answered is lost."
            }
            .pair {
                @for case in &failover.cases {
                    article {
                        h3 { code { (case.group.path) } (case.fault.describe()) }
                        (table(&case.group))
                        @if case.group.subjects.iter().any(|it| it.measured().is_some()) {
                            (figures::timeline(failover, case))
                        }
                    }
                }
            }
        }
    }
}

fn throughput(throughput: &Throughput) -> Markup {
    html! {
        section #throughput {
            h2 { "Throughput when saturated" }
            p {
                "The most that one core forwards, with no target for latency, which here is mostly "
                "queueing. A message is one forwarded request or answer. In a crowd, “at” is the share "
                "that imsplane keeps of its rate without it."
            }
            @for group in &throughput.paths {
                article { h3 { code { (group.path) } (group.traffic) } (table(group)) }
            }
        }
    }
}

/// With a bar for each rate, if there are several to compare.
fn table<T: Row>(group: &Group<T>) -> Markup {
    let rates = Vec::from_iter((0..group.subjects.len()).filter_map(|at| group.rate(at)));
    let highest = rates.iter().fold(1.0, |highest, it| it.value.max(highest));
    let (headings, has_bars) = (group.headings(), rates.len() > 1);
    let rows = Vec::from_iter((0..group.subjects.len()).map(|at| group.cells(at)));
    let has_mark = |mark| rows.iter().flatten().any(|cells| cells[0].contains(mark));
    html! {
        .scroll { table {
            tr { td {} @if has_bars { td {} } @for it in &headings { th scope="col" { (it) } } }
            @for (at, (subject, row)) in group.subjects.iter().zip(&rows).enumerate() {
                tr class=(colour(at, &subject.name)) {
                    th scope="row" { (subject.name) }
                    @match row {
                        Ok(cells) => {
                            @if let Some(rate) = group.rate(at).filter(|_| has_bars) {
                                td.bar { div style=(format!("width: {:.1}%", 100.0 * rate.value / highest)) {} }
                            }
                            @for cell in cells { td { (cell) } }
                        }
                        Err(why) => td.why colspan=(headings.len() + usize::from(has_bars)) { (why) },
                    }
                }
            }
        } }
        @if has_mark('*') { p.note { "* The subject was not the limit, so it may do more than this." } }
        @if has_mark('?') { p.note { "? The generator was held up, so this row means little." } }
    }
}

/// A class of the style sheet.
fn colour(at: usize, name: &str) -> &'static str {
    match name {
        _ if at == 0 || name.starts_with("a table") || name.starts_with("imsplane") => "ours",
        _ if name.starts_with("bare relay") => "bare",
        _ => "peer",
    }
}
