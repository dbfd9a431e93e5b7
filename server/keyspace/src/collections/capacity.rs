//! Sizes buffers in the allocator's own steps, four for each doubling, so that spare capacity costs nothing extra.

const SMALLEST_BYTES: usize = 64;

#[inline]
pub(super) fn rounded(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16)).max(SMALLEST_BYTES)
}

#[inline]
pub(super) fn reserve<T>(buffer: &mut Vec<T>, extra: usize) {
    let needed = buffer.len() + extra;
    if needed > buffer.capacity() {
        buffer.reserve_exact(rounded(needed * size_of::<T>()) / size_of::<T>() - buffer.len());
    }
}

/// Gives back all that the allocator can use.
pub(super) fn fit<T>(buffer: &mut Vec<T>) {
    buffer.shrink_to(rounded(size_of_val(buffer.as_slice())) / size_of::<T>());
}

/// The same once a third is unused, so that a length that hovers does not copy back and forth.
#[inline]
pub(super) fn trim<T>(buffer: &mut Vec<T>) {
    if buffer.capacity() > buffer.len() + buffer.len() / 2 {
        fit(buffer);
    }
}
