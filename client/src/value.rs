//! Typed values: JSON, compressed with zlib when that is worth it.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;
use crate::wire::Item;

/// The bit that pymemcache and pylibmc use for zlib.
const COMPRESSED: u32 = 1 << 3;
/// A small item cannot make a reader allocate more than this.
const MAX_DECODED: usize = 64 << 20;

fn failed(error: impl ToString) -> Error {
    Error::Value(error.to_string())
}

pub fn encode<T: Serialize + ?Sized>(value: &T, compress_from: usize) -> Result<Item, Error> {
    let json = serde_json::to_vec(value).map_err(failed)?;
    if json.len() > MAX_DECODED {
        return Err(failed("it is over 64 MiB"));
    }
    if json.len() >= compress_from {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
        let data = encoder.write_all(&json).and_then(|()| encoder.finish()).map_err(failed)?;
        if data.len() < json.len() {
            return Ok(Item { flags: COMPRESSED, data });
        }
    }
    Ok(Item { flags: 0, data: json })
}

pub fn decode<T: DeserializeOwned>(item: &Item) -> Result<T, Error> {
    if item.flags & COMPRESSED == 0 {
        return serde_json::from_slice(&item.data).map_err(failed);
    }
    let mut json = Vec::new();
    ZlibDecoder::new(&item.data[..]).take(MAX_DECODED as u64).read_to_end(&mut json).map_err(failed)?;
    serde_json::from_slice(&json).map_err(failed)
}
