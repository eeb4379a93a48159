//! How lines look on standard error.

use std::io;

use tracing::Level;
use tracing_subscriber::fmt::format::debug_fn;

use crate::control::config::log::{self, Format};

/// A program that embeds us may have a subscriber of its own, and then that stays.
pub fn install(config: &log::Log) {
    let level = match config.level {
        log::Level::Info => Level::INFO,
        log::Level::Warn => Level::WARN,
    };
    let lines = tracing_subscriber::fmt().with_ansi(false).with_target(false);
    let lines = lines.with_max_level(level).with_writer(io::stderr);
    // The sentence says all that the other fields do.
    let sentence = debug_fn(|out, field, value| match field.name() {
        "message" => write!(out, "{}", escape_controls(&format!("{value:?}"))),
        _ => Ok(()),
    });
    let _ = match config.format {
        Format::Text => lines.fmt_fields(sentence).try_init(),
        Format::Json => lines.json().flatten_event(true).try_init(),
    };
}

/// A peer's text must not start a line of its own, or drive the terminal.
pub fn escape_controls(line: &str) -> String {
    let mut escaped = String::with_capacity(line.len());
    for c in line.chars() {
        if c.is_control() { escaped.extend(c.escape_default()) } else { escaped.push(c) }
    }
    escaped
}
