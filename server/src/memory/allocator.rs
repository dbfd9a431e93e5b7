//! The allocator, and how much it has handed out.
#![allow(unsafe_code)]

use tikv_jemalloc_ctl::thread::{ThreadLocal, allocatedp, deallocatedp};
use tikv_jemalloc_ctl::{background_thread, epoch, stats};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// One arena, since one thread does nearly all the allocating, and free pages returned within a second.
// SAFETY: jemalloc reads this symbol as a C string, and nothing else defines it strongly.
#[unsafe(export_name = "_rjem_malloc_conf")]
static SETTINGS: &[u8; 30] = b"narenas:1,dirty_decay_ms:1000\0";

#[derive(Clone, Copy, Default)]
pub struct AllocatorStats {
    pub allocated_bytes: usize,
    /// In pages that hold something.
    pub active_bytes: usize,
    /// With its bookkeeping, and free pages not yet returned.
    pub resident_bytes: usize,
}

/// Exact totals take tens of microseconds to gather, so between two readings the main thread's own counters
/// stand for the change.
pub struct Allocator {
    pub last_read: AllocatorStats,
    own_allocated: ThreadLocal<u64>,
    own_freed: ThreadLocal<u64>,
    own_net_at_read: u64,
}

impl Allocator {
    /// Call on the main thread.
    pub fn start() -> Self {
        // Without it, an idle server would never return the pages that it freed last.
        if let Err(error) = background_thread::write(true) {
            warning!("Freed memory will be returned late: {error}");
        }
        let counters = allocatedp::read().and_then(|allocated| Ok((allocated, deallocatedp::read()?)));
        let (own_allocated, own_freed) = counters.expect("jemalloc is built with statistics");
        let mut allocator =
            Self { last_read: AllocatorStats::default(), own_allocated, own_freed, own_net_at_read: 0 };
        allocator.read();
        allocator
    }

    pub fn read(&mut self) {
        let read = || {
            epoch::advance()?;
            let (allocated_bytes, active_bytes) = (stats::allocated::read()?, stats::active::read()?);
            Ok::<_, tikv_jemalloc_ctl::Error>(AllocatorStats {
                allocated_bytes,
                active_bytes,
                resident_bytes: stats::resident::read()?,
            })
        };
        self.last_read = read().expect("jemalloc is built with statistics");
        self.own_net_at_read = self.own_net();
    }

    #[inline]
    pub fn own_allocated_bytes(&self) -> u64 {
        // SAFETY: the counters belong to the main thread, which alone can hold this value and outlives it.
        unsafe { self.own_allocated.get() }
    }

    #[inline]
    fn own_net(&self) -> u64 {
        // SAFETY: as above.
        self.own_allocated_bytes().wrapping_sub(unsafe { self.own_freed.get() })
    }

    /// Counts whole pages, so that the holes in them take from the data's share rather than from the headroom.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.last_read
            .active_bytes
            .saturating_add_signed(self.own_net().wrapping_sub(self.own_net_at_read) as isize)
    }
}

/// Returns the allocator's free pages to the kernel now, rather than over the next seconds.
pub fn purge() {
    // Arena 4096 stands for all of them.
    let name = c"arena.4096.purge".as_ptr();
    // SAFETY: this control reads and writes no value, so the null pointers are what it expects.
    unsafe {
        tikv_jemalloc_sys::mallctl(name, std::ptr::null_mut(), std::ptr::null_mut(), std::ptr::null_mut(), 0)
    };
}
