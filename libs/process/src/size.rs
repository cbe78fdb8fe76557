//! Sizes on command lines.

/// Reads memcached's `-I`: bytes, or a number with `k`, `m` or `g`, from 1k to 1g.
pub fn parse_item_limit(text: &str) -> Result<usize, String> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit: usize = match &text[digits.len()..] {
        "" => 1,
        "k" | "K" => 1 << 10,
        "m" | "M" => 1 << 20,
        "g" | "G" => 1 << 30,
        other => return Err(format!("the unit must be k, m or g, not {other}")),
    };
    let bytes = digits.parse::<usize>().ok().and_then(|number| number.checked_mul(unit));
    bytes.filter(|bytes| (1 << 10..=1 << 30).contains(bytes)).ok_or_else(|| "give a size from 1k to 1g".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_memcacheds_units_and_bounds() {
        assert_eq!(parse_item_limit("2m"), Ok(2 << 20));
        assert_eq!(parse_item_limit("4096"), Ok(4096));
        for bad in ["", "m", "1023", "2g", "1MiB", "-1k", "99999999999999999999k"] {
            assert!(parse_item_limit(bad).is_err(), "{bad}");
        }
    }
}
