//! Expiry times as clients send them.

/// Numbers up to thirty days are seconds from now. Larger ones are Unix times.
const MAX_RELATIVE: u32 = 30 * 24 * 60 * 60;

/// An `exptime`: never, seconds from now, or a Unix time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl(pub u32);

impl Ttl {
    pub const NEVER: Self = Self(0);
    /// A Unix time in 1970, which is what a negative `exptime` means.
    pub const PAST: Self = Self(MAX_RELATIVE + 1);

    pub fn from_signed(exptime: i64) -> Self {
        if exptime < 0 { Self::PAST } else { Self(u32::try_from(exptime).unwrap_or(u32::MAX)) }
    }

    /// The TTL that gives a copy the life that an [`Outcome`](crate::Outcome) reports for its original.
    pub fn from_remaining(remaining: Option<u32>, now: u32) -> Self {
        match remaining {
            None => Self::NEVER,
            Some(0) => Self::PAST,
            Some(seconds @ ..=MAX_RELATIVE) => Self(seconds),
            Some(seconds) => Self(now.saturating_add(seconds)),
        }
    }

    /// The Unix time at which the item expires, or 0 for never.
    pub fn deadline(self, now: u32) -> u32 {
        match self.0 {
            1..=MAX_RELATIVE => now.saturating_add(self.0),
            other => other,
        }
    }

    /// This TTL, or `seconds` from now if that is sooner.
    pub fn capped(self, seconds: u32, now: u32) -> Self {
        let cap = Self(seconds.clamp(1, MAX_RELATIVE));
        if self == Self::NEVER || self.deadline(now) > cap.deadline(now) { cap } else { self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u32 = 1_800_000_000;

    #[test]
    fn a_cap_shortens_every_kind_of_ttl_and_lengthens_none() {
        for (ttl, capped) in [(0, 10), (5, 5), (60, 10), (NOW + 5, NOW + 5), (NOW + 60, 10), (NOW - 1, NOW - 1)] {
            assert_eq!(Ttl(ttl).capped(10, NOW), Ttl(capped), "{ttl}");
        }
        assert_eq!(Ttl::from_signed(-1).capped(10, NOW), Ttl::PAST);
    }

    #[test]
    fn a_copy_expires_with_its_original() {
        for seconds in [1, MAX_RELATIVE, MAX_RELATIVE + 1] {
            assert_eq!(Ttl::from_remaining(Some(seconds), NOW).deadline(NOW), NOW + seconds);
        }
        assert_eq!(Ttl::from_remaining(None, NOW), Ttl::NEVER);
        assert_eq!(Ttl::from_remaining(Some(0), NOW), Ttl::PAST);
    }
}
