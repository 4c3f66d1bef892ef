//! The working database, and the scratch folders that it and its checkpoints live in.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use raft_core::Result;
use rocksdb::{DB, Options, ReadOptions, ReadTier, WriteOptions};
use tempfile::TempDir;

use crate::RocksOptions;
use crate::error::At;
use crate::folder::{self, Folder};

/// Only folders whose names start with this are ever removed.
const SCRATCH_PREFIX: &str = "scratch-";

pub(super) struct Workspace {
    root: PathBuf,
    pub options: Options,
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
        Ok(Self { root, options, _folder: folder })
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
    pub unlogged: WriteOptions,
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
        Ok(Self { db, cache_only, unlogged, overwritten: Mutex::default(), files, workspace })
    }

    pub fn path(&self) -> &Path {
        self.files.path()
    }
}
