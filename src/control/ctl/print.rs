//! All that `ctl` writes passes here, since some of it is text that a phone chose.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

use crate::control::admin::bodies::Failure;

#[derive(Clone, Copy)]
pub struct Printer {
    pub json: bool,
}

impl Printer {
    /// A command has one, or else a failure.
    pub fn result<T: Serialize>(self, result: &T, as_text: impl FnOnce(&T) -> Vec<String>) {
        if self.json {
            let json = serde_json::to_string_pretty(result).expect("it has only strings as keys");
            write_out(json.lines());
        } else {
            self.text(as_text(result));
        }
    }

    /// Lines that the JSON has no use for.
    pub fn text(self, lines: Vec<String>) {
        if !self.json {
            write_out(lines.iter().map(String::as_str));
        }
    }

    pub fn failure(self, failure: &Failure) {
        aside(&format!("error: {}", failure.message));
        self.result(failure, |_| Vec::new());
    }
}

/// A line on standard error.
pub fn aside(line: &str) {
    let _ = writeln!(io::stderr(), "{}", harmless(line));
}

/// For output that goes on for as long as it has a reader.
pub fn lines(mut lines: impl Iterator<Item = String>) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    lines.try_for_each(|line| writeln!(out, "{}", harmless(&line))).and_then(|()| out.flush())
}

fn write_out<'a>(mut lines: impl Iterator<Item = &'a str>) {
    let mut out = BufWriter::new(io::stdout().lock());
    // A reader such as `head` may have gone.
    let _ = lines.try_for_each(|line| writeln!(out, "{}", harmless(line)));
}

/// Escapes what would drive a terminal, break the line or reorder it, as JSON would escape it.
fn harmless(line: &str) -> String {
    let mut escaped = String::with_capacity(line.len());
    for c in line.chars() {
        let is_layout =
            matches!(c as u32, 0x61c | 0x200e | 0x200f | 0x2028..=0x202e | 0x2066..=0x2069);
        if c.is_control() || is_layout {
            escaped += &format!("\\u{:04x}", c as u32);
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Lines of columns as wide as their widest cell, within reason. The first row is the heading.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Vec<String> {
    const WIDEST: usize = 60;
    let rows = rows.map(|row| row.map(|cell| harmless(&cell)));
    let rows = Vec::from_iter([heading.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).fold(0, usize::max).min(WIDEST)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        String::from_iter(cells).trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_would_drive_a_terminal_is_escaped_and_json_keeps_its_meaning() {
        let text = "é\x1b[2J\r\n\x7f\u{9b}\u{202e}";
        assert_eq!(harmless(text), r"é\u001b[2J\u000d\u000a\u007f\u009b\u202e");
        let json = harmless(&serde_json::to_string(text).unwrap());
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }
}
