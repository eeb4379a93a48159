//! The report's charts.

use maud::Markup;

use super::chart::{Axis, Chart, Line, Mark, Shape, one_in};
use super::colour;
use crate::bench::failover::{Case, Failover, Slice};
use crate::bench::goal::{Limit, Step};
use crate::bench::results::Group;
use crate::bench::search::Capacity;
use crate::units::{count, micros};

pub fn latency_against_load(group: &Group<Capacity>, target: f64) -> Markup {
    let lines = Vec::from_iter(measured(group).map(|(line, capacity)| {
        let marks = Vec::from_iter(capacity.curve().into_iter().filter_map(mark_of));
        Line { points: marks.iter().map(|it| it.at).collect(), marks, ..line }
    }));
    let rates = lines.iter().flat_map(|it| &it.points).map(|it| it.0);
    let chart = Chart {
        title: "Latency against load",
        note: "A dot held the target, a ring missed it, and a cross failed too many requests.",
        x: Axis::logarithmic("Exchanges offered a second", rates, round_rate),
        y: times("The p99 of each trial.", &lines, target),
        lines,
        level: target,
        event: None,
    };
    chart.draw()
}

pub fn percentiles(group: &Group<Capacity>, target: f64) -> Markup {
    let (mut lines, mut highest) = (Vec::new(), 0.0_f64);
    for (share, is_dashed) in [(1.0, false), (0.5, true)] {
        for (line, capacity) in measured(group) {
            let curve = capacity.at(share).map_or(&[][..], |it| &it.percentiles_us);
            highest = curve.iter().fold(highest, |highest, it| highest.max(it.0));
            let points = curve.iter().map(|&(percent, time)| (one_in(percent), time)).collect();
            lines.push(Line { is_dashed, points, ..line });
        }
    }
    let chart = Chart {
        title: "Percentiles",
        note: "Solid at each subject's own highest rate, and dashed at half of it.",
        x: Axis::of_percentiles(highest),
        y: times("The latency that this share kept within.", &lines, target),
        lines,
        level: target,
        event: None,
    };
    chart.draw()
}

pub fn timeline(failover: &Failover, case: &Case) -> Markup {
    let loss = |it: &Slice| Mark {
        at: (it.start_ms, f64::INFINITY),
        shape: Shape::Cross,
        text: format!("{} of {} lost", it.lost, it.requests),
    };
    let lines = Vec::from_iter(measured(&case.group).map(|(line, outage)| {
        let slices = outage.timeline.iter();
        let waits = slices.clone().filter_map(|it| Some((it.start_ms, it.longest_wait_us?)));
        let marks = slices.filter(|it| it.lost > 0).map(loss).collect();
        Line { points: waits.collect(), marks, ..line }
    }));
    // Every case has the same scale, so that they can be compared by eye.
    let outages = failover.cases.iter().flat_map(|it| measured(&it.group));
    let waits = outages.flat_map(|it| &it.1.timeline).filter_map(|it| it.longest_wait_us);
    let (target, end) = (failover.delayed_over_us, failover.seconds * 1e3);
    let title = "The longest wait of the requests that were due at each moment.";
    let chart = Chart {
        title: "Timeline",
        note: "A cross at the top is a loss.",
        x: Axis::linear("Time since the fault", [-end / 4.0, end], |it| round_time(it * 1e3)),
        y: Axis::logarithmic(title, waits.chain([2.0 * target]), round_time),
        lines,
        level: target,
        event: Some(0.0),
    };
    chart.draw()
}

/// Each subject that has figures, with a line that has no points yet.
fn measured<T>(group: &Group<T>) -> impl Iterator<Item = (Line<'_>, &T)> {
    group.subjects.iter().enumerate().filter_map(|(at, it)| {
        let (name, colour) = (&it.name, colour(at, &it.name));
        let line = Line { name, colour, is_dashed: false, points: vec![], marks: vec![] };
        Some((line, it.measured()?))
    })
}

fn mark_of(step: &Step) -> Option<Mark> {
    let (rate, p99) = (step.exchanges_a_second, step.latency_us?.p99);
    let shape = match step.missed {
        None => Shape::Dot,
        Some(Limit::Loss) => Shape::Cross,
        Some(_) => Shape::Ring,
    };
    let text = format!("{} a second, p99 {}, {} failed", count(rate), micros(p99), step.failed);
    Some(Mark { at: (rate, p99), shape, text })
}

fn times(title: &'static str, lines: &[Line<'_>], target: f64) -> Axis {
    let values = lines.iter().flat_map(|it| &it.points).map(|it| it.1);
    Axis::logarithmic(title, values.chain([2.0 * target]), round_time)
}

fn round_time(micros: f64) -> String {
    match micros.abs() {
        0.0 => "0".into(),
        1e6.. => format!("{} s", micros / 1e6),
        1e3.. => format!("{} ms", micros / 1e3),
        _ => format!("{micros} µs"),
    }
}

fn round_rate(rate: f64) -> String {
    match rate {
        1e6.. => format!("{}M", rate / 1e6),
        1e3.. => format!("{}k", rate / 1e3),
        _ => rate.to_string(),
    }
}
