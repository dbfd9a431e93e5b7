//! A real memory limit for a server under test. Needs root.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use crate::Server;

const ROOT: &str = "/sys/fs/cgroup";

/// Removed when dropped, which must be after its server.
pub struct Cgroup {
    name: String,
    /// One folder in version 2, and one for each controller in version 1. The first has the memory limit.
    dirs: Vec<PathBuf>,
}

fn is_v2() -> bool {
    Path::new(ROOT).join("cgroup.controllers").exists()
}

#[track_caller]
fn write(path: PathBuf, text: impl ToString) {
    fs::write(&path, text.to_string())
        .unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
}

impl Cgroup {
    pub fn with_memory_limit(bytes: u64) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("pcache-test-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let mut cgroup = Self { name, dirs: Vec::new() };
        let dir = cgroup.dir_for("memory");
        cgroup.set_memory_limit(bytes);
        // Swap would hide the limit. Its file is missing where there is none.
        let _ = fs::write(dir.join(if is_v2() { "memory.swap.max" } else { "memory.swappiness" }), "0");
        if is_v2() {
            // As Kubernetes does: one kill takes the server together with its child.
            write(dir.join("memory.oom.group"), 1);
        }
        cgroup
    }

    /// Version 1 nests under our own cgroup. Version 2 cannot, since that one holds processes.
    fn dir_for(&mut self, controller: &str) -> PathBuf {
        let membership = fs::read_to_string("/proc/self/cgroup").expect("Linux has cgroups");
        let own = membership
            .lines()
            .find_map(|line| line.split_once(&format!(":{controller}:/")))
            .filter(|_| !is_v2());
        let dir =
            own.map_or(ROOT.into(), |(_, own)| Path::new(ROOT).join(controller).join(own)).join(&self.name);
        if !self.dirs.contains(&dir) {
            fs::create_dir(&dir)
                .unwrap_or_else(|error| panic!("cannot create {}, which needs root: {error}", dir.display()));
            self.dirs.push(dir.clone());
        }
        dir
    }

    pub fn set_memory_limit(&self, bytes: u64) {
        write(self.dirs[0].join(if is_v2() { "memory.max" } else { "memory.limit_in_bytes" }), bytes);
    }

    /// Slows the cgroup's writes to the disk that holds `path`.
    pub fn limit_disk_writes(&mut self, path: &Path, bytes_per_second: u64) {
        let device = fs::metadata(path).expect("the path exists").dev();
        let mut block = PathBuf::from(format!(
            "/sys/dev/block/{}:{}",
            rustix::fs::major(device),
            rustix::fs::minor(device)
        ));
        if block.join("partition").exists() {
            block.push("..");
        }
        let disk =
            fs::read_to_string(block.join("dev")).expect("the temporary directory is on a block device");
        match (self.dir_for("blkio"), disk.trim()) {
            (dir, disk) if is_v2() => write(dir.join("io.max"), format!("{disk} wbps={bytes_per_second}")),
            (dir, disk) => {
                write(dir.join("blkio.throttle.write_bps_device"), format!("{disk} {bytes_per_second}"))
            }
        }
    }

    /// Limits its processes and threads. The first call must come before [`Self::confine`].
    pub fn limit_tasks(&mut self, count: u32) {
        write(self.dir_for("pids").join("pids.max"), count);
    }

    /// Makes a server start inside it.
    pub fn confine(&self, server: &mut Server) {
        let joins: String =
            self.dirs.iter().map(|dir| format!("echo $$ >'{}/cgroup.procs' && ", dir.display())).collect();
        server.command.splice(..0, ["sh".into(), "-c".into(), joins + "exec \"$@\"", "sh".into()]);
    }

    /// How many processes the kernel has killed in it for want of memory.
    pub fn oom_kills(&self) -> u64 {
        let events = fs::read_to_string(self.dirs[0].join(if is_v2() {
            "memory.events"
        } else {
            "memory.oom_control"
        }));
        let events = events.expect("the cgroup has a memory controller");
        events
            .lines()
            .find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
            .expect("the kernel counts kills")
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A killed server's child follows it a moment later.
        let deadline = std::time::Instant::now() + crate::PATIENCE;
        for dir in &self.dirs {
            while fs::remove_dir(dir).is_err() && std::time::Instant::now() < deadline {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        }
    }
}
