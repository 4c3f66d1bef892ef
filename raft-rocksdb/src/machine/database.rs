//! The working database, and the scratch folders that it and its checkpoints live in.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use raft_core::Result;
use rocksdb::properties::{CUR_SIZE_ALL_MEM_TABLES, LIVE_SST_FILES_SIZE};
use rocksdb::{
    DB, FlushOptions, IngestExternalFileOptions, Options, ReadOptions, ReadTier, WriteBatch,
    WriteOptions,
};
use tempfile::TempDir;
use tokio::sync::oneshot;

use super::reclaim::Deleted;
use super::trial::Table;
use crate::RocksOptions;
use crate::error::At;
use crate::folder::{self, Folder};
use crate::options::WRITE_BUFFERS;

/// Only folders whose names start with this are ever removed.
const SCRATCH_PREFIX: &str = "scratch-";
const LIVE_BLOB_FILES_SIZE: &str = "rocksdb.live-blob-file-size";
/// What a key costs in a memtable, beyond its place in a write.
pub(super) const ENTRY_OVERHEAD: usize = 24;

pub(super) struct Workspace {
    root: PathBuf,
    pub options: Options,
    pub write_buffer_size: usize,
    _folder: Folder,
    /// Dropped last, which tells that the folder is free.
    _released: oneshot::Sender<()>,
}

impl Workspace {
    /// The receiver wakes once the workspace, and so each database in it, has been dropped.
    pub fn claim(
        path: &Path,
        settings: &RocksOptions,
    ) -> Result<(Arc<Self>, oneshot::Receiver<()>)> {
        let options = settings.for_state()?;
        let folder = Folder::claim(path, "working")?;
        let root = folder.path().join("working");
        fs::create_dir_all(&root).at(&root)?;
        for name in folder::names_in(&root)? {
            if name.to_string_lossy().starts_with(SCRATCH_PREFIX) {
                folder::remove(&root.join(name))?;
            }
        }
        let (write_buffer_size, (_released, released)) =
            (settings.write_buffer_size(), oneshot::channel());
        Ok((
            Arc::new(Self { root, options, write_buffer_size, _folder: folder, _released }),
            released,
        ))
    }

    /// For a database that is opened only for a moment.
    pub fn options_without_compaction(&self) -> Options {
        let mut options = self.options.clone();
        options.set_disable_auto_compactions(true);
        options
    }

    /// A new folder, which is removed when it is dropped.
    pub fn scratch(&self) -> Result<TempDir> {
        TempDir::with_prefix_in(SCRATCH_PREFIX, &self.root).at(&self.root)
    }
}

/// Dropping it closes the database, then removes its files, then gives up the folder's lock.
pub(super) struct Database {
    pub db: DB,
    pub cache_only: ReadOptions,
    unlogged: WriteOptions,
    /// Bytes written since they last caused a flush.
    unflushed: AtomicUsize,
    /// While a checkpoint is being made, the keys written since it was asked for.
    pub overwritten: Mutex<Option<BTreeSet<Vec<u8>>>>,
    pub deleted: Deleted,
    pub sound_tables: Arc<Mutex<BTreeSet<Table>>>,
    retired: Mutex<bool>,
    retirement: Condvar,
    files: TempDir,
    pub workspace: Arc<Workspace>,
}

impl Database {
    pub fn create(workspace: Arc<Workspace>) -> Result<Self> {
        let mut options = workspace.options.clone();
        options.create_if_missing(true);
        Self::open(&options, workspace.scratch()?, workspace)
    }

    pub fn open(options: &Options, files: TempDir, workspace: Arc<Workspace>) -> Result<Self> {
        let db = DB::open(options, &files).at(files.path())?;
        let mut cache_only = ReadOptions::default();
        cache_only.set_read_tier(ReadTier::BlockCache);
        let mut unlogged = WriteOptions::new();
        unlogged.disable_wal(true);
        // A batch is sorted, so each key is searched for from the one before.
        unlogged.set_memtable_insert_hint_per_batch(true);
        Ok(Self {
            deleted: Deleted::in_files_of(&db),
            db,
            cache_only,
            unlogged,
            unflushed: AtomicUsize::new(0),
            overwritten: Mutex::new(None),
            sound_tables: Arc::default(),
            retired: Mutex::new(false),
            retirement: Condvar::new(),
            files,
            workspace,
        })
    }

    /// Flushes by bytes. RocksDB counts memtables, which a large write makes overshoot their size.
    pub fn write(&self, writes: WriteBatch) -> Result<()> {
        let size = writes.size_in_bytes() + writes.len() * ENTRY_OVERHEAD;
        self.db.write_opt(writes, &self.unlogged).at(self.path())?;
        let limit = self.workspace.write_buffer_size;
        if self.unflushed.fetch_add(size, Relaxed) + size < limit {
            return Ok(());
        }
        let held = self.db.property_int_value(CUR_SIZE_ALL_MEM_TABLES).at(self.path())?;
        let mut flush = FlushOptions::default();
        flush.set_wait(held.unwrap_or(0) as usize > WRITE_BUFFERS * limit - limit / 2);
        match self.db.flush_opt(&flush) {
            // Writes are stalled behind a compaction. The next one tries again.
            Err(cause) if cause.kind() == rocksdb::ErrorKind::TryAgain => Ok(()),
            flushed => flushed.map(|()| self.unflushed.store(0, Relaxed)).at(self.path()),
        }
    }

    /// The bytes of its live files, and of what is yet to be flushed.
    pub fn size(&self) -> Option<u64> {
        let parts =
            [LIVE_SST_FILES_SIZE.as_str(), LIVE_BLOB_FILES_SIZE, CUR_SIZE_ALL_MEM_TABLES.as_str()];
        parts.into_iter().map(|name| self.db.property_int_value(name).ok()?).sum()
    }

    /// Ends the background work on it. It can still be read, but no longer flushed.
    pub fn retire(&self) {
        *self.retired.lock() = true;
        self.retirement.notify_all();
        self.db.cancel_all_background_work(false);
    }

    /// Waits until it is retired, for `limit` at most.
    pub fn is_retired_within(&self, limit: Duration) -> bool {
        let mut retired = self.retired.lock();
        self.retirement.wait_while_for(&mut retired, |retired| !*retired, limit);
        *retired
    }

    pub fn path(&self) -> &Path {
        self.files.path()
    }
}

/// Lays a snapshot's undo table over its checkpoint. The file may be a link to the stored part.
/// RocksDB leaves its bytes alone, and keeps the table's sequence number in the MANIFEST.
pub(super) fn apply_undo(db: &DB, file: &Path) -> Result<(), rocksdb::Error> {
    let mut options = IngestExternalFileOptions::default();
    options.set_move_files(folder::can_link(file));
    db.ingest_external_file_opts(&options, vec![file])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_buffer_overshoots_by_one_write_at_most() -> Result<(), raft_core::BoxError> {
        let (folder, settings) = (tempfile::tempdir()?, RocksOptions::new());
        let database = Database::create(Workspace::claim(folder.path(), &settings)?.0)?;
        let value = vec![1; 6 << 20];
        for key in 0..16 {
            let mut writes = WriteBatch::default();
            writes.put([key], &value);
            database.write(writes)?;
            let held = database.db.property_int_value(CUR_SIZE_ALL_MEM_TABLES)?.ok_or("no size")?;
            let most = WRITE_BUFFERS * (settings.write_buffer_size() + value.len());
            assert!(held <= most as u64, "{held} after {key}");
        }
        Ok(())
    }
}
