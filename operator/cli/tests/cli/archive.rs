use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::{Child, Stdio};

use jiff::Timestamp;
use pcache_testkit::{Fault, Relay, S3, Server, free_port, wait_until};
use serde_json::Value;

use crate::support::*;

pub struct Archiver {
    process: Child,
    status_port: u16,
}

impl Archiver {
    fn spawn(store: &Store, server: &Server, flags: &[&str]) -> Self {
        let status_port = free_port();
        let mut command = store.command("archive", "--to");
        command
            .args(["--port", &server.port.to_string(), "--status-port", &status_port.to_string()])
            .args(flags);
        Self { process: command.stderr(Stdio::null()).spawn().unwrap(), status_port }
    }

    /// Returns once the present can be restored.
    pub fn start(store: &Store, server: &Server, flags: &[&str]) -> Self {
        let archiver = Self::spawn(store, server, flags);
        archiver.wait_until_current();
        archiver
    }

    fn status(&self) -> Option<Value> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.status_port)).ok()?;
        let mut answer = String::new();
        stream.write_all(b"GET / HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut answer)).ok()?;
        serde_json::from_str(answer.split_once("\r\n\r\n")?.1).ok()
    }

    fn wait_until_current(&self) {
        wait_until("the last window is open", || {
            let windows = self.status().and_then(|status| status["recoveryWindows"].as_array().cloned());
            windows.unwrap_or_default().last().is_some_and(|window| window["until"].is_null())
        });
    }

    /// Returns the status that tells of it.
    fn wait_for_problem(&self, cause: &str) -> Value {
        let mut status = Value::Null;
        wait_until(cause, || {
            status = self.status().unwrap_or_default();
            status["problem"].to_string().contains(cause)
        });
        status
    }
}

impl Drop for Archiver {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

/// A second in which the server held exactly this.
pub struct Moment {
    pub second: Timestamp,
    contents: Contents,
}

impl Moment {
    /// Writes a key, and lets the second end.
    pub fn after_writing(server: &Server, key: &str) -> Self {
        server.client().check(&format!("SET {key} yes => +OK"));
        let second = Timestamp::from_second(Timestamp::now().as_second()).unwrap();
        wait_until("the second is over", || Timestamp::now().as_second() > second.as_second());
        Self { second, contents: contents(server) }
    }

    fn flag(&self) -> String {
        format!("--time={}", self.second)
    }

    pub fn wait_until_archived(&self, store: &Store) {
        let covers = |window: &Value| {
            let time = |end: &str| window[end].as_str().unwrap().parse::<Timestamp>().unwrap();
            (time("from")..=time("until")).contains(&self.second)
        };
        wait_until("the archive covers the moment", || {
            std::thread::sleep(std::time::Duration::from_millis(200));
            windows(store).iter().any(covers)
        });
    }

    #[track_caller]
    fn assert_restores(&self, store: &Store) {
        self.wait_until_archived(store);
        assert_eq!(store.restored(&[&self.flag()]), self.contents, "at {}", self.second);
    }
}

fn windows(store: &Store) -> Vec<Value> {
    store.list()["recoveryWindows"].as_array().unwrap().clone()
}

#[test]
fn each_second_restores_exactly_across_rewrites_and_kills() {
    let (store, mut server) = (Store::folder(), filled_server(WITH_AOF, 100));
    let archiver = Archiver::start(&store, &server, &[]);
    let mut moments = vec![Moment::after_writing(&server, "first"), Moment::after_writing(&server, "second")];
    // No round is likely to come between this write and the rewrite that deletes its file.
    server.client().check("INCR just-before => :1");
    rewrite(&mut server.client());
    moments.push(Moment::after_writing(&server, "after-the-rewrite"));
    moments.last().unwrap().wait_until_archived(&store);
    server.kill();
    server.start();
    moments.push(Moment::after_writing(&server, "after-the-servers-kill"));
    drop(archiver);
    moments.push(Moment::after_writing(&server, "without-an-archiver"));
    let _archiver = Archiver::start(&store, &server, &[]);
    let last = Moment::after_writing(&server, "last");
    last.wait_until_archived(&store);

    assert_eq!(windows(&store).len(), 1, "there is a gap: {}", store.list());
    moments.iter().for_each(|moment| moment.assert_restores(&store));
    assert_eq!(store.restored(&["--end-of-archive"]), last.contents);
    // Without the later base, the increments alone must lead through the rewrite.
    let timeline = &entries(store.path("archive"))[0];
    let later_base = entries(timeline)[1].join("base.json");
    wait_until("the later base is stored", || later_base.exists());
    fs::remove_file(later_base).unwrap();
    last.assert_restores(&store);
}

#[test]
fn a_restore_waits_for_a_second_that_is_on_its_way_into_the_archive() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 10));
    let _archiver = Archiver::start(&store, &server, &[]);
    let (moment, mut target) = (Moment::after_writing(&server, "just-now"), new_server(WITH_AOF));

    let outcome = store.restore(&target, &[&moment.flag()]);

    // It may give up only after 20 seconds, which a stalled machine can take.
    if outcome.is_err() && Timestamp::now().duration_since(moment.second).as_secs() >= 20 {
        return assert_fails(outcome, "OutsideWindow", "the archive covers");
    }
    outcome.unwrap();
    target.start();
    assert_eq!(contents(&target), moment.contents);
}

