//! From a file's bytes to its YAML documents.

use anyhow::{Context, Result, anyhow};
use serde_json::Value;

/// UTF-8, UTF-16 or UTF-32. As in the YAML standard, a byte-order mark or the zeros in the first character say which.
fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |unit: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        units
            .iter()
            .map(|bytes| char::from_u32(unit(*bytes)))
            .collect::<Option<String>>()
            .filter(|_| rest.is_empty())
            .context("it is not valid UTF-32")
    };
    let narrow = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        String::from_utf16(&Vec::from_iter(units.iter().map(|bytes| unit(*bytes))))
            .ok()
            .filter(|_| rest.is_empty())
            .context("it is not valid UTF-16")
    };
    match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => wide(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => wide(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => narrow(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => narrow(u16::from_le_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count() + 1;
            anyhow!("line {line} is not UTF-8: save the file as UTF-8")
        }),
    }
}

/// Each document that is not empty, with its number and first line in words.
pub fn documents(bytes: &[u8]) -> Result<Vec<(String, Value)>> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    // Each piece has a blank line for every line before it, so that the parser's line numbers are the file's.
    let mut pieces = vec![(1, String::new())];
    for (number, line) in text.lines().enumerate() {
        // Files that were joined keep their marks.
        let line = line.trim_start_matches('\u{feff}');
        if line.strip_prefix("---").is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '\t'])) {
            pieces.push((number + 1, "\n".repeat(number)));
        }
        let piece = &mut pieces.last_mut().expect("there is a piece").1;
        *piece += if line.starts_with('%') { "" } else { line };
        piece.push('\n');
    }
    let mut documents = Vec::new();
    for (line, piece) in pieces {
        let place = format!("document {} at line {line}", documents.len() + 1);
        let parsed: Vec<Value> = serde_saphyr::from_multiple(&piece).map_err(|error| {
            let error = error.to_string();
            anyhow!("{place}: {}", error.lines().next().unwrap_or_default().trim_start_matches("error: "))
        })?;
        documents.extend(parsed.into_iter().filter(|value| !value.is_null()).map(|value| (place.clone(), value)));
    }
    Ok(documents)
}
