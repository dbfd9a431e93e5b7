//! Black-box tests of the real binary, beside real Redis and Valkey.

mod access;
mod blocking;
mod config_files;
mod connections;
mod diagnosis;
mod differential;
mod interchange;
mod limits;
mod lua_replies;
mod memory;
mod messages;
mod peer;
mod persistence;
mod replication;
mod scripts;
mod tls;
mod tools;
mod transactions;

use pcache_testkit::Server;

const PROGRAM: &str = env!("CARGO_BIN_EXE_pcache-server");

#[track_caller]
fn start(args: &[&str]) -> Server {
    Server::started(PROGRAM, args)
}

/// Runs a test on us and on Redis, which shows that what it expects is what Redis does.
fn on_both(args: &[&str], test: impl Fn(&Server)) {
    test(&Server::redis(args));
    test(&start(args));
}
