//! How commands print: the progress bar, the layout of a report and the exit code.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on standard error, drawn only on a terminal and cleared when dropped. Feed it with `wrap_read`.
pub fn progress_bar(total_bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
        .expect("the template is valid");
    ProgressBar::new(total_bytes).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Labelled lines for a person to read.
#[derive(Default)]
pub struct Lines(String);

impl Lines {
    /// An empty label continues the line before.
    pub fn add(&mut self, label: &str, value: impl Display) {
        let colon = if label.is_empty() { "" } else { ":" };
        self.0 += &format!("{:<14}{value}\n", format!("{label}{colon}"));
    }

    pub fn add_list(&mut self, label: &str, values: impl IntoIterator<Item: Display>) {
        for (index, value) in values.into_iter().enumerate() {
            self.add(if index == 0 { label } else { "" }, value);
        }
    }
}

impl Display for Lines {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

pub fn size(bytes: u64) -> String {
    if bytes < 1024 { format!("{bytes} bytes") } else { format!("{} ({bytes} bytes)", HumanBytes(bytes)) }
}

/// Prints `json` if it is given and `lines` if not, and returns the exit code.
pub fn conclude(
    json: Option<serde_json::Value>,
    lines: &Lines,
    is_success: bool,
) -> anyhow::Result<ExitCode> {
    print(&json.map_or_else(|| lines.0.clone(), |json| format!("{json:#}\n")))?;
    Ok(if is_success { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        // A reader such as `head` has seen enough, and the verdict still stands.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}
