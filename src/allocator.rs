//! The binary's allocator: mimalloc, but for buffers of middling size.
//!
//! mimalloc keeps those in pages of 4 MiB, one for each thread and each of a dozen sizes. Request bodies, records and
//! columns come in all of these sizes, and the half-empty pages added 50 MiB to ingest and to a writer. The system's
//! allocator takes no more time over them.

#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::RangeInclusive;

use mimalloc::MiMalloc;

const MIDDLING_BYTES: RangeInclusive<usize> = 80 << 10..=512 << 10;

pub(crate) struct Allocator;

#[inline]
fn is_middling(bytes: usize) -> bool {
    MIDDLING_BYTES.contains(&bytes)
}

// SAFETY: A block's size alone picks its allocator, and callers give the size that the block was made with. So each
// block returns to the allocator that made it, and that one keeps the contract.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller's contract is passed on.
        unsafe { if is_middling(layout.size()) { System.alloc(layout) } else { MiMalloc.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller's contract is passed on.
        unsafe { if is_middling(layout.size()) { System.alloc_zeroed(layout) } else { MiMalloc.alloc_zeroed(layout) } }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: The caller's contract is passed on.
        unsafe {
            if is_middling(layout.size()) { System.dealloc(block, layout) } else { MiMalloc.dealloc(block, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        // SAFETY: The caller's contract is passed on. It makes the new size valid for the alignment, and a block that
        // moves to the other allocator is copied only as far as both reach.
        unsafe {
            match (is_middling(layout.size()), is_middling(new_bytes)) {
                (true, true) => System.realloc(block, layout, new_bytes),
                (false, false) => MiMalloc.realloc(block, layout, new_bytes),
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(new_bytes, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(new_bytes));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_buffer_keeps_its_content_as_it_grows_and_shrinks_through_both_allocators() {
        let mut numbers = Vec::new();
        (0..400_000_u32).for_each(|number| numbers.push(number));
        for length in [400_000, 100_000, 1000] {
            numbers.truncate(length);
            numbers.shrink_to_fit();
            assert!(numbers.iter().copied().eq(0..length as u32));
        }
    }
}
