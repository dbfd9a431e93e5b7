//! The PersistentCache operator.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;
use clap::Parser;
use pcache_operator::Error;
use tracing_subscriber::EnvFilter;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let options = pcache_operator::Options::parse();
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into());
    tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false).with_env_filter(filter).init();
    match pcache_operator::run(options).await {
        Err(error @ Error::LeaseLost) => {
            tracing::warn!(%error, "starting again");
            start_again()
        }
        outcome => Ok(outcome?),
    }
}

/// Ends all that is under way, as an exit would. But after a few exits the kubelet waits minutes before a restart, and
/// no cache could fail over meanwhile.
fn start_again() -> anyhow::Result<()> {
    let program = std::env::current_exe().context("cannot find this program")?;
    Err(Command::new(program).args(std::env::args_os().skip(1)).exec()).context("cannot start again")
}
