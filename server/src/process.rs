//! The server as a Unix process: detaching, its pid file, signals, threads and limits.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Context;
use pcache_config::Config;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

/// Descriptors for listeners, files and pipes, and for the clients beyond `maxclients`.
const RESERVED_FILES: usize = 32 + crate::client::RESERVE_CLIENTS;

/// Must be called before any thread starts.
#[allow(unsafe_code)]
pub fn daemonize() -> anyhow::Result<()> {
    // SAFETY: the process has one thread, so the fork inside leaves no lock held.
    if unsafe { libc::daemon(1, 0) } != 0 {
        return Err(std::io::Error::last_os_error()).context("cannot run in the background");
    }
    Ok(())
}

/// After a fork, a write copies one small page of a huge one, and the kernel goes on charging for the whole of both
/// when the child has gone. Call before the data is loaded.
pub fn refuse_huge_pages() {
    if let Err(error) = rustix::thread::disable_transparent_huge_pages(true)
        && kernel_setting("/sys/kernel/mm/transparent_hugepage/enabled").contains("[always]")
    {
        warning!(
            "Transparent huge pages cannot be turned off for this process ({error}), which raises latency and memory \
             use during a snapshot. `echo madvise > /sys/kernel/mm/transparent_hugepage/enabled` on the host prevents that"
        );
    }
}

pub fn warn_about_overcommit() {
    if matches!(kernel_setting("/proc/sys/vm/overcommit_memory").trim(), "0" | "2") {
        warning!(
            "vm.overcommit_memory is not 1, so the kernel may refuse the fork for a snapshot when memory is low. \
             `sysctl vm.overcommit_memory=1` on the host prevents that"
        );
    }
}

fn kernel_setting(path: &str) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().name(format!("pcache-{name}")).spawn(work).expect("a thread can start");
}

/// Removes the file when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn create(config: &Config) -> Option<Self> {
        let path = config.dir.join(config.pidfile.as_ref()?);
        let written = std::fs::write(&path, format!("{}\n", std::process::id()));
        written
            .inspect_err(|error| warning!("Cannot write the pid file {}: {error}", path.display()))
            .ok()?;
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopSignal {
    Terminate,
    Interrupt,
}

/// A container's first process gets no default action for a signal, so it must have handlers to stop at all.
pub struct Signals(Arc<AtomicUsize>);

impl Signals {
    pub fn install() -> std::io::Result<Self> {
        let last = Arc::new(AtomicUsize::new(0));
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_usize(signal, last.clone(), signal as usize)?;
        }
        // Losing the terminal must not cost unsaved data.
        signal_hook::flag::register(SIGHUP, Arc::default())?;
        // A limit on file size should fail the write, which can be handled.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        Ok(Self(last))
    }

    pub fn is_pending(&self) -> bool {
        self.0.load(Ordering::Relaxed) != 0
    }

    pub fn take(&self) -> Option<StopSignal> {
        match self.0.swap(0, Ordering::Relaxed) as i32 {
            SIGTERM => Some(StopSignal::Terminate),
            SIGINT => Some(StopSignal::Interrupt),
            _ => None,
        }
    }
}

/// Raises the limit on open files for `clients` clients, and returns how many it allows.
pub fn make_room_for(clients: usize) -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = ((clients + RESERVED_FILES) as u64).min(maximum.unwrap_or(u64::MAX));
    let allowed = match current {
        Some(current) if current < wanted => {
            setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
                .map_or(current, |()| wanted)
        }
        _ => wanted,
    };
    clients_within(allowed)
}

/// The most clients that [`make_room_for`] could allow.
pub fn most_clients() -> usize {
    clients_within(getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX))
}

fn clients_within(open_files: u64) -> usize {
    (open_files as usize).saturating_sub(RESERVED_FILES).max(1)
}

/// Numeric fields of /proc/self/stat, numbered as in proc(5).
pub fn status_fields<const N: usize>(numbers: [usize; N]) -> Option<[u64; N]> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // The second field is the program's name, which may hold anything.
    let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    let values: Option<Vec<u64>> =
        numbers.iter().map(|number| fields.get(number - 3)?.parse().ok()).collect();
    values?.try_into().ok()
}
