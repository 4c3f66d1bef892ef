//! Between a database and a snapshot, whose parts are the files of a checkpoint.
//!
//! A checkpoint waits for a flush and several syncs, so commands go on while it is made, and it may
//! catch some of them. The snapshot therefore has one more table, with the earlier value of each
//! key that was written meanwhile. Restoring lays that over the checkpoint.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::TryStreamExt;
use raft_core::{
    BoxError, Error, ErrorKind, PartName, Result, Snapshot, StoredPart, StoredSnapshot,
};
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{DB, ReadOptions, SnapshotWithThreadMode, SstFileWriter};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::task::spawn_blocking;

use super::database::{Database, Workspace, apply_undo};
use super::trial::{self, Trial};
use crate::error::{At, if_present};
use crate::folder;

#[derive(PartialEq)]
enum FileKind {
    /// Holds data and never changes, so it can be shared by a link.
    Table,
    /// Small, and says which tables make up the database.
    Catalog,
    /// The table that takes back later commands.
    Undo,
}

/// `None` for a file that a database can be opened without.
fn kind_of(name: &str) -> Option<FileKind> {
    if name.ends_with(".undo") {
        Some(FileKind::Undo)
    } else if name.ends_with(".sst") || name.ends_with(".blob") {
        Some(FileKind::Table)
    } else {
        (name == "CURRENT" || name.starts_with("MANIFEST-")).then_some(FileKind::Catalog)
    }
}

/// Nothing may be applied until `frozen` is called, and only one thread may call this.
pub(super) fn take(database: &Database, frozen: impl FnOnce()) -> Result<Snapshot> {
    let (snapshot, trial) = freeze(database, frozen)?;
    Ok(snapshot.guard(Arc::clone(&trial.scratch)).check(|stored| trial.run(stored)))
}

fn freeze(database: &Database, frozen: impl FnOnce()) -> Result<(Snapshot, Trial)> {
    let state = database.db.snapshot();
    *database.overwritten.lock() = Some(BTreeSet::new());
    frozen();
    let checkpoint = create(database);
    let overwritten = database.overwritten.lock().take().unwrap_or_default();
    let (scratch, path) = checkpoint?;
    // The first release takes files of one name and size to be the same, so the name is random.
    let undo = path.join(scratch.path().file_name().unwrap_or_default()).with_extension("undo");
    let undo = (!overwritten.is_empty()).then_some(undo);
    if let Some(file) = &undo {
        write_undo(database, &state, &overwritten, file).at(file)?;
    }

    let mut snapshot = Snapshot::new();
    let mut names = folder::names_in(&path)?;
    names.sort();
    for name in names {
        let (file, name) = (path.join(&name), name.to_string_lossy());
        snapshot = match kind_of(&name) {
            Some(FileKind::Table | FileKind::Undo) => snapshot.file(PartName::new(name)?, file),
            Some(FileKind::Catalog) => {
                snapshot.bytes(PartName::new(name)?, fs::read(&file).at(&file)?)
            }
            None => snapshot,
        };
    }
    let (scratch, sound) = (Arc::new(scratch), Arc::clone(&database.sound_tables));
    let workspace = Arc::downgrade(&database.workspace);
    Ok((snapshot, Trial { path, undo, scratch, sound, workspace }))
}

fn create(database: &Database) -> Result<(TempDir, PathBuf)> {
    let scratch = database.workspace.scratch()?;
    let path = scratch.path().join("checkpoint");
    let db = &database.db;
    if folder::can_link(&database.path().join("CURRENT")) {
        Checkpoint::new(db).and_then(|point| point.create_checkpoint(&path)).at(&path)?;
    } else {
        db.disable_file_deletions().at(&path)?;
        let copied = copy_files(database, &path);
        db.enable_file_deletions().at(&path).and(copied)?;
    }
    Ok((scratch, path))
}

/// No file may be deleted meanwhile. The catalog goes first, so every table that it names is whole.
fn copy_files(database: &Database, target: &Path) -> Result<()> {
    let source = database.path();
    database.db.flush().at(source)?;
    fs::create_dir(target).at(target)?;
    let current = fs::read_to_string(source.join("CURRENT")).at(source)?;
    fs::write(target.join("CURRENT"), &current).at(target)?;
    let copy = |name: &str| fs::copy(source.join(name), target.join(name));
    copy(current.trim_end()).at(target)?;
    for name in folder::names_in(source)?.iter().filter_map(|name| name.to_str()) {
        if kind_of(name) == Some(FileKind::Table) {
            // One that was obsolete already, or came out empty, may still be deleted.
            if_present(copy(name)).at(&target.join(name))?;
        }
    }
    // Opening it removes the tables that were obsolete or unfinished.
    DB::open(&database.workspace.options_without_compaction(), target).map(drop).at(target)
}

fn write_undo(
    database: &Database,
    state: &SnapshotWithThreadMode<'_, DB>,
    keys: &BTreeSet<Vec<u8>>,
    file: &Path,
) -> Result<(), rocksdb::Error> {
    let mut earlier = ReadOptions::default();
    earlier.set_snapshot(state);
    earlier.fill_cache(false);
    let mut table = SstFileWriter::create(&database.workspace.options);
    table.open(file)?;
    for key in keys {
        match database.db.get_pinned_opt(key, &earlier)? {
            Some(value) => table.put(key, value)?,
            None => table.delete(key)?,
        }
    }
    table.finish()
}

