//! An allocator that counts what the process holds, since a load uses two threads.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

/// The parsers' fixed buffers.
const FIXED_BYTES: usize = 1 << 20;
/// Real data can grow a lot: LZF expands 88 times, and two bytes of that can be an element.
const BYTES_PER_INPUT_BYTE: usize = 4096;

struct Meter;

#[global_allocator]
static METER: Meter = Meter;

static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
static CALLS: AtomicUsize = AtomicUsize::new(0);
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

thread_local! {
    static MEASURED_CALLS: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: both calls go to the system's allocator unchanged, and the counters never allocate.
unsafe impl GlobalAlloc for Meter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises about `layout` are those that `System` asks for.
        let block = unsafe { System.alloc(layout) };
        CALLS.fetch_add(1, Relaxed);
        // A request counts even if it is refused.
        PEAK.fetch_max(HELD.load(Relaxed).saturating_add(layout.size()), Relaxed);
        if !block.is_null() {
            HELD.fetch_add(layout.size(), Relaxed);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.fetch_sub(layout.size(), Relaxed);
        // SAFETY: `block` came from `alloc` above, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Runs `parse`, and panics if it ever held more memory than the size of `input` explains.
pub fn within_budget(input: &[u8], parse: impl FnOnce(&[u8]) -> bool) -> bool {
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let (held, calls) = (HELD.load(Relaxed), CALLS.load(Relaxed));
    PEAK.store(held, Relaxed);
    let accepted = parse(input);
    let peak = PEAK.load(Relaxed) - held;
    MEASURED_CALLS.set(MEASURED_CALLS.get() + CALLS.load(Relaxed) - calls);
    let budget = FIXED_BYTES + BYTES_PER_INPUT_BYTE * input.len();
    assert!(peak <= budget, "{} bytes of input made the parser allocate {peak}", input.len());
    accepted
}

/// How many times the parsers that `work` ran allocated.
pub fn allocations(work: impl FnOnce()) -> usize {
    let before = MEASURED_CALLS.get();
    work();
    MEASURED_CALLS.get() - before
}
