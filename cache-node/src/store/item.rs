//! The bytes of a chunk.
//!
//! ```text
//! cas: u64 | expiry: u32 | used: u32 | bits: u32 | [flags: u32] | [first part: u32, value length: u32] | key | value
//! ```
//!
//! A value that does not fit in the largest chunk continues in a chain of parts. A part has the same header, with
//! its item in `expiry` and the next part in `used`. A free chunk has the next free one in its first two bytes.

use std::sync::atomic::Ordering::Relaxed;

use cistern_protocol::Payload;

use super::geometry::{LARGEST_CHUNK, Ref, class_for};
use super::hash::Hash;
use super::heat::warmer_after;
use super::memory::Arena;
use super::time::Time;

pub(super) const HEADER: usize = 20;
pub(super) const PART_DATA: usize = LARGEST_CHUNK - HEADER;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    Free,
    #[default]
    Live,
    /// Marked as stale by a meta command. Meta and lease readers see it.
    Invalid,
    /// Stands for a lease that `mg N` won. Meta and lease readers see it.
    Placeholder,
    /// No item. It keeps the deleted value until `expiry`, and any lease that `lease-get` won.
    Deleted,
    /// Refuses adds of its key until the time in `cas`. It is indexed apart from the key's item.
    HoldOff,
    Part,
}

