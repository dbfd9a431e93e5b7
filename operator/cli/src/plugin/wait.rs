//! Waiting for the cluster to do what it was asked.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use anyhow::bail;
use jiff::SignedDuration;

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// Looks in a row that may fail, so that a long wait survives a hiccup of the API server.
const TOLERATED_FAILURES: u32 = 5;

/// Looks until `look` breaks. What it continues with is the state, which is shown whenever it changes.
pub fn until<T>(
    timeout: Option<SignedDuration>,
    mut look: impl FnMut() -> anyhow::Result<ControlFlow<T, String>>,
) -> anyhow::Result<T> {
    let (start, mut shown, mut failures) = (Instant::now(), String::new(), 0);
    loop {
        match look() {
            Ok(Break(outcome)) => return Ok(outcome),
            Ok(Continue(state)) => {
                if state != shown {
                    eprintln!("{state}");
                }
                (shown, failures) = (state, 0);
            }
            Err(error) if failures == TOLERATED_FAILURES => return Err(error),
            Err(_) => failures += 1,
        }
        if let Some(timeout) =
            timeout.filter(|timeout| start.elapsed().as_secs_f64() >= timeout.as_secs_f64())
        {
            bail!("gave up after {timeout:#}: {shown}");
        }
        std::thread::sleep((start.elapsed() / 20).clamp(PAUSE, LONGEST_PAUSE));
    }
}
