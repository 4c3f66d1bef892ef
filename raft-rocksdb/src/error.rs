//! Errors that name a path and say what to do.

use std::path::Path;
use std::{fmt, io};

use raft_core::{Error, ErrorKind, Result};

pub(crate) fn damaged(path: &Path, cause: impl fmt::Display) -> Error {
    let advice =
        "move this node's folder aside and start it empty, to copy the data from its peers";
    Error::new(ErrorKind::Corrupt, format!("{} is damaged: {cause}; {advice}", path.display()))
}

pub(crate) fn failed(path: &Path, cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Storage, format!("{}: {cause}", path.display()))
}

pub(crate) fn closed(path: &Path) -> Error {
    failed(path, "it has been closed")
}

/// Adds the path that an operation failed at.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| failed(path, cause))
    }
}

impl<T> At<T> for Result<T, rocksdb::Error> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| match cause.kind() {
            rocksdb::ErrorKind::Corruption => damaged(path, cause),
            _ => failed(path, cause),
        })
    }
}

/// Turns "not found" into `None`.
pub(crate) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
