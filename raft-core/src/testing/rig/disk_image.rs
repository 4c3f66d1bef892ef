//! What a simulated disk holds, and the rules for what a node writes to it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::check::{Check, require};
use super::history::Seen;
use crate::format::{HardState, Manifest, unseal};
use crate::{Index, LogWrite, PartName, Record, SnapshotId, Stored};

#[derive(Clone, Default)]
pub struct Part {
    pub bytes: Vec<u8>,
    pub synced: usize,
}

/// What outlives a process. A log write is here from the moment that it is durable.
#[derive(Clone, Default)]
pub struct DiskImage {
    pub stored: Stored,
    pub state: Option<HardState>,
    pub manifest: Option<Manifest>,
    pub records: BTreeMap<Index, Bytes>,
    pub parts: BTreeMap<SnapshotId, BTreeMap<PartName, Part>>,
    /// The state machine's own files, which a snapshot may link.
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    /// The state and the mark, of a state machine that resumes in place.
    pub checkpoint: Option<(Seen, Bytes)>,
    /// The most milliseconds that an operation takes.
    pub latency: u64,
    pub hung_until: Option<Instant>,
    pub fails_next_write: bool,
    /// The newest format that the node on it knows, or 0 if none has run.
    pub release: u8,
}

pub type Disk = Arc<Mutex<DiskImage>>;

impl DiskImage {
    pub fn hang(&mut self, span: Duration) {
        self.hung_until = Some(Instant::now() + span);
    }

    pub fn apply(&mut self, write: LogWrite) -> Check {
        let rule = "the node keeps the storage's contract";
        let mut newest = write.records.iter().map(|record| record.data[0]).fold(1, u8::max);
        if let Some(index) = write.truncate_after {
            self.records.split_off(&index.next());
        }
        if let Some(index) = write.purge_through {
            self.records = self.records.split_off(&index.next());
        }
        for Record { index, data } in write.records {
            let rises = self.records.last_key_value().is_none_or(|(last, _)| *last < index);
            require(rises, rule, || format!("record {index} does not follow the log"))?;
            self.records.insert(index, data);
        }
        if let Some(bytes) = write.state {
            let state: HardState = unseal("state", &bytes).map_err(|e| (rule, e.to_string()))?;
            let before = self.state.as_ref().map(|state| state.term).unwrap_or_default();
            require(state.term >= before, "a node's term never falls", || {
                format!("term {} is written over {before}", state.term)
            })?;
            (self.state, self.stored.state) = (Some(state), Some(bytes));
        }
        if let Some(bytes) = write.manifest {
            let manifest: Manifest =
                unseal("manifest", &bytes).map_err(|e| (rule, e.to_string()))?;
            // One without parts is newer than the state, and ends rollback for this storage alone.
            newest = newest.max(if manifest.is_in_place() { 1 } else { bytes[0] });
            (self.manifest, self.stored.manifest) = (Some(manifest), Some(bytes));
        }
        self.check_snapshot()?;
        let rule = "a storage's state has the version of its newest data, which its release knows";
        let version = self.stored.state.as_ref().map_or(1, |state| state[0]);
        let known = self.release == 0 || self.version() <= self.release;
        require(known && newest <= version, rule, || format!("{version} with data of {newest}"))
    }

    /// What decides whether a release opens it.
    pub fn version(&self) -> u8 {
        self.stored.state.iter().chain(&self.stored.manifest).map(|it| it[0]).fold(1, u8::max)
    }

    pub fn check_snapshot(&self) -> Check {
        let Some(manifest) = &self.manifest else { return Ok(()) };
        let parts = self.parts.get(&manifest.id);
        let durable = manifest.parts.iter().all(|info| {
            let part = parts.and_then(|parts| parts.get(&info.name));
            part.is_some_and(|part| part.synced as u64 == info.size)
        });
        require(durable, "the published snapshot is whole and synced", || format!("{manifest:?}"))
    }
}