impl Kind {
    /// Whether statistics count it as an item.
    pub fn is_item(self) -> bool {
        matches!(self, Self::Live | Self::Invalid | Self::Placeholder)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Header {
    pub cas: u64,
    /// A Unix time, or 0 for never.
    pub expiry: u32,
    /// The tick of the last use or, while `leased`, of the lease.
    pub used: u32,
    bits: u32,
}

const KIND: (u32, u32) = (0, 3);
const HEAT: (u32, u32) = (3, 2);
const LEASED: (u32, u32) = (5, 1);
const FETCHED: (u32, u32) = (6, 1);
const HAS_FLAGS: (u32, u32) = (7, 1);
const KEY_LEN: (u32, u32) = (8, 8);
const INLINE_LEN: (u32, u32) = (16, 13);
const CHAINED: (u32, u32) = (29, 1);
const FILLED: (u32, u32) = (30, 1);
/// The third bit of the heat. A release that knows only two ignores it.
const HIGH_HEAT: (u32, u32) = (31, 1);

impl Header {
    pub fn new(kind: Kind, cas: u64, expiry: u32, used: u32) -> Self {
        Self { cas, expiry, used, bits: kind as u32 }
    }

    #[inline]
    pub fn read(arena: &Arena, at: Ref) -> Self {
        let (bytes, words) = arena.head(at);
        let [used, bits] = words.each_ref().map(|word| u32::from_le(word.load(Relaxed)));
        let (cas, expiry) = (u64::from_le_bytes(bytes.as_chunks().0[0]), u32::from_le_bytes(bytes.as_chunks().0[2]));
        Self { cas, expiry, used, bits }
    }

    /// Writes what a read changes. Of two readers that do so at once either may win, which loses one read's heat.
    #[inline]
    pub fn write_use(&self, arena: &Arena, at: Ref) {
        let [used, bits] = arena.head(at).1;
        used.store(self.used.to_le(), Relaxed);
        bits.store(self.bits.to_le(), Relaxed);
    }

    #[inline]
    pub fn write(&self, arena: &mut Arena, at: Ref) {
        let bytes = arena.bytes_mut(at.offset(), HEADER);
        bytes[..8].copy_from_slice(&self.cas.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.expiry.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.used.to_le_bytes());
        bytes[16..].copy_from_slice(&self.bits.to_le_bytes());
    }

    fn field(&self, (shift, width): (u32, u32)) -> usize {
        (self.bits >> shift & ((1 << width) - 1)) as usize
    }

    fn set(&mut self, (shift, width): (u32, u32), value: usize) {
        self.bits = self.bits & !(((1 << width) - 1) << shift) | (value as u32) << shift;
    }

    pub fn kind(&self) -> Kind {
        use Kind::*;
        [Free, Live, Invalid, Placeholder, Deleted, HoldOff, Part, Free][self.field(KIND)]
    }

    pub fn set_kind(&mut self, kind: Kind) {
        self.set(KIND, kind as usize);
    }

    /// Grows with the reads of the key, whether they hit or missed.
    pub fn heat(&self) -> u8 {
        (self.field(HEAT) | self.field(HIGH_HEAT) << 2) as u8
    }

    pub fn set_heat(&mut self, heat: u8) {
        self.set(HEAT, usize::from(heat & 3));
        self.set(HIGH_HEAT, usize::from(heat >> 2));
    }

    /// Counts a read, unless it is one more in the tick of the last. Returns whether it did.
    #[inline]
    pub fn note_read(&mut self, hash: Hash, now: Time, burst_ticks: u32) -> bool {
        let gap = now.ticks_since(self.used);
        let counts = !self.fetched() || gap > 0;
        if counts {
            self.set_fetched();
            self.set_heat(warmer_after(self.heat(), hash.at(now), gap, burst_ticks));
            if !self.leased() {
                self.used = now.tick();
            }
        }
        counts
    }

    /// Whether a lease was granted. It may have lapsed since.
    pub fn leased(&self) -> bool {
        self.field(LEASED) != 0
    }

    pub fn set_leased(&mut self, leased: bool) {
        self.set(LEASED, leased.into());
    }

    pub fn fetched(&self) -> bool {
        self.field(FETCHED) != 0
    }

    pub fn set_fetched(&mut self) {
        self.set(FETCHED, 1);
    }

    /// Whether the value was stored by a reader that had missed it, and not by a plain write.
    pub fn filled(&self) -> bool {
        self.field(FILLED) != 0
    }

    pub fn set_filled(&mut self, filled: bool) {
        self.set(FILLED, filled.into());
    }

    pub fn chained(&self) -> bool {
        self.field(CHAINED) != 0
    }

    fn chain_offset(&self) -> usize {
        HEADER + 4 * self.field(HAS_FLAGS)
    }

    fn key_offset(&self) -> usize {
        self.chain_offset() + 8 * self.field(CHAINED)
    }

    /// The bytes of the first chunk that are in use.
    pub fn chunk_len(&self) -> usize {
        self.key_offset() + self.field(KEY_LEN) + self.field(INLINE_LEN)
    }
}

/// A chunk that starts an item, and a copy of its header.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub at: Ref,
    pub header: Header,
}

impl Item {
    #[inline]
    pub fn read(arena: &Arena, at: Ref) -> Self {
        Self { at, header: Header::read(arena, at) }
    }

    #[inline]
    pub fn key<'a>(&self, arena: &'a Arena) -> &'a [u8] {
        arena.bytes(self.at.offset() + self.header.key_offset(), self.header.field(KEY_LEN))
    }

    #[inline]
    pub fn flags(&self, arena: &Arena) -> u32 {
        if self.header.field(HAS_FLAGS) == 0 { 0 } else { arena.u32(self.at.offset() + HEADER) }
    }

    #[inline]
    pub fn value_len(&self, arena: &Arena) -> usize {
        if self.header.chained() {
            arena.u32(self.at.offset() + self.header.chain_offset() + 4) as usize
        } else {
            self.header.field(INLINE_LEN)
        }
    }

    /// Header, key and value together.
    pub fn size(&self, arena: &Arena) -> usize {
        self.header.chunk_len() - self.header.field(INLINE_LEN) + self.value_len(arena)
    }

    #[inline]
    pub fn value<'a>(&self, arena: &'a Arena) -> Value<'a> {
        let inline_len = self.header.field(INLINE_LEN);
        let inline = arena.bytes(self.at.offset() + self.header.chunk_len() - inline_len, inline_len);
        Value { inline, chain: self.header.chained().then_some((arena, *self)) }
    }

    pub fn part_count(&self, arena: &Arena) -> usize {
        (self.value_len(arena) - self.header.field(INLINE_LEN)).div_ceil(PART_DATA)
    }

    /// Where the reference to the first part is kept.
    pub fn first_link(&self) -> usize {
        self.at.offset() + self.header.chain_offset()
    }

    pub fn parts(&self, arena: &Arena) -> impl Iterator<Item = Ref> {
        let mut link = self.first_link();
        (0..self.part_count(arena)).map(move |_| {
            let part = Ref(arena.u32(link));
            link = next_link(part);
            part
        })
    }
}

