//! Line charts as inline SVG. The style sheet gives them their colours.

use maud::{Markup, html};

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 300.0;
/// The edges of the area that has the lines.
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 44.0;

pub struct Chart<'a> {
    pub title: &'a str,
    pub note: &'a str,
    pub x: Axis,
    pub y: Axis,
    pub lines: Vec<Line<'a>>,
    /// The target, across the chart.
    pub level: f64,
    /// The fault, from top to bottom.
    pub event: Option<f64>,
}

pub struct Axis {
    title: &'static str,
    range: [f64; 2],
    is_logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

pub struct Line<'a> {
    pub name: &'a str,
    /// A class of the style sheet.
    pub colour: &'static str,
    pub is_dashed: bool,
    pub points: Vec<(f64, f64)>,
    pub marks: Vec<Mark>,
}

pub struct Mark {
    pub at: (f64, f64),
    pub shape: Shape,
    /// Shown when the pointer rests on it.
    pub text: String,
}

#[derive(Clone, Copy)]
pub enum Shape {
    Dot,
    Ring,
    Cross,
}

impl Axis {
    /// Whole powers of ten, around those of `values` that are above 0.
    pub fn logarithmic(
        title: &'static str,
        values: impl Iterator<Item = f64>,
        label: fn(f64) -> String,
    ) -> Axis {
        let powers = Vec::from_iter(values.filter(|it| *it > 0.0).map(f64::log10));
        let low = powers.iter().copied().reduce(f64::min).unwrap_or(0.0).floor() as i32;
        let high = (powers.iter().copied().fold(0.0, f64::max).ceil() as i32).max(low + 1);
        let ticks = (low..=high).map(|it| 10_f64.powi(it)).map(|it| (it, label(it))).collect();
        Axis { title, range: [low, high].map(|it| 10_f64.powi(it)), is_logarithmic: true, ticks }
    }

    /// With a tick at each multiple of a round step.
    pub fn linear(title: &'static str, [low, high]: [f64; 2], label: fn(f64) -> String) -> Axis {
        let rough = (high - low) / 8.0;
        let power = 10_f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|it| it * power).into_iter().find(|it| *it >= rough);
        let step = step.unwrap_or(10.0 * power);
        let multiples = (low / step).ceil() as i32..=(high / step).floor() as i32;
        let ticks = multiples.map(|it| f64::from(it) * step).map(|it| (it, label(it))).collect();
        Axis { title, range: [low, high], is_logarithmic: false, ticks }
    }

    /// For values from [`one_in`], so that each further nine is as wide as the last.
    pub fn of_percentiles(highest: f64) -> Axis {
        let high = one_in(highest.max(99.0));
        let ticks =
            [50.0, 90.0, 99.0, 99.9, 99.99, 99.999].map(|it| (one_in(it), format!("{it}%")));
        let ticks = ticks.into_iter().filter(|it| it.0 <= high).collect();
        Axis { title: "Share of the answers", range: [2.0, high], is_logarithmic: true, ticks }
    }

    /// What lies beyond an end is drawn at it.
    fn place(&self, value: f64, [from, to]: [f64; 2]) -> f64 {
        let [low, high] = self.range;
        let scale = |it: f64| if self.is_logarithmic { it.log10() } else { it };
        let share = (scale(value.clamp(low, high)) - scale(low)) / (scale(high) - scale(low));
        ((from + share * (to - from)) * 10.0).round() / 10.0
    }
}

/// One answer in so many is slower than this percentile.
pub fn one_in(percent: f64) -> f64 {
    100.0 / (100.0 - percent)
}

impl Chart<'_> {
    pub fn draw(&self) -> Markup {
        let (level, middle) = (self.y(self.level), (LEFT + RIGHT) / 2.0);
        html! {
            figure {
                figcaption { (self.title) }
                ul.legend {
                    @for line in self.lines.iter().filter(|it| !it.is_dashed) {
                        li class=(line.colour) { (line.name) }
                    }
                }
                svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label=(self.title) {
                    @for (value, label) in &self.y.ticks {
                        @let y = self.y(*value);
                        line.grid x1=(LEFT) x2=(RIGHT) y1=(y) y2=(y) {}
                        text x=(LEFT - 8.0) y=(y) dy="4" text-anchor="end" { (label) }
                    }
                    @for (value, label) in &self.x.ticks {
                        @let x = self.x(*value);
                        line.grid x1=(x) x2=(x) y1=(TOP) y2=(BOTTOM) {}
                        text x=(x) y=(BOTTOM + 18.0) text-anchor="middle" { (label) }
                    }
                    text x=(middle) y=(HEIGHT - 6.0) text-anchor="middle" { (self.x.title) }
                    line.rule x1=(LEFT) x2=(RIGHT) y1=(level) y2=(level) {}
                    text.rule x=(LEFT + 4.0) y=(level) dy="-5" { "target" }
                    @if let Some(x) = self.event.map(|it| self.x(it)) {
                        line.rule x1=(x) x2=(x) y1=(TOP) y2=(BOTTOM) {}
                        text.rule x=(x) dx="-5" y=(TOP + 13.0) text-anchor="end" { "fault" }
                    }
                    // The first subject lies on top.
                    @for line in self.lines.iter().rev() { (self.draw_line(line)) }
                }
                p.note { (self.y.title) " " (self.note) }
            }
        }
    }

    fn draw_line(&self, line: &Line<'_>) -> Markup {
        let points = line.points.iter().map(|&(x, y)| format!("{},{}", self.x(x), self.y(y)));
        html! {
            g class=(line.colour) {
                polyline.dashed[line.is_dashed] points=(Vec::from_iter(points).join(" ")) {}
                @for Mark { at, shape, text } in &line.marks {
                    @let (x, y) = (self.x(at.0), self.y(at.1));
                    @let tip = html! { title { (line.name) ": " (text) } };
                    @match shape {
                        Shape::Dot => circle cx=(x) cy=(y) r="3.2" { (tip) },
                        Shape::Ring => circle.ring cx=(x) cy=(y) r="3.2" { (tip) },
                        Shape::Cross => path d={ "M" (x) " " (y) "m-4 -4l8 8m0 -8l-8 8" } { (tip) },
                    }
                }
            }
        }
    }

    fn x(&self, value: f64) -> f64 {
        self.x.place(value, [LEFT, RIGHT])
    }

    fn y(&self, value: f64) -> f64 {
        self.y.place(value, [BOTTOM, TOP])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_round_ticks_and_a_place_for_any_value() {
        let ticks = |axis: &Axis| Vec::from_iter(axis.ticks.iter().map(|it| it.0));
        let of = |values: &[f64]| Axis::logarithmic("", values.iter().copied(), |_| String::new());
        assert_eq!(ticks(&of(&[0.0, 35.0, 1200.0])), [10.0, 100.0, 1000.0, 10_000.0]);
        assert_eq!([ticks(&of(&[])), ticks(&of(&[100.0]))], [[1.0, 10.0], [100.0, 1000.0]]);
        let places = [0.0, 100.0, f64::INFINITY].map(|it| of(&[10.0, 1e3]).place(it, [0.0, 8.0]));
        assert_eq!(places, [0.0, 4.0, 8.0]);
        let linear = Axis::linear("", [-250.0, 1000.0], |_| String::new());
        assert_eq!(ticks(&linear), [-200.0, 0.0, 200.0, 400.0, 600.0, 800.0, 1000.0]);
    }
}
