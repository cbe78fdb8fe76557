//! A shard's lock. Readers share it, and while writes are rare they do not even write to it.
//!
//! Taking an ordinary shared lock writes its cache line, so readers of one hot key would still take turns. Here a reader
//! of an open gate only marks its own thread's lane. A writer closes the gate, and waits for the lanes that are marked
//! with it. This is BRAVO (Dice and Kogan, ATC 2019), on top of parking_lot's lock.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::Deref;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Threads beyond this many share lanes. One that finds its lane in use takes the ordinary lock.
pub(super) const LANES: usize = 32;
/// A thread opens a gate once in this many reads of closed ones, which spreads out the cost of closing it again.
const READS_TO_OPEN: u32 = 256;

/// The address of the gate that the lane's thread has passed, or 0.
#[repr(align(128))]
struct Lane(AtomicUsize);

static MARKS: [Lane; LANES] = [const { Lane(AtomicUsize::new(0)) }; LANES];
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static LANE: usize = THREADS.fetch_add(1, SeqCst) % LANES;
    static CLOSED_READS: Cell<u32> = const { Cell::new(0) };
}

/// The calling thread's lane.
#[inline]
pub(super) fn lane() -> usize {
    LANE.with(|lane| *lane)
}

/// On cache lines of its own.
#[repr(align(128))]
pub(super) struct Gate<T> {
    /// Set only by a holder of the shared lock, and cleared only by the holder of the exclusive one.
    open: AtomicBool,
    lock: RwLock<T>,
}

pub(super) struct Reading<'a, T> {
    value: &'a T,
    _pass: Result<Mark, RwLockReadGuard<'a, T>>,
}

struct Mark(&'static Lane);

impl Drop for Mark {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(0, Release);
    }
}

impl<T> Deref for Reading<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.value
    }
}

impl<T> Gate<T> {
    pub fn new(value: T) -> Self {
        Self { open: AtomicBool::new(false), lock: RwLock::new(value) }
    }

    pub fn into_inner(self) -> T {
        self.lock.into_inner()
    }

    #[inline]
    fn pass(&self, lane: usize) -> Option<Mark> {
        let lane = Some(&MARKS[lane]).filter(|_| self.open.load(Relaxed))?;
        lane.0.compare_exchange(0, ptr::from_ref(self).addr(), SeqCst, Relaxed).ok()?;
        // A writer clears `open` and then reads the lanes. So either it sees this mark, or this sees the gate closed.
        Some(Mark(lane)).filter(|_| self.open.load(SeqCst))
    }

    #[inline]
    fn reading<'a>(&'a self, pass: Result<Mark, RwLockReadGuard<'a, T>>) -> Reading<'a, T> {
        // SAFETY: only `write` gives out `&mut T`, and it waits for both kinds of pass, which `Reading` keeps.
        Reading { value: unsafe { &*self.lock.data_ptr() }, _pass: pass }
    }

    #[inline]
    pub fn read(&self, lane: usize) -> Reading<'_, T> {
        self.reading(self.pass(lane).ok_or_else(|| {
            let guard = self.lock.read();
            if CLOSED_READS.replace(CLOSED_READS.get().wrapping_add(1)).is_multiple_of(READS_TO_OPEN) {
                self.open.store(true, SeqCst);
            }
            guard
        }))
    }

    #[inline]
    pub fn try_read(&self, lane: usize) -> Option<Reading<'_, T>> {
        Some(self.reading(match self.pass(lane) {
            Some(mark) => Ok(mark),
            None => Err(self.lock.try_read()?),
        }))
    }

    #[inline]
    pub fn write(&self) -> Writing<'_, T> {
        let guard = self.lock.write();
        if self.open.load(Relaxed) {
            self.close();
        }
        Writing(guard)
    }

    #[cold]
    fn close(&self) {
        self.open.store(false, SeqCst);
        for lane in MARKS.iter().take(THREADS.load(SeqCst)) {
            for tries in (0u32..).take_while(|_| lane.0.load(SeqCst) == ptr::from_ref(self).addr()) {
                match tries {
                    ..200 => std::hint::spin_loop(),
                    200..220 => std::thread::yield_now(),
                    // The reader has lost its core, and spinning would use up the pod's share of CPU.
                    _ => std::thread::sleep(std::time::Duration::from_micros(50)),
                }
            }
        }
    }
}

pub(super) struct Writing<'a, T>(RwLockWriteGuard<'a, T>);

impl<T> Writing<'_, T> {
    /// Hands the lock to a thread that waits for it, so that locking again at once does not starve that thread.
    pub fn give_way(self) {
        RwLockWriteGuard::unlock_fair(self.0);
    }
}

impl<T> Deref for Writing<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> std::ops::DerefMut for Writing<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
