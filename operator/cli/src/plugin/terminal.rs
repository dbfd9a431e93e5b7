//! How the plugin prints, and how it asks.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::ensure;
use k8s_openapi::jiff::Timestamp;
use serde::Serialize;

use crate::report::print;

#[derive(clap::Args)]
pub struct Output {
    /// Print for programs
    #[arg(short, long, global = true, value_name = "FORMAT", value_parser = ["json"])]
    output: Option<String>,
}

impl Output {
    pub fn is_json(&self) -> bool {
        self.output.is_some()
    }

    pub fn print(&self, value: &impl Serialize, text: &str) -> anyhow::Result<ExitCode> {
        print(&if self.is_json() { serde_json::to_string_pretty(value)? + "\n" } else { text.to_owned() })?;
        Ok(ExitCode::SUCCESS)
    }
}

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

impl Consent {
    /// Fails unless the user agrees to `what`.
    pub fn obtain(&self, what: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        ensure!(io::stdin().is_terminal(), "this would {what}; give --yes to go ahead");
        eprint!("This will {what}. Go ahead? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
        Ok(())
    }
}

/// Aligns columns as kubectl does. `skip` leaves out that many leading columns.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    skip: usize,
) -> String {
    let rows: Vec<_> = [heading.map(str::to_owned)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).skip(skip).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("   ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or("-".to_owned(), |cell| cell.to_string())
}

/// In the largest unit of which there are at least two.
pub fn span(seconds: i64) -> String {
    let unit = [(86_400, 'd'), (3600, 'h'), (60, 'm')].into_iter().find(|(length, _)| seconds >= 2 * length);
    let (length, letter) = unit.unwrap_or((1, 's'));
    format!("{}{letter}", seconds.max(0) / length)
}

pub fn seconds_since(time: Timestamp, now: Timestamp) -> i64 {
    now.duration_since(time).as_secs()
}
