//! Polling with a deadline.

use std::time::{Duration, Instant};

/// Generous: a container that was killed several times waits out the kubelet's back-off.
const DEADLINE: Duration = Duration::from_secs(300);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Calls `attempt` until it returns `Ok`. At the deadline, panics with `what` and the last error.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    let mut pause = FIRST_PAUSE;
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) if start.elapsed() > DEADLINE => panic!("timed out waiting for {what}: {last}"),
            Err(_) => std::thread::sleep(pause),
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