/// Builds a new database in a folder of its own, so a failure leaves the current one as it is.
pub(super) async fn restore(
    workspace: Arc<Workspace>,
    snapshot: Option<StoredSnapshot>,
) -> Result<Database, BoxError> {
    let Some(snapshot) = snapshot else {
        return Ok(spawn_blocking(|| Database::create(workspace)).await??);
    };
    snapshot.part("CURRENT")?;
    let files = spawn_blocking({
        let workspace = Arc::clone(&workspace);
        move || workspace.scratch()
    });
    let files = files.await??;

    let mut undo = None;
    for part in snapshot.parts() {
        let name = part.name().as_str();
        let kind = kind_of(name).ok_or_else(|| {
            let message = format!("the snapshot's part {name:?} is not a file of RocksDB");
            Error::new(ErrorKind::Mismatch, message)
        })?;
        let file = files.path().join(name);
        if kind == FileKind::Catalog || !link(part, &file).await {
            copy(part, &file).await?;
        }
        if kind == FileKind::Undo {
            undo = Some(file);
        }
    }
    Ok(spawn_blocking(move || open(workspace, files, undo)).await??)
}

fn open(workspace: Arc<Workspace>, files: TempDir, undo: Option<PathBuf>) -> Result<Database> {
    // Listed before a compaction can begin one.
    let restored = trial::tables_in(files.path())?;
    let database = Database::open(&workspace.options.clone(), files, workspace)?;
    *database.sound_tables.lock() = restored;
    if let Some(file) = undo {
        apply_undo(&database.db, &file).at(&file)?;
    }
    Ok(database)
}

/// The node checks the parts, so a table need not be read here.
async fn link(part: &StoredPart, file: &Path) -> bool {
    let Some(source) = part.path() else { return false };
    tokio::fs::hard_link(source, file).await.is_ok()
}

/// Needs no sync: a storage syncs the files that it links.
async fn copy(part: &StoredPart, path: &Path) -> Result<(), BoxError> {
    let mut file = tokio::fs::File::create_new(path).await.at(path)?;
    let mut chunks = part.stream();
    while let Some(chunk) = chunks.try_next().await? {
        file.write_all(&chunk).await.at(path)?;
    }
    Ok(file.flush().await.at(path)?)
}

#[cfg(test)]
mod tests {
    use std::ffi::OsString;
    use std::ops::Bound::Unbounded;

    use raft_core::Bytes;

    use super::super::batch::Batch;
    use super::super::view::DiskView;
    use super::super::{ReadKeys, WriteKeys};
    use super::*;
    use crate::RocksOptions;

    fn apply(database: &Database, changes: &[(&str, Option<&'static str>)]) {
        let outcome = Batch::run(database, |keys| {
            for (key, value) in changes {
                match value {
                    Some(value) => keys.put(key.as_bytes(), Bytes::from(*value)),
                    None => keys.delete(key.as_bytes()),
                }
            }
            Ok(())
        });
        outcome.unwrap();
    }

    fn contents(database: &Database) -> Vec<(Bytes, Bytes)> {
        DiskView::latest(database).range(Unbounded, Unbounded).map(|row| row.unwrap()).collect()
    }

    #[test]
    fn commands_that_a_checkpoint_catches_are_taken_back() -> Result<(), BoxError> {
        let folder = tempfile::tempdir()?;
        let workspace = Workspace::claim(folder.path(), &RocksOptions::new())?.0;
        let database = Database::create(Arc::clone(&workspace))?;
        apply(&database, &[("changed", Some("old")), ("deleted", Some("old")), ("kept", Some(""))]);
        let before = contents(&database);
        let _snapshot = take(&database, || {
            apply(&database, &[("changed", Some("new")), ("deleted", None)]);
            apply(&database, &[("added", Some("new")), ("changed", Some("newer"))]);
        })?;

        let scratches = fs::read_dir(folder.path().join("working"))?.flatten();
        let mut checkpoints = scratches.map(|scratch| scratch.path().join("checkpoint"));
        let checkpoint = checkpoints.find(|path| path.exists()).ok_or("no checkpoint")?;
        let names = folder::names_in(&checkpoint)?;
        let is_undo = |name: &&OsString| kind_of(&name.to_string_lossy()) == Some(FileKind::Undo);
        let part = checkpoint.join(names.iter().find(is_undo).ok_or("no undo table")?);
        let part_bytes = fs::read(&part)?;
        for (undoes, expected) in [(false, contents(&database)), (true, before)] {
            let files = workspace.scratch()?;
            for name in names.iter().filter(|name| !is_undo(name)) {
                fs::copy(checkpoint.join(name), files.path().join(name))?;
            }
            let undo = undoes.then(|| files.path().join("linked.undo"));
            undo.iter().try_for_each(|link| fs::hard_link(&part, link))?;
            let restored = open(Arc::clone(&workspace), files, undo.clone())?;
            assert_eq!(contents(&restored), expected);
            // The database shares the part under a name of its own, and does not change it.
            #[cfg(unix)]
            assert_eq!(std::os::unix::fs::MetadataExt::nlink(&part.metadata()?), 1 + undoes as u64);
            assert!(undo.is_none_or(|link| !link.exists()));
            // It is an ordinary table now, which the next snapshot's check must take for sound.
            restored.sound_tables.lock().clear();
            freeze(&restored, || {})?.1.try_checkpoint(&workspace)?;
            drop(restored);
            assert_eq!(fs::read(&part)?, part_bytes);
        }
        Ok(())
    }
}
