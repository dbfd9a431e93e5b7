//! Forking a child that works on a frozen copy of the server's memory.
//!
//! The child has only the forking thread, and locks that other threads held stay locked in it for ever.
//! So it may allocate, which the allocator's fork handlers make safe, but must not log, use a channel
//! or return into the server. It speaks to its parent through a shared page and its exit status.

#![allow(unsafe_code, reason = "fork, the shared page and the process title")]

use std::os::fd::RawFd;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::{fs, io, thread};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions, WaitOptions};

const MESSAGE_BYTES: usize = 512;

/// What the child tells its parent. All zeros is a valid value.
#[repr(C)]
pub struct Board {
    pub keys: AtomicU64,
    /// The database in the upper half and its discarded slabs in the lower, so that they change together.
    discarded: AtomicU64,
    pub cow_bytes: AtomicU64,
    pub cow_peak_bytes: AtomicU64,
    /// When `cow_bytes` was measured, counted from the fork.
    pub cow_measured_ms: AtomicU64,
    error: [AtomicU8; MESSAGE_BYTES],
}

impl Board {
    /// The database that the child is writing, and how many of its slabs it has let go of.
    pub fn discarded(&self) -> (usize, usize) {
        let both = self.discarded.load(Relaxed);
        ((both >> 32) as usize, both as u32 as usize)
    }

    pub fn set_discarded(&self, database: usize, slabs: usize) {
        self.discarded.store((database as u64) << 32 | slabs as u64, Relaxed);
    }
}

pub struct Child {
    pid: Pid,
    board: SharedBoard,
}

struct SharedBoard(NonNull<Board>);

impl SharedBoard {
    fn new() -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping, placed by the kernel, overlaps nothing.
        let page = unsafe { mmap_anonymous(ptr::null_mut(), size_of::<Board>(), access, MapFlags::SHARED) }?;
        Ok(Self(NonNull::new(page.cast()).expect("a mapping is never null")))
    }

    fn get(&self) -> &Board {
        // SAFETY: the mapping is aligned, began as zeros, holds only atomics, and lives until `drop`.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for SharedBoard {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and no reference to it outlives `self`.
        let _ = unsafe { munmap(self.0.as_ptr().cast(), size_of::<Board>()) };
    }
}

impl Child {
    /// Runs `work` in a new process that `ps` calls `pcache-{name}`. It keeps no descriptor but the
    /// standard three and `keep`. Call this on the main thread: the child dies when the caller's does.
    /// `on_exit` is called with its id, on another thread, when [`Self::reap`] will no longer block.
    pub fn spawn(
        name: &str,
        keep: Option<RawFd>,
        work: impl FnOnce(&Board) -> io::Result<()>,
        on_exit: impl FnOnce(u32) + Send + 'static,
    ) -> io::Result<Self> {
        let (board, parent) = (SharedBoard::new()?, process::getpid());
        // SAFETY: the child keeps to the rules in the module's header, and leaves only through `_exit`.
        let pid = match unsafe { libc::fork() } {
            -1 => return Err(io::Error::last_os_error()),
            0 => run_child(name, parent, keep, board.get(), work),
            pid => Pid::from_raw(pid).expect("a child's id is positive"),
        };
        let child = Self { pid, board };
        // The watcher leaves the child unreaped, so its id cannot be reused while `kill` may be called.
        let watch = move || {
            let ended = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            let _ = rustix::io::retry_on_intr(|| process::waitid(WaitId::Pid(pid), ended));
            on_exit(pid.as_raw_pid().unsigned_abs());
        };
        match thread::Builder::new().name("pcache-reaper".into()).spawn(watch) {
            Ok(_) => Ok(child),
            Err(error) => {
                child.kill();
                child.reap().and(Err(error))
            }
        }
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw_pid().unsigned_abs()
    }

    pub fn board(&self) -> &Board {
        self.board.get()
    }

