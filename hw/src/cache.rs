//! Asking early for cache lines that are in memory or with another core, so that their round trips
//! overlap.

use std::mem::MaybeUninit;

const LINE: usize = 64;

#[inline]
pub fn will_read(bytes: &[u8]) {
    bytes.iter().step_by(LINE).for_each(will_read_line);
}

/// Every line of `value`.
#[inline(always)]
pub fn will_read_all<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let offsets = (0..size_of::<T>()).step_by(LINE).chain([size_of::<T>().saturating_sub(1)]);
    offsets.for_each(|offset| prefetch(start.wrapping_add(offset)));
}

/// The line in which `value` starts.
#[inline(always)]
pub fn will_read_line<T>(value: &T) {
    prefetch(std::ptr::from_ref(value).cast());
}

#[inline(always)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 has SSE, and a prefetch cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[inline]
pub fn will_write(bytes: &[MaybeUninit<u8>]) {
    #[cfg(target_arch = "x86_64")]
    for line in bytes.chunks(LINE) {
        // SAFETY: a prefetch cannot fault and changes no contents. A processor that lacks this
        // one takes it for a no-op.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line.as_ptr(), options(nostack, readonly, preserves_flags));
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = bytes;
}
