//! The key hashes. Crates supply those that the clients compute in the standard way.

mod bytewise;
mod murmur;
mod wordwise;

use md5::{Digest, Md5};

pub(crate) use murmur::Murmur3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hash {
    OneAtATime,
    Md5,
    Crc16,
    /// Only 15 bits of the checksum, as in the first Perl client.
    Crc32,
    /// The whole checksum.
    Crc32a,
    Fnv164,
    Fnv1a64,
    Fnv132,
    Fnv1a32,
    Hsieh,
    Murmur,
    Murmur3,
    Jenkins,
    /// `String.hashCode`.
    Java,
    Xxh64,
}

impl Hash {
    /// twemproxy's name for it, where twemproxy has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::OneAtATime => "one_at_a_time",
            Self::Md5 => "md5",
            Self::Crc16 => "crc16",
            Self::Crc32 => "crc32",
            Self::Crc32a => "crc32a",
            Self::Fnv164 => "fnv1_64",
            Self::Fnv1a64 => "fnv1a_64",
            Self::Fnv132 => "fnv1_32",
            Self::Fnv1a32 => "fnv1a_32",
            Self::Hsieh => "hsieh",
            Self::Murmur => "murmur",
            Self::Murmur3 => "murmur3",
            Self::Jenkins => "jenkins",
            Self::Java => "native",
            Self::Xxh64 => "xxh64",
        }
    }

    /// All but `Xxh64` give 32 bits, even those with 64 in their names.
    pub fn of(self, key: &[u8]) -> u64 {
        u64::from(match self {
            Self::OneAtATime => bytewise::one_at_a_time(key),
            Self::Md5 => md5_words(key)[0],
            Self::Crc16 => bytewise::crc16(key),
            Self::Crc32 => (crc32fast::hash(key) >> 16) & 0x7fff,
            Self::Crc32a => crc32fast::hash(key),
            Self::Fnv164 => bytewise::FNV_64.multiply_first(key),
            Self::Fnv1a64 => bytewise::FNV_64.xor_first(key),
            Self::Fnv132 => bytewise::FNV_32.multiply_first(key),
            Self::Fnv1a32 => bytewise::FNV_32.xor_first(key),
            Self::Hsieh => wordwise::hsieh(key),
            Self::Murmur => murmur::murmur2(key),
            Self::Murmur3 => murmur::murmur3(key),
            Self::Jenkins => wordwise::jenkins(key),
            Self::Java => bytewise::java(key),
            Self::Xxh64 => return xxhash_rust::xxh64::xxh64(key, 0),
        })
    }
}

pub(crate) fn md5_words(text: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(text);
    [0, 4, 8, 12].map(|start| word(&digest[start..start + 4]))
}

/// The key as Java or Python held it. Neither can send a string that is not UTF-8, so a stray byte stands for itself.
pub(crate) fn characters(key: &[u8]) -> impl Iterator<Item = char> {
    key.utf8_chunks().flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().copied().map(char::from)))
}

/// Up to four bytes, the lowest first.
fn word(bytes: &[u8]) -> u32 {
    bytes.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte))
}

/// C's `char` is signed on x86, so the C clients widen a byte above 127 with ones. No crate's hash does.
fn signed(byte: u8) -> u32 {
    i32::from(byte.cast_signed()).cast_unsigned()
}
