//! Figures as people read them.

use std::time::Duration;

/// To the nearest whole number, with commas between the thousands.
pub fn count(value: f64) -> String {
    let mut text = format!("{value:.0}");
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

pub fn time(duration: Duration) -> String {
    match duration.as_micros() {
        micros @ ..1000 => format!("{micros} µs"),
        ..100_000 => format!("{:.1} ms", duration.as_secs_f64() * 1e3),
        _ => format!("{} ms", duration.as_millis()),
    }
}

pub fn micros(value: f64) -> String {
    time(Duration::from_secs_f64(value / 1e6))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_grouped_and_scaled() {
        assert_eq!([0.2, 999.0, 999.6, 1234567.0].map(count), ["0", "999", "1,000", "1,234,567"]);
        let times = [999, 1260, 250_000].map(Duration::from_micros).map(time);
        assert_eq!(times, ["999 µs", "1.3 ms", "250 ms"]);
    }
}
