//! A log and snapshots in memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use raft_core::{
    Bytes, Index, LogWrite, PartName, RaftStorage, Record, SnapshotId, Stored, async_trait,
};

/// Keeps a node's log and snapshots in memory.
///
/// A clone shares the data, also after the node has stopped, so a test can restart a node on it.
/// Never run two nodes on it at once: it has no lock to refuse the second.
///
/// A node that restarts on a new `MemStorage` has lost its disk: it rejoins under its old id, and
/// votes again once it has caught up. If a majority does that at once, the data is gone.
#[derive(Clone, Default)]
pub struct MemStorage {
    log: Arc<Mutex<Log>>,
    snapshots: Arc<Mutex<BTreeMap<SnapshotId, Parts>>>,
}

type Parts = BTreeMap<PartName, Vec<u8>>;

#[derive(Default)]
struct Log {
    records: VecDeque<Record>,
    stored: Stored,
}

impl Log {
    fn count_through(&self, index: Index) -> usize {
        self.records.partition_point(|record| record.index <= index)
    }
}

impl MemStorage {
    /// An empty storage.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }
}

#[async_trait]
impl RaftStorage for MemStorage {
    fn name(&self) -> String {
        "the in-memory storage".to_owned()
    }

    async fn load(&self) -> io::Result<Stored> {
        Ok(self.log.lock().stored.clone())
    }

    async fn write(&self, write: LogWrite) -> io::Result<()> {
        let mut log = self.log.lock();
        if let Some(index) = write.truncate_after {
            let kept = log.count_through(index);
            log.records.truncate(kept);
        }
        if let Some(index) = write.purge_through {
            let purged = log.count_through(index);
            log.records.drain(..purged);
        }
        log.records.extend(write.records);
        if write.state.is_some() {
            log.stored.state = write.state;
        }
        if write.manifest.is_some() {
            log.stored.manifest = write.manifest;
        }
        Ok(())
    }

    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>> {
        let log = self.log.lock();
        let first = log.records.partition_point(|record| record.index < from);
        let (mut records, mut size) = (Vec::new(), 0);
        for record in log.records.range(first..) {
            size += record.data.len();
            if size > max_bytes && !records.is_empty() {
                break;
            }
            records.push(record.clone());
        }
        Ok(records)
    }

    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>> {
        Ok(self.snapshots.lock().keys().copied().collect())
    }

    async fn write_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        data: Bytes,
    ) -> io::Result<()> {
        let mut snapshots = self.snapshots.lock();
        let bytes = snapshots.entry(snapshot).or_default().entry(part.clone()).or_default();
        let Some(kept) = usize::try_from(offset).ok().filter(|&kept| kept <= bytes.len()) else {
            let message = format!("offset {offset} is past the end of the snapshot's part {part}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        };
        bytes.truncate(kept);
        bytes.extend_from_slice(&data);
        Ok(())
    }

    async fn read_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        let snapshots = self.snapshots.lock();
        let bytes = snapshots.get(&snapshot).and_then(|parts| parts.get(part));
        let rest = bytes.and_then(|bytes| bytes.get(usize::try_from(offset).ok()?..));
        let rest = rest.unwrap_or_default();
        Ok(Bytes::copy_from_slice(&rest[..len.min(rest.len())]))
    }

    async fn sync_snapshot(&self, _: SnapshotId) -> io::Result<()> {
        Ok(())
    }

    async fn remove_snapshot(&self, snapshot: SnapshotId) -> io::Result<()> {
        self.snapshots.lock().remove(&snapshot);
        Ok(())
    }
}

impl fmt::Debug for MemStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let records = self.log.lock().records.len();
        f.debug_struct("MemStorage").field("records", &records).finish_non_exhaustive()
    }
}