#[test]
fn writes_that_the_aof_never_saw_are_a_gap_and_not_a_wrong_restore() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 10));
    let archiver = Archiver::start(&store, &server, &[]);
    let before = Moment::after_writing(&server, "before");
    before.wait_until_archived(&store);

    // Quickly, so that the archiver is unlikely to see the AOF off.
    let mut client = server.client();
    client.check(
        "CONFIG SET appendonly no => +OK\n SET unlogged yes => +OK\n CONFIG SET appendonly yes => +OK",
    );
    wait_until("a second window opens", || {
        archiver.status().is_some_and(|status| status["recoveryWindows"][1].is_object())
    });
    let after = Moment::after_writing(&server, "after");

    before.assert_restores(&store);
    after.assert_restores(&store);
    assert_eq!(windows(&store).len(), 2);
    let outcome = store.restore(&new_server(&[]), &["--time=2020-01-01T00:00:00Z"]);
    assert_fails(outcome, "OutsideWindow", windows(&store)[1]["from"].as_str().unwrap());
}

#[test]
fn a_flush_that_a_rewrite_has_erased_is_undone_from_an_encrypted_archive() {
    let (mut store, mut server) = (Store::folder(), filled_server(WITH_AOF, 100));
    let key = std::process::Command::new("age-keygen").output().unwrap().stdout;
    fs::write(store.path("key"), key).unwrap();
    store.flags = vec![format!("--key-file={}", store.path("key").display())];
    let _archiver = Archiver::start(&store, &server, &[]);
    server.client().check("SET in-the-same-second yes => +OK");
    let before = contents(&server);
    server.client().check("FLUSHALL => +OK");
    rewrite(&mut server.client());
    Moment::after_writing(&server, "afterwards").wait_until_archived(&store);
    server.stop();

    let report = store.restore(&server, &["--before-last-flush"]).unwrap();

    assert!(report["source"].as_str().unwrap().starts_with("the archive before the flush at 2"), "{report}");
    server.start();
    assert_eq!(contents(&server), before);
}

#[test]
fn a_changed_or_missing_segment_fails_the_restore() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 100));
    let archiver = Archiver::start(&store, &server, &[]);
    Moment::after_writing(&server, "last").wait_until_archived(&store);
    drop(archiver);
    let segments = entries(entries(&entries(store.path("archive"))[0])[0].join("log"));
    let restore = || store.restore(&new_server(&[]), &["--end-of-archive"]);

    fs::remove_file(segments.last().unwrap()).unwrap();
    assert_fails(restore(), "NotFound", "the segment at offset");
    flip_a_byte(&segments[0]);
    assert_fails(restore(), "ChecksumDiffers", "/log/0000000000000000-");
}

#[test]
fn pruning_keeps_the_base_that_the_window_needs() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 10));
    let _archiver = Archiver::start(&store, &server, &["--keep=1s"]);
    let timeline = &entries(store.path("archive"))[0];
    let first_increment = entries(timeline)[0].clone();
    let number = |folder: &Path| folder.file_name().unwrap().to_str().unwrap().parse::<u64>().unwrap();
    rewrite(&mut server.client());
    let second_increment = timeline.join(format!("{:010}", number(&first_increment) + 1));
    wait_until("the second base is stored", || second_increment.join("base.json").exists());
    assert!(first_increment.join("base.json").exists(), "the last second still needed the first base");
    // Pruning follows a new base, by which time the ones before it are older than the window.
    Moment::after_writing(&server, "waiting").wait_until_archived(&store);
    rewrite(&mut server.client());

    wait_until("the first increment is pruned", || !first_increment.exists());
    assert!(second_increment.join("base.json").exists());
    Moment::after_writing(&server, "last").assert_restores(&store);
}

#[test]
fn a_store_that_is_down_costs_the_server_no_disk_and_is_caught_up_afterwards() {
    let (s3, server) = (S3::start(), filled_server(WITH_AOF, 100));
    let relay = Relay::start(Ipv4Addr::LOCALHOST, s3.port);
    let store = Store::remote("s3://backups/cache", &relay.url(), S3::CREDENTIALS);
    let archiver = Archiver::start(&store, &server, &[]);

    relay.set(Fault::DieAfter(0));
    let during = Moment::after_writing(&server, "during-the-outage");
    assert!(archiver.wait_for_problem("StoreFailed")["recoveryWindows"][0]["until"].is_string());
    // Each attempt asks the store first, so no new connection pins anything.
    server.client().wait_for_info("connected_clients:1");

    relay.set(Fault::None);
    archiver.wait_until_current();
    during.assert_restores(&store);
    assert_eq!(windows(&store).len(), 1);
}

#[test]
fn an_unreadable_timeline_stops_nothing_but_the_restores_that_need_it() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 10));
    let archiver = Archiver::start(&store, &server, &[]);
    let before = Moment::after_writing(&server, "before");
    before.wait_until_archived(&store);
    drop(archiver);
    let unreadable = store.path("archive/29990101T000000Z-000000");
    fs::create_dir(&unreadable).unwrap();
    fs::write(unreadable.join("timeline.json"), "{").unwrap();

    assert_eq!(windows(&store).len(), 1);
    assert_fails(store.restore(&new_server(&[]), &["--end-of-archive"]), "Damaged", "timeline.json");
    let _archiver = Archiver::start(&store, &server, &[]);
    before.assert_restores(&store);
}

#[test]
fn no_window_is_claimed_while_another_server_may_be_taking_the_writes() {
    let (store, server) = (Store::folder(), primary_without_quorum());
    Archiver::spawn(&store, &server, &[]).wait_for_problem("not a primary that takes writes");
    assert!(windows(&store).is_empty());
}

#[test]
fn an_aof_without_timestamps_is_not_archived() {
    let (store, server) = (Store::folder(), filled_server(&["--appendonly", "yes"], 1));
    Archiver::spawn(&store, &server, &[]).wait_for_problem("aof-timestamp-enabled");
    assert!(windows(&store).is_empty());
}