/// Where a part keeps the reference to its item.
pub(super) fn item_link(part: Ref) -> usize {
    part.offset() + 8
}

/// Where a part keeps the reference to the next.
pub(super) fn next_link(part: Ref) -> usize {
    part.offset() + 12
}

/// An item that is about to be stored.
#[derive(Clone, Copy)]
pub(super) struct Draft<'a> {
    pub header: Header,
    key: &'a [u8],
    flags: u32,
    value: &'a [u8],
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new(mut header: Header, key: &'a [u8], flags: u32, value: &'a [u8]) -> Self {
        header.set(HAS_FLAGS, (flags != 0).into());
        header.set(KEY_LEN, key.len());
        let room = |header: &Header| LARGEST_CHUNK - header.key_offset() - key.len();
        header.set(CHAINED, 0);
        let mut inline = value.len();
        if inline > room(&header) {
            header.set(CHAINED, 1);
            inline = Some(value.len() % PART_DATA).filter(|rest| *rest <= room(&header)).unwrap_or(0);
        }
        header.set(INLINE_LEN, inline);
        Self { header, key, flags, value }
    }

    pub fn class(&self) -> usize {
        class_for(self.header.chunk_len())
    }

    /// The data of each part.
    pub fn parts(&self) -> std::slice::Chunks<'a, u8> {
        self.value[self.header.field(INLINE_LEN)..].chunks(PART_DATA)
    }

    /// Writes the first chunk, but for its link to any parts.
    #[inline]
    pub fn write(&self, arena: &mut Arena, at: Ref) -> Item {
        let header = self.header;
        header.write(arena, at);
        let chunk = arena.bytes_mut(at.offset(), header.chunk_len());
        if self.flags != 0 {
            chunk[HEADER..][..4].copy_from_slice(&self.flags.to_le_bytes());
        }
        if header.chained() {
            chunk[header.chain_offset() + 4..][..4].copy_from_slice(&(self.value.len() as u32).to_le_bytes());
        }
        let (key, inline) = chunk[header.key_offset()..].split_at_mut(self.key.len());
        key.copy_from_slice(self.key);
        inline.copy_from_slice(&self.value[..inline.len()]);
        Item { at, header }
    }
}

/// A stored value, readable while its shard is locked.
#[derive(Default)]
pub struct Value<'a> {
    inline: &'a [u8],
    chain: Option<(&'a Arena, Item)>,
}

impl Value<'_> {
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.size());
        self.append_to(&mut bytes);
        bytes
    }

    pub(super) fn inline(&self) -> &[u8] {
        self.inline
    }
}

impl Payload for Value<'_> {
    #[inline]
    fn size(&self) -> usize {
        self.chain.map_or(self.inline.len(), |(arena, item)| item.value_len(arena))
    }

    #[inline]
    fn append_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.inline);
        if let Some((arena, item)) = self.chain {
            let mut left = item.value_len(arena) - self.inline.len();
            out.reserve(left + 2);
            for part in item.parts(arena) {
                out.extend_from_slice(arena.bytes(part.offset() + HEADER, left.min(PART_DATA)));
                left = left.saturating_sub(PART_DATA);
            }
        }
    }
}
