//! Starts real servers for tests, ours or a peer, on loopback, and talks to them. Failures panic.

mod authority;
mod cgroup;
mod client;
pub mod overwrite;
mod ports;
mod relay;
mod samples;
mod server;
mod stores;

use std::time::{Duration, Instant};

pub use authority::{Authority, Issued};
pub use cgroup::Cgroup;
pub use client::Client;
pub use pcache_protocol::Frame;
pub use ports::free_port;
pub use relay::{Fault, Relay};
pub use rustix::process::Signal;
pub use samples::samples;
pub use server::Server;
pub use stores::{Azure, S3};

/// Long enough for a busy or emulated machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Polls until `check` is true.
#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !check() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
