//! The ladder diagram of a drill.

use std::time::Duration;

use imsplane::internal::trace::ladder::Ladder;

use super::seen::Party;

/// From one party's line to the next, with few parties and with many.
const WIDE: usize = 14;
const NARROW: usize = 11;
const FEW: usize = 7;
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
    let ladder = Ladder::new(&parties, span, start);
    let place = |party: &Party| parties.iter().position(|it| it == party).unwrap_or_default();
    let lines = rows.iter().map(|row| match row {
        Row::Arrow(Arrow { at, from, to, label, details }) => {
            ladder.arrow(*at, [from, to].map(place), label, details)
        }
        Row::Note(at, note) => ladder.note(*at, note),
        Row::Folded(count) => ladder.gap(&format!("{count} more")),
    });
    [ladder.heading()].into_iter().chain(lines).map(|line| line + "\n").collect()
}
