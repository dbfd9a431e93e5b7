//! Measures the operator with a fleet, prints a table, and fails if a target is missed.
//!
//! `bench-fleet [RUNNING SMALL LARGE]` changes the sizes. It restarts the operator, so that each part has its own
//! peak of memory.

mod fleet;
mod running;
mod scale;

use std::process::ExitCode;

use pcache_e2e::{eventually, operator, scrape};

const MEBIBYTE: f64 = (1 << 20) as f64;
const MAX_MEMORY_MIB: f64 = 64.0;

#[derive(Default)]
struct Table {
    has_missed: bool,
}

impl Table {
    fn note(&self, measure: &str, figure: f64, unit: &str) {
        println!("| {measure} | {figure:.1} {unit} | |");
    }

    fn judge(&mut self, measure: &str, figure: f64, unit: &str, most: f64) {
        let is_met = figure <= most;
        self.has_missed |= !is_met;
        let verdict = if is_met { "" } else { " **missed**" };
        println!("| {measure} | {figure:.1} {unit} | ≤ {most:.1} {unit}{verdict} |");
    }
}

/// What the leading operator has used since it started.
struct Usage {
    peak_mib: f64,
    cpu_seconds: f64,
    reconciles: f64,
}

impl Usage {
    fn now() -> Self {
        eventually("an operator to lead", || {
            let series = scrape(&operator::leader()?, "metrics")?;
            if series["pcache_operator_leader"] != 1.0 {
                return Err("it does not lead yet".to_owned());
            }
            let reconciles = r#"pcache_operator_reconciles_total{kind="PersistentCache",result="ok"}"#;
            Ok(Self {
                peak_mib: series["pcache_operator_memory_resident_peak_bytes"] / MEBIBYTE,
                cpu_seconds: series["pcache_operator_cpu_seconds_total"],
                reconciles: series.get(reconciles).copied().unwrap_or_default(),
            })
        })
    }

    fn of_new_operator() -> Self {
        drop(operator::stop());
        Self::now()
    }
}

fn main() -> ExitCode {
    let sizes: Result<Vec<usize>, _> = std::env::args().skip(1).map(|size| size.parse()).collect();
    let [running, small, large] = match sizes.as_deref() {
        Ok([]) => [30, 50, 500],
        Ok(&[running, small, large]) if running > 1 && (1..large).contains(&small) => [running, small, large],
        _ => {
            eprintln!("usage: bench-fleet [RUNNING SMALL LARGE], such as 30 50 500");
            return ExitCode::from(2);
        }
    };
    let mut table = Table::default();
    println!("| Measure | Result | Target |\n|---|--:|---|");
    running::measure(running, &mut table);
    scale::measure(small, large, &mut table);
    if table.has_missed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
