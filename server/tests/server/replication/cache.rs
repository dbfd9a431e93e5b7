//! Fenced instances, and the steps that a coordinator takes with them.

use std::thread::JoinHandle;
use std::time::Instant;

use pcache_testkit::{Frame, Server};

use super::field;

pub fn instance(args: &[&str]) -> Server {
    crate::start(&[&["--fence-cache", "shop/carts", "--appendonly", "yes"], args].concat())
}

/// Sends `PCACHE.FENCE verb run-id rest`.
#[track_caller]
pub fn ask(server: &Server, verb: &str, rest: &str) -> String {
    server.client().run(&format!("PCACHE.FENCE {verb} {} {rest}", field(server, "run_id")))
}

#[track_caller]
pub fn tell(server: &Server, verb: &str, rest: &str) {
    assert_eq!(ask(server, verb, rest), "+OK", "{verb} {rest}");
}

/// Points a replica at a port, and does not wait.
#[track_caller]
pub fn point(replica: &Server, epoch: u64, port: u16) {
    tell(replica, "FOLLOW", &format!("{epoch} 127.0.0.1 {port} replica-{}", replica.port));
}

#[track_caller]
pub fn join(replica: &Server, epoch: u64, port: u16) {
    point(replica, epoch, port);
    replica
        .client()
        .wait_for_info(&format!("master_link_status:up fence_data_epoch:{epoch} fence_caught_up:1"));
}

/// Promotes the first with a quorum of one, and has the others follow it.
#[track_caller]
pub fn form(epoch: u64, mode: &str, primary: &Server, replicas: &[&Server]) {
    tell(primary, "PROMOTE", &format!("{epoch} 1 {mode}"));
    replicas.iter().for_each(|replica| join(replica, epoch, primary.port));
    primary.client().wait_for_info("fence_writable:1");
}

#[track_caller]
pub fn position(server: &Server) -> [u64; 2] {
    let info = server.client().info();
    ["fence_data_epoch", "fence_data_offset"].map(|name| info[name].parse().unwrap())
}

/// Stops the instances, waits out their promises, and returns them with the most current first.
#[track_caller]
pub fn stop_and_rank<const N: usize>(epoch: u64, mut servers: [&Server; N]) -> [&Server; N] {
    servers.iter().for_each(|server| tell(server, "STOP", &epoch.to_string()));
    servers.iter().for_each(|server| server.client().wait_for_info("fence_promise_ms:0"));
    servers.sort_by_key(|server| std::cmp::Reverse(position(server)));
    servers
}

/// Increments `counter` until it is refused or closed. Ends with the last value acknowledged, and when that
/// was asked for.
pub fn start_counting(server: &Server) -> JoinHandle<(i64, Instant)> {
    let (mut client, before) = (server.client(), counter(server));
    let writer = std::thread::spawn(move || {
        let (mut last, mut sent_at) = ((0, Instant::now()), Instant::now());
        while let Ok(Frame::Integer(count)) = client.try_call(&["INCR", "counter"]) {
            (last, sent_at) = ((count, sent_at), Instant::now());
        }
        last
    });
    pcache_testkit::wait_until("writes are acknowledged", || counter(server) > before + 20);
    writer
}

#[track_caller]
pub fn counter(server: &Server) -> i64 {
    let reply = server.client().run("GET counter");
    if reply == "nil" { 0 } else { reply.trim_matches('"').parse().unwrap_or_else(|_| panic!("{reply}")) }
}