    pub fn kill(&self) {
        let _ = process::kill_process(self.pid, Signal::KILL);
    }

    /// Waits for the child to end, and says whether its work succeeded.
    pub fn reap(self) -> io::Result<()> {
        let status = rustix::io::retry_on_intr(|| process::waitpid(Some(self.pid), WaitOptions::empty()))?;
        let (_, status) = status.expect("a blocking wait gives a status");
        if let Some(signal) = status.terminating_signal() {
            return Err(io::Error::other(format!("the child was ended by signal {signal}")));
        }
        if status.exit_status() == Some(0) {
            return Ok(());
        }
        let message = self.board().error.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0);
        Err(io::Error::other(String::from_utf8_lossy(&Vec::from_iter(message))))
    }
}

fn run_child(
    name: &str,
    parent: Pid,
    keep: Option<RawFd>,
    board: &Board,
    work: impl FnOnce(&Board) -> io::Result<()>,
) -> ! {
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        if process::getppid() != Some(parent) {
            return Err(io::Error::other("the parent is gone"));
        }
        restore_signals();
        close_descriptors(keep);
        set_title(name);
        // Short of memory, the kernel should take the child, which can be tried again.
        let _ = fs::write("/proc/self/oom_score_adj", "1000");
        work(board)
    }));
    let outcome = outcome.unwrap_or_else(|_| Err(io::Error::other("the child panicked")));
    if let Err(error) = &outcome {
        board.error.iter().zip(error.to_string().bytes()).for_each(|(slot, byte)| slot.store(byte, Relaxed));
    }
    // SAFETY: `_exit` has no preconditions. It runs no destructor and flushes nothing of the parent's.
    unsafe { libc::_exit(outcome.is_err().into()) }
}

fn restore_signals() {
    // SAFETY: the default action is always valid, and `sigemptyset` initialises the set before its use.
    unsafe {
        libc::signal(libc::SIGTERM, libc::SIG_DFL);
        libc::signal(libc::SIGINT, libc::SIG_DFL);
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::sigprocmask(libc::SIG_SETMASK, &none, ptr::null_mut());
    }
}

/// Otherwise the child would hold the port, the directory's lock and closed clients' connections.
fn close_descriptors(keep: Option<RawFd>) {
    let kept = keep.unwrap_or(libc::STDERR_FILENO);
    let ranges = [(3, kept - 1), (kept + 1, RawFd::MAX)];
    for (first, last) in ranges.into_iter().filter(|(first, last)| first <= last) {
        // SAFETY: the values that own these descriptors are never used or dropped in the child.
        unsafe {
            if libc::syscall(libc::SYS_close_range, first, last, 0) != 0 {
                let limit = RawFd::try_from(libc::sysconf(libc::_SC_OPEN_MAX)).unwrap_or(RawFd::MAX);
                (first..=last.min(limit)).for_each(|descriptor| _ = libc::close(descriptor));
            }
        }
    }
}

/// Overwrites the arguments, and the environment after them if it must, which is what `ps` shows.
fn set_title(name: &str) {
    // The kernel keeps only 15 bytes of this one.
    let _ = fs::write("/proc/self/comm", format!("pc-{name}"));
    let bounds =
        crate::process::status_fields([48, 49, 50, 51]).unwrap_or_default().map(|address| address as usize);
    let [start @ (1..), arguments_end, environment_start, environment_end] = bounds else { return };
    let title = format!("pcache-{name}\0");
    let limit = if environment_start == arguments_end { environment_end } else { arguments_end };
    let end = arguments_end.max(start + title.len());
    if end <= limit {
        // SAFETY: the kernel says that this range holds the process's arguments and environment, on its
        // writable first stack. The child reads neither, and holds no reference to them.
        let area =
            unsafe { std::slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(start), end - start) };
        area.fill(0u8);
        area[..title.len()].copy_from_slice(title.as_bytes());
    }
}
