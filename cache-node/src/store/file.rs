//! The memory file, which carries the cache from one process to the next.
//!
//! ```text
//! header, padded to 64 KiB | the region | trailer
//! header: magic: [u8; 8] | layout version: u32 | clean: u32 | trailer length: u64 | trailer checksum: u64
//! ```
//!
//! The trailer is a [`Saved`] in postcard encoding. It exists only while `clean` is 1.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::geometry::{Geometry, PAGE};
use super::memory::Arena;
use super::shard::Contents;
use super::time::Time;

const MAGIC: &[u8; 8] = b"CISTERN\0";
pub const LAYOUT_VERSION: u32 = 1;
const HEADER: usize = 32;
pub(super) const REGION_OFFSET: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Saved {
    pub geometry: Geometry,
    pub identity: u64,
    pub seed: u64,
    pub at: Time,
    /// Each shard's contents, and the checksum of its pages.
    pub shards: Vec<(Contents, u64)>,
}

/// Why a node with a memory file starts empty.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ColdStart {
    #[error("the memory file is new")]
    New,
    #[error("the memory file is not Cistern's, or its header is damaged")]
    Foreign,
    #[error("the memory file is incompatible: it has layout version {0}, and this node reads {LAYOUT_VERSION}")]
    Version(u32),
    #[error("the last process to use the memory file crashed or did not shut down cleanly")]
    Unclean,
    #[error("the memory file is truncated")]
    Truncated,
    #[error("the memory file is damaged: a checksum does not match")]
    Damaged,
    #[error("the memory file is incompatible: it was written with another -m or -I")]
    Resized,
}

pub(super) struct MemoryFile {
    pub file: File,
    geometry: Geometry,
}

impl MemoryFile {
    /// Opens or creates the file, and locks it until this is dropped.
    pub fn open(path: &Path, geometry: Geometry) -> io::Result<Self> {
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self { file, geometry }),
            Err(TryLockError::WouldBlock) => {
                Err(io::Error::new(io::ErrorKind::ResourceBusy, "another process has it open"))
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn region_end(&self) -> u64 {
        REGION_OFFSET + self.geometry.bytes() as u64
    }

    /// What the last process left. The pages' checksums are the caller's to check.
    pub fn read(&self) -> io::Result<Result<Saved, ColdStart>> {
        let length = self.file.metadata()?.len();
        if length < HEADER as u64 {
            return Ok(Err(if length == 0 { ColdStart::New } else { ColdStart::Truncated }));
        }
        let mut header = [0; HEADER];
        self.file.read_exact_at(&mut header, 0)?;
        let word = |index: usize| u32::from_le_bytes(header.as_chunks().0[index]);
        let long = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
        let (trailer_len, checksum) = (long(2), long(3));
        match (header.starts_with(MAGIC), word(2), word(3)) {
            (false, ..) => return Ok(Err(ColdStart::Foreign)),
            (_, LAYOUT_VERSION, 1) => {}
            (_, LAYOUT_VERSION, _) => return Ok(Err(ColdStart::Unclean)),
            (_, version, _) => return Ok(Err(ColdStart::Version(version))),
        }
        // A trailer takes well under 1% of a file.
        let Some(start) = length.checked_sub(trailer_len).filter(|_| trailer_len <= length / 16) else {
            return Ok(Err(ColdStart::Truncated));
        };
        let mut trailer = vec![0; trailer_len as usize];
        self.file.read_exact_at(&mut trailer, start)?;
        let saved = (xxh3_64(&trailer) == checksum).then(|| postcard::from_bytes::<Saved>(&trailer).ok()).flatten();
        Ok(match saved {
            Some(saved) if saved.geometry != self.geometry => Err(ColdStart::Resized),
            _ if start < self.region_end() => Err(ColdStart::Truncated),
            Some(saved) if start == self.region_end() => Ok(saved),
            _ => Err(ColdStart::Damaged),
        })
    }

    /// Marks the file as in use, and gives the region its space now, so that a full volume is an error here and not
    /// a SIGBUS later.
    pub fn claim(&self, adopted: bool) -> io::Result<()> {
        self.write_header(None)?;
        self.file.set_len(self.region_end())?;
        if !adopted {
            match fallocate(&self.file, FallocateFlags::empty(), 0, self.region_end()) {
                Ok(()) | Err(Errno::OPNOTSUPP) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.file.sync_data()
    }

    pub fn save(&self, saved: &Saved) -> io::Result<()> {
        let trailer = postcard::to_stdvec(saved).map_err(io::Error::other)?;
        self.file.write_all_at(&trailer, self.region_end())?;
        self.write_header(Some(&trailer))?;
        self.file.sync_data()
    }

    fn write_header(&self, trailer: Option<&[u8]>) -> io::Result<()> {
        let (length, checksum) = trailer.map_or((0, 0), |trailer| (trailer.len() as u64, xxh3_64(trailer)));
        let clean = u32::from(trailer.is_some());
        let fields =
            [&LAYOUT_VERSION.to_le_bytes()[..], &clean.to_le_bytes(), &length.to_le_bytes(), &checksum.to_le_bytes()];
        self.file.write_all_at(&[MAGIC, &fields.concat()[..]].concat(), 0)
    }
}

/// The checksum of each shard's pages, computed on all cores.
pub(super) fn checksums(shards: &mut [(Arena, Contents)]) -> Vec<u64> {
    let checksum = |(arena, contents): &mut (Arena, Contents)| {
        let mut hasher = Xxh3Default::new();
        (0..contents.slabs.touched_pages()).for_each(|page| hasher.update(arena.bytes(page * PAGE, PAGE)));
        hasher.digest()
    };
    let share = shards.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from));
    std::thread::scope(|scope| {
        let threads: Vec<_> = shards
            .chunks_mut(share)
            .map(|share| scope.spawn(move || Vec::from_iter(share.iter_mut().map(checksum))))
            .collect();
        threads.into_iter().flat_map(|thread| thread.join().expect("hashing does not panic")).collect()
    })
}
