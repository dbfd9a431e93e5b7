//! Runs the `pcache` program as a user would. One module a subcommand.

mod archive;
mod backup;
mod check_aof;
mod check_rdb;
mod completion;
mod connecting;
mod releases;
mod restore;
mod stores;
mod support;

use std::process::Command;

fn pcache() -> Command {
    Command::new(env!("CARGO_BIN_EXE_pcache"))
}

#[test]
fn prints_its_version() {
    let output = pcache().arg("--version").output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), format!("pcache {}\n", env!("CARGO_PKG_VERSION")));
}
