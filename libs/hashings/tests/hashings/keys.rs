//! The keys that the tests place.

use std::sync::LazyLock;

/// Leaves room for a client's prefix within memcached's 250 bytes.
const LONGEST: usize = 240;

/// 100,000 different keys: short and long, with characters of up to four bytes, quotes, and whole and broken tags.
pub static KEYS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    let mut key = |number: usize| {
        let length = if number % 100 == 19 { random.usize(100..=LONGEST - 6) } else { random.usize(..12) };
        let text: String = (0..length).map(|_| random.alphanumeric()).collect();
        match number % 20 {
            0 => format!("café/{number}/{text}é"),
            1 => format!("{number}-日本語{text}"),
            2 => format!("{text}.{number}🙂"),
            3 => format!("cart{{{text}}}{number}"),
            4 => format!("{number}}}{{{text}{}", ["", "}{b}", "{é}"][number % 3]),
            5 => format!("{number}${text}$x$"),
            6 => format!("{number}{}{text}", ["'", "\"", "'\"", "\\"][number / 20 % 4]),
            7 => number.to_string(),
            8..14 => format!("user:{number}:{text}"),
            _ => format!("{text}_{number}"),
        }
    };
    (0..100_000).map(&mut key).collect()
});
