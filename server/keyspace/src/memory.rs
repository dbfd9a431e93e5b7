//! The keyspace's only unsafe code: a growable mapping, and prefetching.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

use rustix::mm::{self, Advice, MapFlags, MremapFlags, ProtFlags};

/// Zeroed memory straight from the kernel. Only the pages that were written are resident.
pub(crate) struct Region {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a region owns its mapping alone, as a `Vec<u8>` owns its buffer.
unsafe impl Send for Region {}
// SAFETY: as above; shared references only read.
unsafe impl Sync for Region {}

impl Default for Region {
    fn default() -> Self {
        Self { start: NonNull::dangling(), len: 0 }
    }
}

impl Region {
    /// Keeps the contents. The kernel moves page tables rather than bytes, so this is quick at any size.
    pub fn grow(&mut self, len: usize) {
        assert!(len > self.len, "a region only grows");
        let mapped = if self.len == 0 {
            let (access, flags) =
                (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
            // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
            unsafe { mm::mmap_anonymous(std::ptr::null_mut(), len, access, flags) }
        } else {
            // SAFETY: this is our whole mapping, and `&mut self` proves that no slice of it is alive.
            unsafe { mm::mremap(self.start.as_ptr().cast(), self.len, len, MremapFlags::MAYMOVE) }
        };
        let Some(start) = mapped.ok().and_then(NonNull::new) else {
            handle_alloc_error(Layout::array::<u8>(len).expect("the length fits an address"));
        };
        (self.start, self.len) = (start.cast(), len);
    }

    /// Gives whole pages back to the kernel. They read as zeros afterwards.
    pub fn release(&mut self, pages: Range<usize>) {
        let pages = &mut self[pages];
        // SAFETY: the range is ours and borrowed mutably, and zeros are valid bytes. A failure only keeps memory.
        let _ = unsafe { mm::madvise(pages.as_mut_ptr().cast(), pages.len(), Advice::LinuxDontNeed) };
    }
}

impl Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: `len` bytes are mapped and initialised for as long as `self` lives.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` makes the slice unique.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.len > 0 {
            // SAFETY: this is our whole mapping, and nothing borrows it any more.
            let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len) };
        }
    }
}

/// Starts loading the cache line that holds `target`.
#[inline]
pub fn prefetch<T>(target: &T) {
    let address: *const T = target;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is only a hint.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
