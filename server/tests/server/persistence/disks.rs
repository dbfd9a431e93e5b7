//! Real file systems that fill up, fail and freeze. Each test runs again as root in a mount namespace of
//! its own, so its mounts are seen by nobody else and vanish with it.

use std::ffi::OsStr;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use pcache_testkit::{Frame, wait_until};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::*;
use crate::{PROGRAM, start};

const INSIDE: &str = "PCACHE_TEST_HAS_OWN_MOUNTS";

fn with_own_mounts(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let wrapper = ["sudo", "--non-interactive", "unshare", "--mount", "env"];
    let wrapper = if rustix::process::geteuid().is_root() { &wrapper[2..] } else { &wrapper };
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(format!("{INSIDE}=1")).arg(std::env::current_exe().unwrap());
    let output = command.args(["--exact", std::thread::current().name().unwrap()]).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && text.contains("1 passed"), "this test needs root or sudo:\n{text}");
}

#[track_caller]
fn run(words: &str, paths: &[&dyn AsRef<OsStr>]) {
    let words = Vec::from_iter(words.split(' '));
    let output = Command::new(words[0]).args(&words[1..]).args(paths).output().unwrap();
    assert!(output.status.success(), "{words:?}: {output:?}");
}

/// Unmounts when dropped, so that the directory can be removed.
struct Mount(PathBuf);

impl Mount {
    fn tmpfs(options: &str, at: &Path) -> Self {
        run(&format!("mount -t tmpfs -o {options} none"), &[&at]);
        Self(at.to_owned())
    }

    fn ext4(image: &Path, at: &Path) -> Self {
        run("mount -t ext4 -o loop,errors=continue", &[&image, &at]);
        Self(at.to_owned())
    }

