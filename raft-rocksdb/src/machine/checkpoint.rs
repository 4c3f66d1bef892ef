//! Between a database and a snapshot, whose parts are the files of a checkpoint.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use futures::TryStreamExt;
use raft_core::{
    BoxError, Error, ErrorKind, PartName, Result, Snapshot, StoredPart, StoredSnapshot,
};
use rocksdb::checkpoint::Checkpoint;
use tokio::io::AsyncWriteExt;
use tokio::task::spawn_blocking;

use super::database::{Database, Workspace};
use crate::error::At;
use crate::folder;

#[derive(PartialEq)]
enum FileKind {
    /// Holds data and never changes, so it can be shared by a link.
    Table,
    /// Small, and says which tables make up the database.
    Catalog,
}

/// `None` for a file that a database can be opened without.
fn kind_of(name: &str) -> Option<FileKind> {
    if name.ends_with(".sst") || name.ends_with(".blob") {
        Some(FileKind::Table)
    } else {
        (name == "CURRENT" || name.starts_with("MANIFEST-")).then_some(FileKind::Catalog)
    }
}

pub(super) fn take(database: &Database) -> Result<Snapshot> {
    let scratch = database.workspace.scratch()?;
    let path = scratch.path().join("checkpoint");
    Checkpoint::new(&database.db).and_then(|point| point.create_checkpoint(&path)).at(&path)?;

    let mut snapshot = Snapshot::new();
    let mut names = folder::names_in(&path)?;
    names.sort();
    for name in names {
        let (file, name) = (path.join(&name), name.to_string_lossy());
        snapshot = match kind_of(&name) {
            Some(FileKind::Table) => snapshot.file(PartName::new(name)?, file),
            Some(FileKind::Catalog) => {
                snapshot.bytes(PartName::new(name)?, fs::read(&file).at(&file)?)
            }
            None => snapshot,
        };
    }
    Ok(snapshot.guard(scratch))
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
    }
    Ok(spawn_blocking(|| Database::open(workspace, files)).await??)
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
