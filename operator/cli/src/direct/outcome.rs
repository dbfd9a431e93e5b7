//! How a backup or a restore shows its progress and its end, to people and to the operator.

use std::cell::RefCell;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use indicatif::ProgressBar;
use pcache_backup::Progress;
use serde_json::{Value, json};

use crate::report::{Lines, conclude, progress_bar};

/// With these, a report stays within the 4 kB that Kubernetes keeps of a termination message.
const MAX_REPORTED_BYTES: usize = 2000;
const MAX_REPORTED_LIST_BYTES: usize = 1400;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutcomeArgs {
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
    /// Also write that JSON to a file, shortened to 4 kB
    #[arg(long, value_name = "FILE")]
    report_file: Option<PathBuf>,
}

impl OutcomeArgs {
    pub fn finish(&self, outcome: anyhow::Result<(Value, Lines)>) -> anyhow::Result<ExitCode> {
        let report = match &outcome {
            Ok((report, _)) => report.clone(),
            Err(error) => {
                let known = error.downcast_ref::<pcache_backup::Error>().map(|error| error.reason);
                let reason = known.unwrap_or(pcache_backup::Reason::InvalidSettings);
                json!({"error": {"reason": reason, "message": format!("{error:#}")}})
            }
        };
        if let Some(path) = &self.report_file {
            std::fs::write(path, shortened(&report, MAX_REPORTED_BYTES).to_string())
                .with_context(|| format!("cannot write the report to {}", path.display()))?;
        }
        match outcome {
            Ok((_, lines)) => conclude(self.json.then_some(report), &lines, true),
            Err(error) => conclude(self.json.then_some(report), &Lines::default(), false).and(Err(error)),
        }
    }
}

fn shortened(value: &Value, max_text_bytes: usize) -> Value {
    match value {
        Value::String(text) => {
            let mut room = max_text_bytes;
            let fits = |character: &char| {
                room = room.saturating_sub(json!(character).to_string().len() - 2);
                room > 0
            };
            Value::String(text.chars().take_while(fits).collect())
        }
        Value::Array(items) => {
            let mut room = MAX_REPORTED_LIST_BYTES;
            let fits = |item: &Value| {
                room = room.saturating_sub(item.to_string().len() + 1);
                room > 0
            };
            items.iter().map(|item| shortened(item, MAX_REPORTED_LIST_BYTES / 3)).take_while(fits).collect()
        }
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| (name.clone(), shortened(field, max_text_bytes))).collect()
        }
        other => other.clone(),
    }
}

/// A line for each step on standard error, and on a terminal a bar below it.
#[derive(Default)]
pub struct Steps(RefCell<Option<(String, ProgressBar)>>);

impl Progress for Steps {
    fn begin(&self, step: &str, size_bytes: Option<u64>) {
        if self.0.take().is_none_or(|(previous, _)| previous != step) {
            eprintln!("{step}");
        }
        let bar =
            size_bytes.filter(|_| io::stderr().is_terminal()).map_or_else(ProgressBar::hidden, progress_bar);
        self.0.replace(Some((step.to_owned(), bar)));
    }

    fn advance(&self, bytes: u64) {
        if let Some((_, bar)) = &*self.0.borrow() {
            bar.inc(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_of_any_size_fits_a_termination_message() {
        let pruned = vec!["20261220T030000Z-0a1b2c"; 500];
        let backup = json!({"id": pruned[0], "pruned": pruned, "warnings": vec!["\u{1}é".repeat(5000); 9]});
        let failure = json!({"error": {"reason": "StoreFailed", "message": "\"".repeat(50_000)}});
        for report in [&backup, &failure] {
            assert!(shortened(report, MAX_REPORTED_BYTES).to_string().len() < 3500);
        }
        assert_eq!(shortened(&backup, MAX_REPORTED_BYTES)["id"], backup["id"]);
    }
}
