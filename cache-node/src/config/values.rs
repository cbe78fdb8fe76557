//! Reads a flag's value as memcached does.
//!
//! Spaces before a value are dropped, since charts pass `-m 64` as one argument. A number ends at its first
//! character that is not a digit, as with C's `atoi`, and is 0 if it has no digits.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser};

/// The number that `text` starts with, and what follows it.
pub fn leading_number(text: &[u8], radix: u32) -> (i64, &[u8]) {
    let (sign, mut rest) = match text.trim_ascii_start() {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] | rest => (1, rest),
    };
    let mut number = 0i64;
    while let Some(digit) = rest.first().and_then(|byte| char::from(*byte).to_digit(radix)) {
        (number, rest) = (number.saturating_mul(radix.into()).saturating_add(digit.into()), &rest[1..]);
    }
    (sign * number, rest)
}

pub fn integer(text: &str) -> i64 {
    leading_number(text.as_bytes(), 10).0
}

pub fn within<T>(least: T, most: T) -> impl Fn(&str) -> Result<T> + Clone
where
    T: Copy + Into<i64> + TryFrom<i64>,
{
    move |text| {
        let (least, most) = (least.into(), most.into());
        let number = Some(integer(text)).filter(|number| (least..=most).contains(number));
        number
            .and_then(|number| number.try_into().ok())
            .with_context(|| format!("give a number from {least} to {most}"))
    }
}

/// The longest start of `text` that is a number with or without a fraction, as with C's `atof`.
pub fn fraction(text: &str) -> f64 {
    let text = text.trim_ascii_start();
    (1..=text.len()).rev().find_map(|end| text.get(..end)?.parse().ok()).unwrap_or(0.0)
}

pub fn text(text: &str) -> Result<String> {
    Ok(text.trim_ascii_start().to_owned())
}

pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().try_map(|path: OsString| -> Result<PathBuf> {
        let path = path.as_bytes().trim_ascii_start();
        ensure!(!path.is_empty(), "give a file's name");
        Ok(OsStr::from_bytes(path).into())
    })
}

pub fn mode(text: &str) -> Result<u32> {
    Ok((leading_number(text.as_bytes(), 8).0 & 0o777) as u32)
}

pub fn first_byte(text: &str) -> Result<u8> {
    text.trim_ascii_start().bytes().next().context("give a character")
}

/// The last character is the unit. memcached lacks `g`, and reads `1g` as too small.
pub fn item_size(text: &str) -> Result<usize> {
    let unit = match text.bytes().last().map(|byte| byte.to_ascii_lowercase()) {
        Some(b'k') => 1 << 10,
        Some(b'm') => 1 << 20,
        Some(b'g') => 1 << 30,
        _ => 1,
    };
    match integer(text).saturating_mul(unit) {
        bytes @ 1024..=0x4000_0000 => Ok(bytes as usize),
        _ if unit == 1 && text.ends_with(char::is_alphabetic) => bail!("the unit must be k, m or g"),
        _ => bail!("give a size from 1k to 1g"),
    }
}
