//! Black-box tests of the real binary, beside real Redis and Valkey.

mod connections;

use pcache_testkit::Server;

const PROGRAM: &str = env!("CARGO_BIN_EXE_pcache-server");

#[track_caller]
fn start(args: &[&str]) -> Server {
    Server::started(PROGRAM, args)
}
