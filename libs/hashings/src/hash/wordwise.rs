//! Paul Hsieh's SuperFastHash and Bob Jenkins's lookup3, with the starting values that twemproxy and libmemcached use.

use super::{signed, word};

fn add_shifted(hash: u32, shift: u32) -> u32 {
    hash.wrapping_add(hash >> shift)
}

fn xor_shifted(hash: u32, shift: u32) -> u32 {
    hash ^ (hash << shift)
}

/// Starts from zero, where the original starts from the length.
pub fn hsieh(key: &[u8]) -> u32 {
    let (blocks, tail) = key.as_chunks::<4>();
    let hash = blocks.iter().fold(0u32, |hash, block| {
        add_shifted(xor_shifted(hash.wrapping_add(word(&block[..2])), 16) ^ (word(&block[2..]) << 11), 11)
    });
    let sum = hash.wrapping_add(word(&tail[..tail.len().min(2)]));
    let hash = match tail {
        [] => hash,
        [_] => add_shifted(xor_shifted(sum, 10), 1),
        [_, _] => add_shifted(xor_shifted(sum, 11), 17),
        [.., last] => add_shifted(xor_shifted(sum, 16) ^ (signed(*last) << 18), 11),
    };
    [(3, 5), (4, 17), (25, 6)].into_iter().fold(hash, |hash, (left, right)| add_shifted(xor_shifted(hash, left), right))
}

pub fn jenkins(key: &[u8]) -> u32 {
    const SEED: u32 = 13;
    let mut state = [0xdead_beef_u32.wrapping_add(key.len() as u32).wrapping_add(SEED); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (part, bytes) in state.iter_mut().zip(block.chunks(4)) {
            *part = part.wrapping_add(word(bytes));
        }
        if blocks.peek().is_some() { stir(&mut state) } else { settle(&mut state) }
    }
    state[2]
}

/// Follows each block but the last. The three words take turns in each role.
fn stir(state: &mut [u32; 3]) {
    for (step, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [this, next, previous] = [step % 3, (step + 1) % 3, (step + 2) % 3];
        state[this] = state[this].wrapping_sub(state[previous]) ^ state[previous].rotate_left(turn);
        state[previous] = state[previous].wrapping_add(state[next]);
    }
}

/// Follows the last block.
fn settle(state: &mut [u32; 3]) {
    for (step, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let [this, previous] = [(step + 2) % 3, (step + 1) % 3];
        state[this] = (state[this] ^ state[previous]).wrapping_sub(state[previous].rotate_left(turn));
    }
}
