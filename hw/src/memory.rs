//! Memory for tables that are far larger than the cache.

const HUGE_PAGE: usize = 2 << 20;
const QUIET: usize = 256 << 10;

/// An empty vector whose room the kernel is asked to back with huge pages, which spare a random
/// read the walk through the page tables.
pub fn huge_vec<T>(capacity: usize) -> Vec<T> {
    with_huge_pages(Vec::with_capacity(capacity), 0)
}

/// The same for a table that fills from the front. Its start keeps small pages, so that a quiet
/// node stays small.
pub fn huge_when_busy<T>(table: Vec<T>) -> Vec<T> {
    with_huge_pages(table, QUIET)
}

fn with_huge_pages<T>(mut vector: Vec<T>, from: usize) -> Vec<T> {
    let (size, start) = (vector.capacity() * size_of::<T>(), vector.as_mut_ptr().cast::<u8>());
    let skipped = from + start.wrapping_add(from).align_offset(HUGE_PAGE);
    let len = size.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies within the vector's allocation, and this advice changes no
        // contents. A kernel that declines it costs only speed.
        unsafe { libc::madvise(start.add(skipped).cast(), len, libc::MADV_HUGEPAGE) };
    }
    vector
}