    /// Uses up all the room, until the returned file is removed.
    fn fill(&self) -> PathBuf {
        let path = self.0.join("ballast");
        let mut file = fs::File::create(&path).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
        path
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// A frozen file system. Another process thaws it when its input closes, so that happens even if this one dies.
struct Frozen(Child);

impl Frozen {
    fn new(at: &Path) -> Self {
        let mut thaw = Command::new("sh");
        thaw.args(["-c", r#"read -r _; fsfreeze --unfreeze "$0""#]).arg(at).stdin(Stdio::piped());
        let frozen = Self(thaw.spawn().unwrap());
        run("fsfreeze --freeze", &[&at]);
        frozen
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.0.wait();
    }
}

/// A sparse image. Without a journal, the file system stays writable after an I/O error.
fn ext4_image(dir: &Path) -> PathBuf {
    let image = dir.join("image");
    fs::File::create(&image).unwrap().set_len(256 << 20).unwrap();
    run("mkfs.ext4 -q -b 4096 -N 128 -O ^has_journal -E nodiscard,lazy_itable_init=0", &[&image]);
    image
}

/// Appends a kilobyte at a time until the first error. Returns the bytes acknowledged, and the error.
fn append_until_refused(client: &mut Client) -> (i64, String) {
    let (piece, mut acknowledged) = ("x".repeat(1000), client.run("STRLEN trail")[1..].parse().unwrap());
    let mut refusal = None;
    wait_until("a write is refused", || {
        match client.call(&["APPEND", "trail", &piece]) {
            Frame::Integer(length) => acknowledged = length,
            error => refusal = Some(format!("{error:?}")),
        }
        refusal.is_some()
    });
    (acknowledged, refusal.unwrap())
}

#[test]
fn a_full_disk_refuses_writes_before_running_them_and_recovers() {
    with_own_mounts(|| {
        for policy in ["always", "everysec"] {
            let args = ["--appendonly", "yes", "--appendfsync", policy];
            let mut server = Server::new(PROGRAM, &[]);
            let disk = Mount::tmpfs("size=2m", &server.dir());
            let mut client = restart(&mut server, &args);
            client.check("APPEND trail x => :1");
            let ballast = disk.fill();
            let (acknowledged, refusal) = append_until_refused(&mut client);
            assert!(refusal.starts_with("-MISCONF") && refusal.contains("No space left"), "{refusal}");
            client.check(&format!("STRLEN trail => :{acknowledged}\n BGREWRITEAOF => +Background append…"));
            client.wait_for_info("aof_last_write_status:err aof_last_bgrewrite_status:err");

            fs::remove_file(ballast).unwrap();
            client.wait_for_info("aof_last_write_status:ok");
            client.check(&format!("APPEND trail x => :{}", acknowledged + 1));
            server.kill();
            disk.fill();
            restart(&mut server, &args).check(&format!("STRLEN trail => :{}", acknowledged + 1));
        }
    });
}

#[test]
fn a_torn_tail_on_a_full_disk_does_not_stop_the_start() {
    with_own_mounts(|| {
        let mut server = Server::new(PROGRAM, &[]);
        let disk = Mount::tmpfs("size=2m", &server.dir());
        restart(&mut server, AOF_ON).check("SET a 1 => +OK");
        server.kill();
        let mut log = fs::OpenOptions::new().append(true).open(server.file(INCREMENT)).unwrap();
        log.write_all(b"*3\r\n$3\r\nSE").unwrap();
        disk.fill();
        restart(&mut server, AOF_ON).check("GET a => \"1\"");
        assert!(server.log().contains("(10 bytes) is dropped"));
    });
}

#[test]
fn a_write_that_fails_part_way_gets_an_error_and_is_logged_once() {
    let mut server = start(AOF_ON);
    let limit_file_size = |server: &Server, current| {
        prlimit(
            Pid::from_raw(server.pid().cast_signed()),
            Resource::Fsize,
            Rlimit { current, maximum: None },
        )
        .unwrap();
    };
    let mut client = server.client();
    client.check("APPEND trail x => :1");
    let intact = fs::read(server.file(INCREMENT)).unwrap();
    limit_file_size(&server, Some(10_000));
    let replies = client.pipeline([&["APPEND", "trail", &"x".repeat(10_000)][..], &["STRLEN", "trail"]]);
    let replies = format!("{replies:?}");
    assert!(replies.starts_with("[-MISCONF") && replies.ends_with("may not last, :10001]"), "{replies}");
    client.check("APPEND trail x => -MISCONF…");
    wait_until("the partial write is taken back", || fs::read(server.file(INCREMENT)).unwrap() == intact);

    limit_file_size(&server, None);
    client.wait_for_info("aof_last_write_status:ok");
    client.check("APPEND trail x => :10002");
    restart(&mut server, AOF_ON).check("STRLEN trail => :10002");
}

#[test]
fn a_failed_fsync_refuses_writes_until_the_aof_is_rewritten_from_memory() {
    with_own_mounts(|| {
        for policy in ["always", "everysec"] {
            // The file system believes it has room, but the device under it runs out.
            let below = tempfile::tempdir().unwrap();
            let device = Mount::tmpfs("size=16m", below.path());
            let (mut server, image) = (Server::new(PROGRAM, &[]), ext4_image(below.path()));
            let disk = Mount::ext4(&image, &server.dir());
            let mut client = restart(&mut server, &["--appendonly", "yes", "--appendfsync", policy]);
            client.check("APPEND trail x => :1\n WAITAOF 1 0 0 => [:1, :0]");
            let ballast = device.fill();
            let (acknowledged, refusal) = append_until_refused(&mut client);
            assert!(refusal.starts_with("-MISCONF") && refusal.contains("cannot fsync"), "{refusal}");
            client.check("WAITAOF 1 0 10 => [:0, :0]");

            fs::remove_file(ballast).unwrap();
            client.wait_for_info(&format!("aof_last_write_status:ok {AOF_IS_COMPLETE}"));
            assert!(!server.file(INCREMENT).exists());
            let length: i64 = client.run("APPEND trail x")[1..].parse().unwrap();
            assert!([1, 1001].contains(&(length - acknowledged)), "{length} after {acknowledged}");

            // Mounting again drops the page cache, and shows what really reached the device.
            server.stop();
            drop(disk);
            let _disk = Mount::ext4(&image, &server.dir());
            restart(&mut server, AOF_ON).check(&format!("STRLEN trail => :{length}"));
        }
    });
}

#[test]
fn a_frozen_disk_holds_writers_and_nobody_else() {
    const WRITES: usize = 100;
    with_own_mounts(|| {
        let (mut server, below) = (Server::new(PROGRAM, &[]), tempfile::tempdir().unwrap());
        let _disk = Mount::ext4(&ext4_image(below.path()), &server.dir());
        let mut client = restart(&mut server, &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"]);
        client.check("INCR n => :1\n PFADD visitors a => :1");
        let (mut writer, frozen, frozen_at) = (server.client(), Frozen::new(&server.dir()), Instant::now());
        client.check("BGSAVE => +Background saving started");
        let writer =
            std::thread::spawn(move || writer.pipeline(vec![["SET", "big", &"x".repeat(1 << 20)]; WRITES]));

        // A request that waited for the disk would get no reply, since only this test thaws it.
        wait_until("the log has been backed up for a while", || {
            server.client().check("PING => +PONG\n GET n => \"1\"");
            client.check("PUBLISH news 1 => :0\n PFCOUNT visitors => :1");
            std::thread::sleep(Duration::from_millis(100));
            frozen_at.elapsed() >= Duration::from_secs(10)
                && client.info_number("aof_buffer_length") >= 32 << 20
                && client.info_number("aof_delayed_fsync") >= 1
        });
        assert!(client.info_number("aof_buffer_length") < 35 << 20);
        assert!(client.info_number("used_memory") < 64 << 20);
        assert!(!writer.is_finished());

        drop(frozen);
        assert!(writer.join().unwrap() == vec![Frame::Status(b"OK".into()); WRITES]);
        restart(&mut server, AOF_ON).check("STRLEN big => :1048576");
    });
}

#[test]
fn an_unwritable_directory_is_an_error_at_start() {
    with_own_mounts(|| {
        let mut server = Server::new(PROGRAM, &[]);
        let _disk = Mount::tmpfs("ro", &server.dir());
        assert!(server.try_start().is_err() && server.log().contains("cannot write in the directory"));
    });
}
