//! What a node needs from a disk.

use std::io;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Index, PartName, SnapshotId};

/// Keeps one node's log, its small state and its snapshots, all as opaque bytes.
///
/// # Contract
///
/// - [`write`](Self::write) is atomic, and durable when it returns. The node has one under way at
///   a time; every other method may run alongside it.
/// - A read sees every change that has returned, synced or not.
/// - Snapshot parts need to be durable only after [`sync_snapshot`](Self::sync_snapshot). Before
///   that, a power loss may leave them missing, short or holding other bytes.
/// - No method blocks the thread that polls it.
/// - Any future may be dropped. Its effect may then happen or not, but a dropped `write` stays
///   atomic.
/// - The first error stops the node, so do not retry a failed sync: the data may be gone. To
///   report damage, wrap an [`Error`](crate::Error) of kind `Corrupt` in the `io::Error`.
/// - Only one node at a time uses the data. Refuse a second, if another process could be one.
/// - A storage that wraps another forwards the provided methods too. A later release adds only
///   methods with a default, and sets a new field of [`LogWrite`] only for a storage that asks.
///
/// `testing::check_storage` checks what can be checked from outside.
#[async_trait]
pub trait RaftStorage: Send + Sync + 'static {
    /// What to call this storage in messages, such as its folder.
    fn name(&self) -> String;

    /// The latest state and manifest written. A new storage has neither.
    async fn load(&self) -> io::Result<Stored>;

    /// Applies all of `write` or none of it, and returns once it would survive a power loss.
    async fn write(&self, write: LogWrite) -> io::Result<()>;

    /// The records whose index is `from` or more, in order, from one consistent view of the log.
    ///
    /// Stops before the record that would take their total size past `max_bytes`, but always
    /// returns the first. The result is empty only if there is no such record.
    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>>;

    /// Every snapshot that has a part here, finished or not, in any order.
    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>>;

    /// Cuts a part to `offset` bytes, creating it if it is missing, and appends `data`.
    ///
    /// `offset` is never past the part's end, and `data` may be empty. A part made by `link_part`
    /// is never written.
    async fn write_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        data: Bytes,
    ) -> io::Result<()>;

    /// Makes `file`, which never changes, a part without copying it. The part outlives `file`.
    ///
    /// Returns `false` if that cannot be done, and the node then copies it with `write_part`.
    async fn link_part(
        &self,
        _snapshot: SnapshotId,
        _part: &PartName,
        _file: &Path,
    ) -> io::Result<bool> {
        Ok(false)
    }

    /// Reads `len` bytes of a part from `offset`, or fewer only where the part ends. A missing
    /// part reads as empty.
    async fn read_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        len: usize,
    ) -> io::Result<Bytes>;

    /// The file that holds exactly this part's bytes, if there is one, for a state machine to link.
    fn part_path(&self, _snapshot: SnapshotId, _part: &PartName) -> Option<PathBuf> {
        None
    }

    /// Returns once every part of the snapshot would survive a power loss.
    async fn sync_snapshot(&self, snapshot: SnapshotId) -> io::Result<()>;

    /// Removes every part of the snapshot. One that does not exist is no error.
    async fn remove_snapshot(&self, snapshot: SnapshotId) -> io::Result<()>;

    /// The space that it takes and has left. The node asks once a second, idle or not. An error
    /// stops the node, so this is also the place to notice that the data is gone.
    async fn usage(&self) -> io::Result<StorageUsage> {
        Ok(StorageUsage::default())
    }

    /// Waits for work under way and releases locks, so that the storage can be opened again.
    /// Later calls may fail.
    async fn close(&self) {}
}

/// One or more consecutive log entries, which are stored and replicated as a unit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The record's key: the index of its last entry. Keys rise, with gaps.
    pub index: Index,
    /// The entries, with a version and a checksum.
    pub data: Bytes,
}

impl Record {
    /// A record as it was stored.
    pub fn new(index: Index, data: Bytes) -> Self {
        Self { index, data }
    }
}

/// One atomic change to a storage. The fields take effect in the order listed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LogWrite {
    /// Remove the records whose index is greater than this, which need not be a key. Later
    /// records may use their keys again.
    pub truncate_after: Option<Index>,
    /// Remove the records whose index is this or less, which need not be a key, and give their
    /// space back soon.
    pub purge_through: Option<Index>,
    /// Add these. Their indexes rise, and are greater than those of all that remain.
    pub records: Vec<Record>,
    /// Replace the node's state: its identity, term and vote.
    pub state: Option<Bytes>,
    /// Replace the manifest of the current snapshot. This is what publishes a snapshot.
    pub manifest: Option<Bytes>,
}

/// What [`RaftStorage::load`] finds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The last [`LogWrite::state`].
    pub state: Option<Bytes>,
    /// The last [`LogWrite::manifest`].
    pub manifest: Option<Bytes>,
}

impl Stored {
    /// The two values as they were stored.
    pub fn new(state: Option<Bytes>, manifest: Option<Bytes>) -> Self {
        Self { state, manifest }
    }
}

/// What [`RaftStorage::usage`] tells. For a size that is `None`, the node counts the bytes that it
/// gave to the storage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StorageUsage {
    /// The space that the log takes.
    pub log_bytes: Option<u64>,
    /// The space that snapshots take.
    pub snapshot_bytes: Option<u64>,
    /// The space that is left.
    pub free_bytes: Option<u64>,
}

#[async_trait]
impl<T: RaftStorage + ?Sized> RaftStorage for Box<T> {
    fn name(&self) -> String {
        (**self).name()
    }

    async fn load(&self) -> io::Result<Stored> {
        (**self).load().await
    }

    async fn write(&self, write: LogWrite) -> io::Result<()> {
        (**self).write(write).await
    }

    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>> {
        (**self).read(from, max_bytes).await
    }

    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>> {
        (**self).snapshots().await
    }

    async fn write_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        data: Bytes,
    ) -> io::Result<()> {
        (**self).write_part(snapshot, part, offset, data).await
    }

    async fn link_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        file: &Path,
    ) -> io::Result<bool> {
        (**self).link_part(snapshot, part, file).await
    }

    async fn read_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        (**self).read_part(snapshot, part, offset, len).await
    }

    fn part_path(&self, snapshot: SnapshotId, part: &PartName) -> Option<PathBuf> {
        (**self).part_path(snapshot, part)
    }

    async fn sync_snapshot(&self, snapshot: SnapshotId) -> io::Result<()> {
        (**self).sync_snapshot(snapshot).await
    }

    async fn remove_snapshot(&self, snapshot: SnapshotId) -> io::Result<()> {
        (**self).remove_snapshot(snapshot).await
    }

    async fn usage(&self) -> io::Result<StorageUsage> {
        (**self).usage().await
    }

    async fn close(&self) {
        (**self).close().await;
    }
}
