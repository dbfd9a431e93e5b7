//! `kill -9` at seeded moments, under writers, snapshots and rewrites.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use pcache_testkit::{Frame, wait_until};

use super::*;
use crate::start;

const WRITERS: usize = 3;
const KILLS_PER_TEST: u64 = 50;

/// How many transactions a writer has had acknowledged, and how many it has sent.
#[derive(Clone, Copy, Default)]
struct Ledger {
    acknowledged: i64,
    sent: i64,
}

/// Each transaction counts in one key and appends a byte to another, so a lost, repeated or split one shows.
fn write_until_killed(mut client: Client, db: usize, mut ledger: Ledger, progress: &AtomicU64) -> Ledger {
    let transaction = log_of(&["MULTI", "APPEND trail x", "INCR count", "EXEC"]);
    let mut connected = client.try_call(&["SELECT", &db.to_string()]).is_ok();
    while connected {
        let depth = 1 + 4 * db;
        ledger.sent += depth as i64;
        connected = client.stream.write_all(&transaction.repeat(depth)).is_ok();
        for _ in 0..4 * depth {
            match client.try_read() {
                Ok(Frame::Array(replies)) => {
                    ledger.acknowledged += 1;
                    assert_eq!(replies, [(); 2].map(|()| Frame::Integer(ledger.acknowledged)));
                    progress.fetch_add(1, Ordering::Relaxed);
                }
                Ok(reply) => assert!(matches!(reply, Frame::Status(_)), "{reply:?}"),
                Err(_) => connected = false,
            }
        }
    }
    ledger
}

/// Checks what a restart found against what was promised, and returns the ledger to go on from.
fn audit(client: &mut Client, db: usize, ledger: Ledger, seed: u64) -> Ledger {
    let replies =
        client.pipeline([&["SELECT", &db.to_string()][..], &["STRLEN", "trail"], &["INCRBY", "count", "0"]]);
    let [_, Frame::Integer(trail), Frame::Integer(count)] = replies[..] else { panic!("{replies:?}") };
    assert_eq!(trail, count, "seed {seed}: a transaction was split");
    let Ledger { acknowledged, sent } = ledger;
    assert!((acknowledged..=sent).contains(&count), "seed {seed}: {count} is not in {acknowledged}..={sent}");
    Ledger { acknowledged: count, sent: count }
}

/// The AOF is turned on by command, and the config says `appendonly` as given at each restart.
fn kill_repeatedly(first_seed: u64, appendonly: &str, policy: &str, preamble: &str) {
    let args = [
        ["--appendonly", appendonly],
        ["--appendfsync", policy],
        ["--aof-use-rdb-preamble", preamble],
        ["--aof-timestamp-enabled", "yes"],
        ["--auto-aof-rewrite-min-size", "16kb"],
    ];
    let mut server = start(&[]);
    turn_aof_on(&mut server.client());
    let mut ledgers = [Ledger::default(); WRITERS];
    for seed in first_seed..first_seed + KILLS_PER_TEST {
        let (mut random, progress) = (fastrand::Rng::with_seed(seed), AtomicU64::new(0));
        let mut control = server.client();
        thread::scope(|scope| {
            let writers: [_; WRITERS] = std::array::from_fn(|db| {
                let (client, ledger, progress) = (server.client(), ledgers[db], &progress);
                scope.spawn(move || write_until_killed(client, db, ledger, progress))
            });
            let enough = random.u64(1..200);
            wait_until("writes flow", || {
                progress.load(Ordering::Relaxed) >= enough
                    || writers.iter().any(|writer| writer.is_finished())
            });
            control.send(random.choice(["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE", "SAVE", "PING"]).unwrap());
            // This is the seeded moment, not a wait for anything.
            thread::sleep(Duration::from_micros(random.u64(..20_000)));
            server.kill();
            ledgers = writers.map(|writer| writer.join().unwrap());
        });
        let mut client = restart(&mut server, args.as_flattened());
        ledgers = std::array::from_fn(|db| audit(&mut client, db, ledgers[db], seed));
    }
}

#[test]
fn no_acknowledged_write_is_lost_under_always() {
    kill_repeatedly(0, "yes", "always", "yes");
}

#[test]
fn no_acknowledged_write_is_lost_under_everysec() {
    kill_repeatedly(50, "yes", "everysec", "yes");
}

#[test]
fn no_acknowledged_write_is_lost_without_fsync_or_preamble() {
    kill_repeatedly(100, "yes", "no", "no");
}

#[test]
fn no_acknowledged_write_is_lost_while_the_config_says_appendonly_no() {
    kill_repeatedly(150, "no", "everysec", "yes");
}
