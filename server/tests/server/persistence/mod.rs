//! Snapshots, the AOF, what a start loads, and what failing disks and `kill -9` do to them.

mod aof;
mod backups;
mod disks;
mod kills;
mod snapshots;
mod starts;
mod toggles;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pcache_testkit::{Client, Server};

const AOF_ON: &[&str] = &["--appendonly", "yes"];
const SAVE_POINT: &[&str] = &["--save", "3600 1"];
const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";
const AOF_IS_COMPLETE: &str =
    "aof_enabled:1 aof_rewrite_in_progress:0 aof_rewrite_scheduled:0 aof_last_bgrewrite_status:ok";
/// Makes a child with at least one key run until it is killed.
const HOLD_CHILDREN: &str = "CONFIG SET rdb-key-save-delay 1000000000 => +OK";

/// Kills the server and starts it with other settings.
#[track_caller]
fn restart(server: &mut Server, args: &[&str]) -> Client {
    server.kill();
    server.args = args.iter().map(|&arg| arg.into()).collect();
    server.start();
    server.client()
}

#[track_caller]
fn turn_aof_on(client: &mut Client) {
    client.check("CONFIG SET appendonly yes => +OK");
    client.wait_for_info(AOF_IS_COMPLETE);
}

#[track_caller]
fn rewrite(client: &mut Client) {
    client.check("BGREWRITEAOF => +Background append only file rewriting started");
    client.wait_for_info(AOF_IS_COMPLETE);
}

#[track_caller]
fn bgsave(client: &mut Client) {
    client.check("BGSAVE => +Background saving started");
    client.wait_for_info("rdb_bgsave_in_progress:0");
}

/// Every file under `dir`, by relative path.
fn files(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            found.extend(
                files(&entry.path()).into_iter().map(|(inner, bytes)| (format!("{name}/{inner}"), bytes)),
            );
        } else {
            // A running server may have removed it since the listing.
            found.extend(fs::read(entry.path()).map(|bytes| (name, bytes)));
        }
    }
    found
}

fn files_named(server: &Server, part: &str) -> Vec<Vec<u8>> {
    files(&server.dir()).into_iter().filter(|(name, _)| name.contains(part)).map(|(_, bytes)| bytes).collect()
}

fn copy_files(from: &Server, to: &Server) {
    for (name, bytes) in files(&from.dir()) {
        fs::create_dir_all(to.file(&name).parent().unwrap()).unwrap();
        fs::write(to.file(name), bytes).unwrap();
    }
}

fn text_of(server: &Server, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(server.file(name)).unwrap()).into()
}

/// Commands as the AOF keeps them.
fn log_of(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        pcache_protocol::encode_request(&mut bytes, &Vec::from_iter(line.split(' ')));
    }
    bytes
}

fn children(server: &Server) -> Vec<u32> {
    let listed = fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.pid())).unwrap();
    listed.split_whitespace().map(|pid| pid.parse().unwrap()).collect()
}

/// The one child, once `ps` shows it as `title`.
#[track_caller]
fn child_named(server: &Server, title: &str) -> u32 {
    let is_named = |pid| {
        fs::read_to_string(format!("/proc/{pid}/cmdline"))
            .is_ok_and(|line| line.trim_end_matches('\0') == title)
    };
    pcache_testkit::wait_until(title, || matches!(children(server)[..], [pid] if is_named(pid)));
    children(server)[0]
}

fn kill_child(pid: u32) {
    let pid = rustix::process::Pid::from_raw(pid.cast_signed()).unwrap();
    rustix::process::kill_process(pid, pcache_testkit::Signal::KILL).unwrap();
}

#[track_caller]
fn wait_for_log(server: &Server, text: &str) {
    pcache_testkit::wait_until(&format!("the log says {text}"), || server.log().contains(text));
}
