//! The mapped region, and each shard's view of it. The node's `unsafe` code is here and in `gate`.
//!
//! Shards own the region's pages in turn: page 0 of every shard, then page 1 of every shard, and so on. A cache that
//! is half full therefore touches the first half of the region only, and wastes no huge pages.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use super::geometry::{Geometry, PAGE, Ref};

struct Mapping {
    base: NonNull<u8>,
    length: usize,
}

// SAFETY: a mapping is plain memory that belongs to no thread. It is read and written only through arenas.
unsafe impl Send for Mapping {}
// SAFETY: `Mapping` itself gives no access to the memory.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every arena holds the mapping alive, so no slice of it is left.
        let _ = unsafe { mm::munmap(self.base.as_ptr().cast(), self.length) };
    }
}

/// One shard's pages, addressed as if they lay side by side.
pub(super) struct Arena {
    first_page: NonNull<u8>,
    stride: usize,
    pages: usize,
    _mapping: Arc<Mapping>,
}

// SAFETY: an arena is the only way to its pages, so moving it moves that access whole.
unsafe impl Send for Arena {}
// SAFETY: a shared arena writes only through `head`, whose words are atomic.
unsafe impl Sync for Arena {}

/// Maps a region, from `file` at an offset or else from anonymous memory, and deals its pages out to the shards.
/// The caller holds the file's lock, which keeps other nodes from writing to it.
pub(super) fn map(geometry: Geometry, file: Option<(&File, u64)>) -> io::Result<Vec<Arena>> {
    let (length, access) = (geometry.bytes(), ProtFlags::READ | ProtFlags::WRITE);
    let base = match file {
        // SAFETY: the kernel chooses the address, so the mapping overlaps nothing.
        Some((file, offset)) => unsafe { mm::mmap(ptr::null_mut(), length, access, MapFlags::SHARED, file, offset) },
        // SAFETY: as above.
        None => unsafe { mm::mmap_anonymous(ptr::null_mut(), length, access, MapFlags::PRIVATE | MapFlags::NORESERVE) },
    }?;
    // Huge pages save a TLB miss on nearly every lookup. A kernel without them refuses, which is harmless.
    // SAFETY: this advice does not change the memory's contents.
    let _ = unsafe { mm::madvise(base, length, Advice::LinuxHugepage) };
    let base = NonNull::new(base.cast::<u8>()).ok_or(io::ErrorKind::AddrNotAvailable)?;
    let mapping = Arc::new(Mapping { base, length });
    let arena = |shard| Arena {
        // SAFETY: the region holds at least one page for each shard.
        first_page: unsafe { base.add(shard * PAGE) },
        stride: geometry.shards * PAGE,
        pages: geometry.pages,
        _mapping: mapping.clone(),
    };
    Ok((0..geometry.shards).map(arena).collect())
}

impl Arena {
    /// Panics unless the range lies within one of this arena's pages.
    #[inline]
    fn address(&self, offset: usize, length: usize) -> *mut u8 {
        let (page, within) = (offset / PAGE, offset % PAGE);
        assert!(page < self.pages && length <= PAGE - within, "offset outside the shard");
        self.first_page.as_ptr().wrapping_add(page * self.stride + within)
    }

    #[inline]
    pub fn bytes(&self, offset: usize, length: usize) -> &[u8] {
        // SAFETY: the range is in a page that only this arena reaches, and the slice borrows the arena.
        unsafe { std::slice::from_raw_parts(self.address(offset, length), length) }
    }

    #[inline]
    pub fn bytes_mut(&mut self, offset: usize, length: usize) -> &mut [u8] {
        // SAFETY: as in `bytes`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.address(offset, length), length) }
    }

    #[inline]
    pub fn array<const N: usize>(&self, offset: usize) -> &[u8; N] {
        self.bytes(offset, N).try_into().expect("the slice has N bytes")
    }

    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes_mut(offset, bytes.len()).copy_from_slice(bytes);
    }

    #[inline]
    pub fn u32(&self, offset: usize) -> u32 {
        u32::from_le_bytes(*self.array(offset))
    }

    /// The first 12 bytes of a chunk, and the two words after them, which readers change while they share the arena.
    /// So nothing may read those words of an item in any other way, unless it has the arena to itself.
    #[inline]
    pub fn head(&self, chunk: Ref) -> (&[u8; 12], &[AtomicU32; 2]) {
        let address = self.address(chunk.offset(), 20);
        // SAFETY: as in `bytes`. A `Ref` counts in fours, so the words are aligned.
        unsafe { (&*address.cast(), &*address.add(12).cast()) }
    }

    /// Copies between two ranges, each within a page.
    pub fn copy(&mut self, from: usize, to: usize, length: usize) {
        // SAFETY: both ranges are in this arena's pages, which are borrowed exclusively. `copy` allows overlap.
        unsafe { ptr::copy(self.address(from, length), self.address(to, length), length) }
    }

    /// Starts loading the cache line at `offset`.
    #[inline]
    pub fn prefetch(&self, offset: usize) {
        let address = self.first_page.as_ptr().wrapping_add(offset / PAGE * self.stride + offset % PAGE);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is a hint. It reads nothing and never faults.
        unsafe {
            std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: as above.
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, preserves_flags));
        }
        let _ = address;
    }
}
