//! Splits a line at spaces.

#[derive(Clone, Copy)]
pub(crate) struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    #[inline]
    pub(crate) fn new(mut line: &'a [u8]) -> Self {
        while let [b' ', rest @ ..] = line {
            line = rest;
        }
        Self(line)
    }

    /// The line from the next word on.
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The remaining words, padded with empty ones, if there are from `least` to `N` of them. The flag says whether
    /// the last is `noreply`.
    #[inline]
    pub(crate) fn arguments<const N: usize>(mut self, least: usize) -> Option<([&'a [u8]; N], bool)> {
        let mut words = [&[][..]; N];
        let mut count = 0;
        for word in &mut self {
            *words.get_mut(count)? = word;
            count += 1;
        }
        (count >= least).then(|| (words, count > 0 && words[count - 1] == b"noreply"))
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return None;
        }
        let (word, rest) = self.0.split_at(first_space(self.0));
        *self = Self::new(rest);
        Some(word)
    }
}

/// Looks at eight bytes a step. Most words are shorter than `memchr` needs to repay its call.
#[inline]
fn first_space(text: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (chunks, tail) = text.as_chunks::<8>();
    for (index, chunk) in chunks.iter().enumerate() {
        let zero_at_spaces = u64::from_le_bytes(*chunk) ^ (ONES * u64::from(b' '));
        let spaces = zero_at_spaces.wrapping_sub(ONES) & !zero_at_spaces & (ONES << 7);
        if spaces != 0 {
            return index * 8 + spaces.trailing_zeros() as usize / 8;
        }
    }
    text.len() - tail.len() + tail.iter().position(|byte| *byte == b' ').unwrap_or(tail.len())
}
