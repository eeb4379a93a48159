//! The lines of a ladder diagram, for `imsplane ctl trace` and for the lab's drills.

use std::time::Duration;

const MARGIN: usize = 10;

pub struct Ladder {
    /// From one party's line to the next.
    span: usize,
    names: String,
    rails: String,
    start: Duration,
}

impl Ladder {
    /// Times count from `start`.
    pub fn new(parties: &[impl AsRef<str>], span: usize, start: Duration) -> Ladder {
        let names = parties.iter().map(|name| format!("{:^span$}", name.as_ref())).collect();
        let rails = vec!["|"; parties.len()].join(&" ".repeat(span - 1));
        Ladder { span, names, rails, start }
    }

    pub fn heading(&self) -> String {
        let indent = self.margin() + 1 - self.span.div_ceil(2);
        format!("{:indent$}{}", "", self.names.trim_end())
    }

    /// The ends are positions among the parties.
    pub fn arrow(&self, at: Duration, ends: [usize; 2], label: &str, beside: &str) -> String {
        let [from, to] = ends.map(|party| party * self.span);
        if from == to {
            return self.line(Some(at), &self.rails, &format!("{label} to itself {beside}"));
        }
        let room = from.abs_diff(to) - 2;
        let label = if label.len() + 2 <= room { format!(" {label} ") } else { label.to_owned() };
        let arrow = if from < to {
            format!("{label:-^room$.room$}>")
        } else {
            format!("<{label:-^room$.room$}")
        };
        let (left, right) = (&self.rails[..=from.min(to)], &self.rails[from.max(to)..]);
        self.line(Some(at), &format!("{left}{arrow}{right}"), beside)
    }

    pub fn note(&self, at: Duration, note: &str) -> String {
        self.line(Some(at), &format!("== {note}"), "")
    }

    /// Stands for messages that are not drawn.
    pub fn gap(&self, beside: &str) -> String {
        self.line(None, &self.rails.replace('|', ":"), beside)
    }

    fn margin(&self) -> usize {
        MARGIN.max(self.span / 2)
    }

    fn line(&self, at: Option<Duration>, picture: &str, beside: &str) -> String {
        let time = at.map(|at| format!("{:.3}", at.saturating_sub(self.start).as_secs_f64()));
        let (time, width) = (time.unwrap_or_default(), self.margin() - 2);
        format!("{time:>width$}  {picture}  {beside}").trim_end().to_owned()
    }
}
