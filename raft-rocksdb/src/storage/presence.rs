//! Notices that the log was deleted under a running node.
//!
//! Writes to an open file go on succeeding after it is deleted, so RocksDB reports nothing until it
//! needs a new file. Each of those writes would be acknowledged, and gone at the next start.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::path::{Path, PathBuf};

use raft_core::{Error, ErrorKind, Result};

use super::integrity::wal_number;
use crate::error::{At, if_present};
use crate::folder;

pub(super) struct Presence {
    path: PathBuf,
    identity: Identity,
    /// While the folder is open, no other can get its number.
    _folder: File,
}

type Identity = (u64, u64);

#[cfg(unix)]
fn identity(metadata: Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino())
}

#[cfg(not(unix))]
fn identity(_: Metadata) -> Identity {
    Identity::default()
}

impl Presence {
    pub fn of(path: &Path) -> Result<Self> {
        let folder = File::open(path).at(path)?;
        let identity = identity(folder.metadata().at(path)?);
        Ok(Self { path: path.to_owned(), identity, _folder: folder })
    }

    /// One system call, which is cheap enough for every write.
    pub fn check_folder(&self) -> Result<()> {
        match if_present(fs::metadata(&self.path)).at(&self.path)?.map(identity) {
            Some(found) if found == self.identity => Ok(()),
            _ => Err(self.gone("")),
        }
    }

    /// Also catches a script that takes the write-ahead files for old diagnostics.
    pub fn check_files(&self) -> Result<()> {
        self.check_folder()?;
        let lacks_wal = || {
            let is_wal = |name: &OsString| wal_number(Path::new(name)).is_some();
            folder::names_in(&self.path).is_ok_and(|names| !names.iter().any(is_wal))
        };
        // One listing can miss both files while RocksDB goes from one to the next.
        if lacks_wal() && lacks_wal() { Err(self.gone("the *.log file in ")) } else { Ok(()) }
    }

    fn gone(&self, part: &str) -> Error {
        let message = format!(
            "{part}{} was deleted, moved or replaced while the node ran, so its writes would be lost",
            self.path.display()
        );
        Error::new(ErrorKind::Corrupt, message)
    }
}
