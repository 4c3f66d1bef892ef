//! Notices that the log's files were deleted under a running node.
//!
//! Writes to an open file go on succeeding after it is deleted, so RocksDB reports nothing until it
//! needs a new file. Each of those writes would be acknowledged, and gone at the next start.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;
use raft_core::{Error, ErrorKind, Result};
use rocksdb::DB;
use rocksdb::properties::MIN_LOG_NUMBER_TO_KEEP;

use super::integrity::wal_number;
use crate::error::{At, if_present};
use crate::folder::{self, Identity};

pub(super) struct Presence {
    path: PathBuf,
    identity: Identity,
    seen: Mutex<Seen>,
    /// While the folder is open, no other can get its number.
    _folder: File,
}

#[derive(Default)]
struct Seen {
    modified: Option<SystemTime>,
    /// The write-ahead files that have been listed, and may still be needed.
    wals: BTreeSet<u64>,
}

impl Presence {
    pub fn of(path: &Path) -> Result<Self> {
        let folder = File::open(path).at(path)?;
        let identity = folder::identity(&folder.metadata().at(path)?);
        Ok(Self { path: path.to_owned(), identity, seen: Mutex::default(), _folder: folder })
    }

    /// Whether a file may have come or gone since the last call. It is one system call, which is
    /// cheap enough for every write. The clock is coarse, so it can miss a change.
    pub fn has_changed(&self) -> Result<bool> {
        match if_present(fs::metadata(&self.path)).at(&self.path)? {
            Some(found) if folder::identity(&found) == self.identity => {
                let modified = found.modified().ok();
                Ok(std::mem::replace(&mut self.seen.lock().modified, modified) != modified)
            }
            _ => Err(self.gone("")),
        }
    }

    /// Whether the write-ahead files are there, which a script may take for old diagnostics. It
    /// fails if more is gone.
    pub fn has_wals(&self, db: &DB) -> Result<bool> {
        self.has_changed()?;
        // One listing can miss both files while RocksDB goes from one to the next.
        if matches!(self.lists_wals(db), Ok(true)) { Ok(true) } else { self.lists_wals(db) }
    }

    fn lists_wals(&self, db: &DB) -> Result<bool> {
        // A listing also fails for lack of a descriptor, which says nothing about the files.
        let Ok(names) = folder::names_in(&self.path) else { return Ok(true) };
        for vital in ["CURRENT", "MANIFEST"] {
            if !names.iter().any(|name| name.to_string_lossy().starts_with(vital)) {
                return Err(self.gone(&format!("the {vital} file in ")));
            }
        }
        let listed: BTreeSet<_> =
            names.iter().filter_map(|name| wal_number(Path::new(name))).collect();
        // After the listing, so that it accounts for every file that RocksDB removed itself.
        let oldest_needed = db.property_int_value(MIN_LOG_NUMBER_TO_KEEP).at(&self.path)?;
        let wals = &mut self.seen.lock().wals;
        wals.extend(&listed);
        wals.retain(|number| Some(*number) >= oldest_needed);
        Ok(!wals.is_empty() && wals.is_subset(&listed))
    }

    fn gone(&self, part: &str) -> Error {
        let message = format!(
            "{part}{} was deleted, moved or replaced while the node ran, so its writes would be lost",
            self.path.display()
        );
        Error::new(ErrorKind::Corrupt, message)
    }
}
