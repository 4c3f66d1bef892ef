//! A snapshot's table of contents (§5.1).

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{IN_PLACE_VERSION, LogId, Logged, seal_in};
use crate::{DatabaseId, PartName, SnapshotId};

/// The most of a part that is read, sent or written at a time.
pub const CHUNK_SIZE: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub id: SnapshotId,
    pub database: DatabaseId,
    /// The state machine's format name.
    pub format: String,
    /// The last entry that the snapshot covers.
    pub last: LogId,
    pub membership: Logged,
    pub parts: Vec<PartInfo>,
    /// The bytes that taking it wrote, which is what the next one is likely to cost.
    pub written: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartInfo {
    pub name: PartName,
    pub size: u64,
    /// CRC-32C of the whole part.
    pub checksum: u32,
    /// The state machine gave it as a file, and may link it back.
    pub is_file: bool,
}

impl Manifest {
    pub fn seal(&self) -> Bytes {
        let least = if self.is_in_place() { IN_PLACE_VERSION } else { 1 };
        seal_in(self.membership.versions.stored.max(least), self)
    }

    /// It stands for a checkpoint of the state machine. Any snapshot has the session table.
    pub fn is_in_place(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn size(&self) -> u64 {
        self.parts.iter().fold(0, |total, part| total.saturating_add(part.size))
    }
}
