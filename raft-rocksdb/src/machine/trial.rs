//! Trying a snapshot out, before the node purges the log behind it.
//!
//! A real restore may have to copy the whole state, for which the disk may have no room. So the
//! stored parts are shown to equal the checkpoint that they came from, and that is tried in place.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use futures::TryStreamExt;
use parking_lot::Mutex;
use raft_core::{BoxError, Restored, StoredPart, StoredSnapshot};
use rocksdb::{BlockBasedOptions, DB, ErrorKind, Options};
use tempfile::TempDir;
use tokio::task::spawn_blocking;

use super::database::{Workspace, apply_undo};
use crate::error::{At, failed};
use crate::folder;

/// After each such number, it looks whether the state machine is being closed.
const TABLES_PER_STEP: usize = 8;
/// The folder into which RocksDB's repair moves a table that it cannot read.
const SET_ASIDE: &str = "lost";

/// A table as it was at some moment. Writing over the file makes it another.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Table {
    name: String,
    size: u64,
    modified: SystemTime,
}

pub(super) fn tables_in(path: &Path) -> raft_core::Result<BTreeSet<Table>> {
    let names = folder::names_in(path)?.into_iter().filter_map(|name| name.into_string().ok());
    let describe = |name: String| {
        let file = fs::metadata(path.join(&name)).at(path)?;
        Ok(Table { name, size: file.len(), modified: file.modified().at(path)? })
    };
    names.filter(|name| name.ends_with(".sst")).map(describe).collect()
}

pub(super) struct Trial {
    /// The checkpoint, which the trial uses up.
    pub path: PathBuf,
    pub undo: Option<PathBuf>,
    pub scratch: Arc<TempDir>,
    /// The tables of the last good snapshot, which need not be read again.
    pub sound: Arc<Mutex<BTreeSet<Table>>>,
    /// A snapshot that is never written must not keep the folder locked.
    pub workspace: Weak<Workspace>,
}

impl Trial {
    pub async fn run(self, stored: StoredSnapshot) -> Result<Restored, BoxError> {
        let workspace = self.workspace.upgrade().ok_or("the state machine has been closed")?;
        for part in stored.parts() {
            if !is_link_to(part, &self.path.join(part.name().as_str())).await {
                let read = part.stream().try_for_each(async |_| Ok(())).await;
                read.map_err(|cause| format!("its copy does not read back: {cause}"))?;
            }
        }
        spawn_blocking(move || {
            let outcome = self.try_checkpoint(&workspace);
            // The files go before the folder's lock does.
            drop(self);
            outcome.map(|()| Restored::Same)
        })
        .await?
    }

    pub fn try_checkpoint(&self, workspace: &Arc<Workspace>) -> Result<(), BoxError> {
        let tables = tables_in(&self.path)?;
        let undo = |db| self.undo.iter().try_for_each(|file| apply_undo(&db, file));
        self.judge(DB::open(&workspace.options_without_compaction(), &self.path).and_then(undo))?;

        let new: Vec<_> = tables.difference(&self.sound.lock()).cloned().collect();
        for some in new.chunks(TABLES_PER_STEP) {
            if Arc::strong_count(workspace) == 1 {
                return Err("the state machine has been closed".into());
            }
            self.read_every_block(some)?;
        }
        *self.sound.lock() = tables;
        Ok(())
    }

    /// Opening a database reads no data, and a scan would read the whole state. Repairing is the
    /// one call in the bindings that reads given tables whole. It moves the damaged ones away.
    fn read_every_block(&self, tables: &[Table]) -> Result<(), BoxError> {
        let apart = TempDir::new_in(&*self.scratch).at(&self.path)?;
        let moved = |table: &Table| apart.path().join(&table.name);
        for table in tables {
            fs::rename(self.path.join(&table.name), moved(table)).at(&self.path)?;
        }
        let (mut options, mut format) = (Options::default(), BlockBasedOptions::default());
        format.disable_cache();
        options.set_block_based_table_factory(&format);
        self.judge(DB::repair(&options, &apart))?;
        for Table { name, .. } in tables.iter().filter(|table| !moved(table).exists()) {
            match read_as_undo(&apart.path().join(SET_ASIDE).join(name), options.clone()) {
                Err(cause) if cause.kind() != ErrorKind::IOError => {
                    return Err(unusable(&format!("its table {name} is damaged")));
                }
                read => self.judge(read)?,
            }
        }
        Ok(())
    }

    fn judge(&self, outcome: Result<(), rocksdb::Error>) -> Result<(), BoxError> {
        outcome.map_err(|cause| match cause.kind() {
            ErrorKind::Corruption => unusable(cause.as_ref()),
            _ => failed(&self.path, cause).into(),
        })
    }
}

/// Repairing also sets a sound table aside if that was once a snapshot's undo table, since it names
/// no column family. Only such a table can be added to another database, and be read there.
fn read_as_undo(table: &Path, mut options: Options) -> Result<(), rocksdb::Error> {
    options.create_if_missing(true);
    let db = DB::open(&options, table.with_extension("db"))?;
    apply_undo(&db, table)?;
    let mut cursor = db.raw_iterator();
    cursor.seek_to_first();
    while cursor.valid() {
        cursor.next();
    }
    cursor.status()
}

/// Plain text, because an error of the kind `Corrupt` would stop a node whose log is sound.
fn unusable(cause: &str) -> BoxError {
    let advice =
        "restart this node, which builds its state anew from its last snapshot and its log";
    format!("the working database does not read back: {cause}; {advice}").into()
}

async fn is_link_to(part: &StoredPart, file: &Path) -> bool {
    let Some(stored) = part.path() else { return false };
    match (tokio::fs::metadata(stored).await, tokio::fs::metadata(file).await) {
        (Ok(stored), Ok(file)) => {
            cfg!(unix) && folder::identity(&stored) == folder::identity(&file)
        }
        _ => false,
    }
}
