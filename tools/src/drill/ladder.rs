//! The ladder diagram of a drill.

use std::fmt::Write;
use std::time::Duration;

use super::seen::Party;

/// From one party's line to the next, with few parties and with many.
const WIDE: usize = 14;
const NARROW: usize = 11;
const FEW: usize = 7;
const MARGIN: usize = 10;
/// A drill that fails under load leaves thousands, of which the last tell why.
const MAX_ROWS: usize = 300;

pub enum Row<'a> {
    Arrow(Arrow),
    Note(Duration, &'a str),
    /// So many messages that are not drawn.
    Folded(usize),
}

pub struct Arrow {
    pub at: Duration,
    pub from: Party,
    pub to: Party,
    pub label: String,
    pub details: String,
}

/// Times count from `start`. A party with no arrow is left out.
pub fn draw(parties: &[Party], start: Duration, rows: &[Row<'_>]) -> String {
    let rows = &rows[rows.len().saturating_sub(MAX_ROWS)..];
    let takes_part = |party: &Party| {
        rows.iter().any(|row| matches!(row, Row::Arrow(it) if [it.from, it.to].contains(party)))
    };
    let parties = Vec::from_iter(parties.iter().copied().filter(takes_part));
    let span = if parties.len() <= FEW { WIDE } else { NARROW };
    let names: String = parties.iter().map(|name| format!("{name:^span$}")).collect();
    let mut text = format!("{:1$}{2}\n", "", MARGIN + 1 - span.div_ceil(2), names.trim_end());
    let rails = vec!["|"; parties.len()].join(&" ".repeat(span - 1));
    let place = |party| parties.iter().position(|&it| it == party).unwrap_or_default() * span;
    let clock = |at: Duration| format!("{:.3}", at.saturating_sub(start).as_secs_f64());
    for row in rows {
        let (time, picture, beside) = match row {
            Row::Arrow(Arrow { at, from, to, label, details }) => {
                (clock(*at), arrow(&rails, place(*from), place(*to), label), details.clone())
            }
            Row::Note(at, note) => (clock(*at), format!("== {note}"), String::new()),
            Row::Folded(count) => (String::new(), rails.replace('|', ":"), format!("{count} more")),
        };
        let line = format!("{time:>0$}  {picture}  {beside}", MARGIN - 2);
        writeln!(text, "{}", line.trim_end()).expect("a string takes any write");
    }
    text
}

fn arrow(rails: &str, from: usize, to: usize, label: &str) -> String {
    let room = from.abs_diff(to).saturating_sub(2);
    let label = if label.len() + 2 <= room { format!(" {label} ") } else { label.to_owned() };
    let arrow = if from < to { format!("{label:-^room$}>") } else { format!("<{label:-^room$}") };
    format!("{}{arrow}{}", &rails[..=from.min(to)], &rails[from.max(to)..])
}
