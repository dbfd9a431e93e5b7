//! An allocator that counts what each thread holds.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// The parsers' fixed buffers.
const FIXED_BYTES: usize = 1 << 20;
/// Real data can grow a lot: LZF expands 88 times, and two bytes of that can be an element.
const BYTES_PER_INPUT_BYTE: usize = 4096;

struct Meter;

#[global_allocator]
static METER: Meter = Meter;

thread_local! {
    static HELD: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
    static CALLS: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: both calls go to the system's allocator unchanged, and the counters never allocate.
unsafe impl GlobalAlloc for Meter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises about `layout` are those that `System` asks for.
        let block = unsafe { System.alloc(layout) };
        CALLS.set(CALLS.get() + 1);
        // A request counts even if it is refused.
        let wanted = HELD.get().saturating_add_unsigned(layout.size());
        PEAK.set(PEAK.get().max(wanted));
        if !block.is_null() {
            HELD.set(wanted);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.set(HELD.get().saturating_sub_unsigned(layout.size()));
        // SAFETY: `block` came from `alloc` above, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Runs `parse`, and panics if it ever held more memory than the size of `input` explains.
pub fn within_budget(input: &[u8], parse: impl FnOnce(&[u8]) -> bool) -> bool {
    HELD.set(0);
    PEAK.set(0);
    let accepted = parse(input);
    let peak = PEAK.get().unsigned_abs();
    let budget = FIXED_BYTES + BYTES_PER_INPUT_BYTE * input.len();
    assert!(peak <= budget, "{} bytes of input made the parser allocate {peak}", input.len());
    accepted
}

/// How many times `work` allocated.
pub fn allocations(work: impl FnOnce()) -> usize {
    let before = CALLS.get();
    work();
    CALLS.get() - before
}
