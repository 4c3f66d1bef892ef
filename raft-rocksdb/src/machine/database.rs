//! The working database, and the scratch folders that it and its checkpoints live in.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use raft_core::Result;
use rocksdb::properties::CUR_SIZE_ALL_MEM_TABLES;
use rocksdb::{DB, FlushOptions, Options, ReadOptions, ReadTier, WriteBatch, WriteOptions};
use tempfile::TempDir;

use crate::RocksOptions;
use crate::error::At;
use crate::folder::{self, Folder};

/// Only folders whose names start with this are ever removed.
const SCRATCH_PREFIX: &str = "scratch-";
const LARGE_WRITE: usize = 256 << 10;

pub(super) struct Workspace {
    root: PathBuf,
    pub options: Options,
    write_buffer_size: usize,
    _folder: Folder,
}

impl Workspace {
    pub fn claim(path: &Path, settings: &RocksOptions) -> Result<Self> {
        let options = settings.for_state()?;
        let folder = Folder::claim(path, "working")?;
        let root = folder.path().join("working");
        fs::create_dir_all(&root).at(&root)?;
        for name in folder::names_in(&root)? {
            if name.to_string_lossy().starts_with(SCRATCH_PREFIX) {
                folder::remove(&root.join(name))?;
            }
        }
        Ok(Self { root, options, write_buffer_size: settings.write_buffer_size(), _folder: folder })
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
    /// Bytes of large writes since they last caused a flush.
    oversized: AtomicUsize,
    /// While a checkpoint is being made, the keys written since it was asked for.
    pub overwritten: Mutex<Option<BTreeSet<Vec<u8>>>>,
    files: TempDir,
    pub workspace: Arc<Workspace>,
}

impl Database {
    pub fn create(workspace: Arc<Workspace>) -> Result<Self> {
        let mut options = workspace.options.clone();
        options.create_if_missing(true);
        Self::open_with(&options, workspace.scratch()?, workspace)
    }

    pub fn open(workspace: Arc<Workspace>, files: TempDir) -> Result<Self> {
        Self::open_with(&workspace.options.clone(), files, workspace)
    }

    fn open_with(options: &Options, files: TempDir, workspace: Arc<Workspace>) -> Result<Self> {
        let db = DB::open(options, &files).at(files.path())?;
        let mut cache_only = ReadOptions::default();
        cache_only.set_read_tier(ReadTier::BlockCache);
        let mut unlogged = WriteOptions::new();
        unlogged.disable_wal(true);
        // A batch is sorted, so each key is searched for from the one before.
        unlogged.set_memtable_insert_hint_per_batch(true);
        let (oversized, overwritten) = Default::default();
        Ok(Self { db, cache_only, unlogged, oversized, overwritten, files, workspace })
    }

    /// A write is never split, so large ones would make each memtable overshoot its size.
    pub fn write(&self, writes: WriteBatch) -> Result<()> {
        let size = writes.size_in_bytes();
        self.db.write_opt(writes, &self.unlogged).at(self.path())?;
        let limit = self.workspace.write_buffer_size;
        if size >= LARGE_WRITE && self.oversized.fetch_add(size, Relaxed) + size >= limit {
            self.oversized.store(0, Relaxed);
            let held = self.db.property_int_value(CUR_SIZE_ALL_MEM_TABLES).at(self.path())?;
            let mut flush = FlushOptions::default();
            flush.set_wait(held.is_some_and(|held| held >= 2 * limit as u64));
            self.db.flush_opt(&flush).at(self.path())?;
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        self.files.path()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_writes_stay_within_the_memory_budget() -> Result<(), raft_core::BoxError> {
        let (folder, settings) = (tempfile::tempdir()?, RocksOptions::new());
        let database = Database::create(Arc::new(Workspace::claim(folder.path(), &settings)?))?;
        let value = vec![1; 6 << 20];
        for key in 0..16 {
            let mut writes = WriteBatch::default();
            writes.put([key], &value);
            database.write(writes)?;
            let held = database.db.property_int_value(CUR_SIZE_ALL_MEM_TABLES)?.ok_or("no size")?;
            assert!(held <= 3 * settings.write_buffer_size() as u64, "{held} after {key}");
        }
        Ok(())
    }
}
