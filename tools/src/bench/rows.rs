//! Subjects side by side. The terminal and the page show the same cells.

use std::fmt;

use super::results::{Entry, Group, Outcome};
use crate::units::count;

pub trait Row {
    const HEADINGS: &[&str];

    fn cells(&self) -> Vec<String>;

    /// What subjects are compared by, if more is better.
    fn rate(&self) -> Option<Rate> {
        None
    }

    /// Stands in for the ratio to the first subject, where that is not the one to compare with.
    fn comparison(&self) -> Option<String> {
        None
    }
}

#[derive(Clone, Copy)]
pub struct Rate {
    pub value: f64,
    /// Something other than the subject was the limit.
    pub is_lower_bound: bool,
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", count(self.value), if self.is_lower_bound { "*" } else { "" })
    }
}

impl<T> Entry<T> {
    pub fn measured(&self) -> Option<&T> {
        self.outcome.measured()
    }
}

impl<T: Row> Group<T> {
    pub fn headings(&self) -> Vec<&'static str> {
        let has_ratio = (1..self.subjects.len()).any(|at| self.ratio(at).is_some());
        T::HEADINGS.iter().copied().chain(has_ratio.then_some("imsplane is")).collect()
    }

    /// One for each heading, or else why there are none.
    pub fn cells(&self, at: usize) -> Result<Vec<String>, String> {
        match &self.subjects[at].outcome {
            Outcome::Skipped(why) => Err(format!("skipped: {why}")),
            Outcome::Failed(why) => Err(format!("FAILED: {why}")),
            Outcome::Measured(it) => {
                let mut cells = it.cells();
                cells.resize(self.headings().len(), self.ratio(at).unwrap_or_default());
                Ok(cells)
            }
        }
    }

    pub fn rate(&self, at: usize) -> Option<Rate> {
        self.subjects.get(at)?.measured()?.rate()
    }

    /// The first subject's rate over this one's. Two lower bounds say nothing of each other.
    pub fn ratio(&self, at: usize) -> Option<String> {
        if let Some(own) = self.subjects.get(at)?.measured()?.comparison() {
            return Some(own);
        }
        let [ours, theirs] = [0, at].map(|at| self.rate(at).filter(|it| it.value > 0.0));
        let (ours, theirs) = ours.zip(theirs).filter(|_| at > 0)?;
        let bound = match (ours.is_lower_bound, theirs.is_lower_bound) {
            (true, true) => return None,
            (true, false) => "≥ ",
            (false, true) => "≤ ",
            (false, false) => "",
        };
        Some(match ours.value / theirs.value {
            ratio @ ..1.0 => format!("{bound}{:.0}%", ratio * 100.0),
            ratio => format!("{bound}{ratio:.1}x"),
        })
    }

    pub fn print(&self, title: &str) {
        let print = |label: &str, cells: Vec<String>| {
            let cells = String::from_iter(cells.iter().map(|it| format!("{it:>15}")));
            println!("{}", format!("  {label:<20}{cells}").trim_end());
        };
        println!("\n{}: {title}", self.path);
        print("", self.headings().into_iter().map(String::from).collect());
        for (at, Entry { name, .. }) in self.subjects.iter().enumerate() {
            match self.cells(at) {
                Ok(cells) => print(name, cells),
                Err(why) => println!("  {name:<20} {why}"),
            }
        }
    }
}
