//! What is stored. docs/formats.md has the rules for changing any of it.
//!
//! Postcard is positional and skips nothing, so within a version no field or variant is added.

mod batch;
mod bookmark;
mod checkpoint;
mod manifest;
mod membership;
mod skip;
mod state;
#[cfg(test)]
mod tests;
mod versions;

pub use batch::{Batch, Body, Entry, Item, SessionLimits, Stamp};
pub use bookmark::Bookmark;
pub use checkpoint::{Checkpoint, IN_PLACE_VERSION};
pub use manifest::{CHUNK_SIZE, Manifest, PartInfo};
pub use membership::{Address, Logged, MAX_MEMBERS, Membership, Profile};
pub use state::{HardState, LogId};
pub use versions::{NEWEST_VERSION, Versions};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Result};

/// A version byte, then the [`checksum`] of all that follows.
const SEAL_SIZE: usize = 5;

/// Appends a value's encoding.
pub fn put(bytes: Vec<u8>, value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("our own types always encode")
}

/// It starts from the version less one, so that damage cannot turn one version into another.
pub fn checksum(version: u8, bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(version.wrapping_sub(1).into(), bytes)
}

/// Puts a version and a checksum before what `fill` appends.
pub fn seal_with(version: u8, capacity: usize, fill: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Bytes {
    let mut bytes = Vec::with_capacity(SEAL_SIZE + capacity);
    bytes.extend([version, 0, 0, 0, 0]);
    let mut bytes = fill(bytes);
    let checksum = checksum(version, &bytes[SEAL_SIZE..]);
    bytes[1..SEAL_SIZE].copy_from_slice(&checksum.to_le_bytes());
    bytes.into()
}

/// Decodes the value at the start of sealed bytes, and returns what follows it.
pub fn unseal_with<'a, T: Deserialize<'a>>(
    newest: u8,
    what: &str,
    bytes: &'a [u8],
) -> Result<(T, &'a [u8])> {
    let damaged = |cause: &str| Error::corrupt(format!("{what} is damaged: {cause}"));
    let Some(([found, stored @ ..], rest)) = bytes.split_first_chunk::<SEAL_SIZE>() else {
        return Err(damaged("it is cut short"));
    };
    if !(1..=newest).contains(found) {
        let message = format!(
            "{what} has format version {found}, but this release reads only 1 to {newest}; run \
             the release that wrote it, or if there is none, it is damaged"
        );
        return Err(Error::new(ErrorKind::Mismatch, message));
    }
    if checksum(*found, rest) != u32::from_le_bytes(*stored) {
        return Err(damaged("its checksum is wrong"));
    }
    postcard::take_from_bytes(rest).map_err(|cause| damaged(&cause.to_string()))
}

/// For what every release can read.
pub fn seal(value: &impl Serialize) -> Bytes {
    seal_in(1, value)
}

/// A release that does not know `version` refuses the result by name.
pub fn seal_in(version: u8, value: &impl Serialize) -> Bytes {
    seal_with(version, 128, |bytes| put(bytes, value))
}

pub fn unseal<'a, T: Deserialize<'a>>(what: &str, bytes: &'a [u8]) -> Result<T> {
    unseal_with(NEWEST_VERSION, what, bytes).map(|(value, _)| value)
}
