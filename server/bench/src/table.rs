//! The table of speed figures.

use crate::contenders::Bench;

/// The ratio to the better peer that we aim for.
#[derive(Clone, Copy)]
pub enum Target {
    /// Ours over theirs, for a cost.
    AtMost(f64),
    /// Ours over theirs, for a rate.
    AtLeast(f64),
    /// Theirs over ours, for a time.
    Faster(f64),
}

#[derive(Clone, Copy)]
pub struct Measure {
    pub name: &'static str,
    pub unit: &'static str,
    pub target: Target,
}

#[derive(Clone)]
pub struct Row {
    pub case: String,
    pub measure: Measure,
    /// Ours, then the peers'.
    pub medians: Vec<f64>,
}

pub fn print_heading(bench: &Bench) {
    let names: Vec<_> = bench.contenders.iter().map(|contender| contender.name).collect();
    println!(
        "| Measure | {} | To the better peer | Target |\n|---|{}---|---|",
        names.join(" | "),
        "--:|".repeat(names.len())
    );
}

impl Row {
    pub fn title(&self) -> String {
        format!("{}: {}", self.case, self.measure.name)
    }

    /// How many times better we are than the better peer.
    pub fn advantage(&self) -> f64 {
        let is_rate = matches!(self.measure.target, Target::AtLeast(_));
        let over = |&peer: &f64| if is_rate { self.medians[0] / peer } else { peer / self.medians[0] };
        self.medians[1..].iter().map(over).fold(f64::NAN, f64::min)
    }

    /// The advantage that meets the target.
    pub fn goal(&self) -> f64 {
        match self.measure.target {
            Target::AtMost(share) => 1.0 / share,
            Target::AtLeast(times) | Target::Faster(times) => times,
        }
    }
}

/// To three significant digits, or whole.
pub fn rounded(figure: f64) -> String {
    format!("{figure:.*}", [100.0, 10.0, 1.0].iter().filter(|&&bound| figure < bound).count())
}

impl std::fmt::Display for Row {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let figures: Vec<_> =
            self.medians.iter().map(|&median| format!("{} {}", rounded(median), self.measure.unit)).collect();
        let (ratio, target) = match self.measure.target {
            Target::AtMost(share) => (format!("{:.2}×", 1.0 / self.advantage()), format!("≤ {share}×")),
            Target::AtLeast(times) => (format!("{:.2}×", self.advantage()), format!("≥ {times}×")),
            Target::Faster(times) => (format!("{:.2}× as fast", self.advantage()), format!("≥ {times}×")),
        };
        let verdict = if self.advantage() < self.goal() { " **missed**" } else { "" };
        write!(out, "| {} | {} | {ratio} | {target}{verdict} |", self.title(), figures.join(" | "))
    }
}
