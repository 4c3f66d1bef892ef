//! Claiming a node's folder.

use std::ffi::OsString;
use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};

use raft_core::{Error, ErrorKind, Result};

use crate::error::{At, damaged, failed, if_present};

const MARKER: &str = "FORMAT";
const MARKER_DRAFT_PREFIX: &str = ".FORMAT";
const SIGNATURE: &str = "raft-rocksdb ";
const VERSION: &str = "1";
/// What file systems, storage appliances and tools put in a folder that its owner calls empty.
const VOLUME_ENTRIES: [&str; 18] = [
    "lost+found",
    "aquota.user",
    "aquota.group",
    ".snapshot",
    ".snapshots",
    "~snapshot",
    "#snapshot",
    ".snap",
    ".zfs",
    ".trashcan",
    "#recycle",
    "@eaDir",
    "System Volume Information",
    ".DS_Store",
    ".fseventsd",
    ".Spotlight-V100",
    ".gitkeep",
    ".keep",
];
const VOLUME_PREFIXES: [&str; 2] = [".Trash", ".nfs"];

/// A folder in our format, with one of its locks held.
pub(crate) struct Folder {
    path: PathBuf,
    lock: File,
}

impl Folder {
    /// Creates or checks the folder, and locks it for `user`. A folder that is refused is left
    /// as it was.
    pub fn claim(path: &Path, user: &str) -> Result<Self> {
        let path = path::absolute(path).at(path)?;
        create_durably(&path)?;
        let marker = path.join(MARKER);
        if !marker.try_exists().at(&marker)? {
            // Look again before refusing: the other backend may be claiming the folder too.
            match stranger_in(&path)? {
                Some(name) if !marker.exists() => return Err(foreign(&path, &name)),
                Some(_) => {}
                None => write_marker(&path)?,
            }
        }
        check_marker(&path)?;

        let lock_path = path.join(format!("{user}.lock"));
        let lock = File::create(&lock_path).at(&lock_path)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, lock }),
            Err(TryLockError::WouldBlock) => Err(failed(
                &path,
                "it is locked by a running node; stop that node, or give this one its own folder",
            )),
            Err(TryLockError::Error(cause)) => Err(failed(&lock_path, cause)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the file.
        let _ = self.lock.unlock();
    }
}

/// Whether a folder has been claimed, in whichever version of the format.
pub(crate) fn is_marked(path: &Path) -> bool {
    path.join(MARKER).is_file()
}

/// An entry that shows that an unmarked folder is in use for something else.
fn stranger_in(path: &Path) -> Result<Option<OsString>> {
    Ok(names_in(path)?.into_iter().find(|name| {
        let text = name.to_string_lossy();
        let harmless = VOLUME_ENTRIES.contains(&&*text)
            || VOLUME_PREFIXES.iter().any(|prefix| text.starts_with(prefix));
        let nested = || check_marker(&path.join(name)).is_ok();
        !(harmless || text.starts_with(MARKER_DRAFT_PREFIX) || nested())
    }))
}

fn foreign(path: &Path, name: &OsString) -> Error {
    let message = format!(
        "{} is not empty and not a node's folder: it holds {name:?} and no {MARKER} file; \
         choose an empty or a new folder",
        path.display()
    );
    Error::new(ErrorKind::Mismatch, message)
}

fn write_marker(folder: &Path) -> Result<()> {
    let mut builder = tempfile::Builder::new();
    let draft = builder.prefix(MARKER_DRAFT_PREFIX).make_in(folder, |path| File::create_new(path));
    let mut draft = draft.at(folder)?;
    writeln!(draft, "{SIGNATURE}{VERSION}").at(folder)?;
    draft.as_file().sync_all().at(folder)?;
    draft.persist(folder.join(MARKER)).map_err(|cause| failed(folder, cause))?;
    sync(folder)
}

fn check_marker(folder: &Path) -> Result<()> {
    let marker = folder.join(MARKER);
    let bytes = fs::read(&marker).at(&marker)?;
    match String::from_utf8_lossy(&bytes).trim().strip_prefix(SIGNATURE) {
        Some(VERSION) => Ok(()),
        Some(version) => {
            let message = format!(
                "{} has format version {version:?}, but this release reads version {VERSION}; \
                 run the release that wrote it",
                folder.display()
            );
            Err(Error::new(ErrorKind::Mismatch, message))
        }
        None => Err(damaged(&marker, "it names no format, or another program wrote it")),
    }
}

/// Creates a folder and its missing parents so that they survive a power loss.
pub(crate) fn create_durably(path: &Path) -> Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    if path.is_file() {
        return Err(failed(path, "it is a file, not a folder"));
    }
    fs::create_dir_all(path).at(path)?;
    sync(parent)
}

/// Makes a file's bytes, or a folder's entries, durable.
pub(crate) fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).at(path)
}

/// The entries of a folder. A missing folder has none.
pub(crate) fn names_in(path: &Path) -> Result<Vec<OsString>> {
    let entries = if_present(fs::read_dir(path)).at(path)?.into_iter().flatten();
    entries.map(|entry| Ok(entry.at(path)?.file_name())).collect()
}

/// The bytes of all files below a folder. One that is removed meanwhile counts as none.
pub(crate) fn size_of(path: &Path) -> io::Result<u64> {
    let size_of_entry = |entry: fs::DirEntry| match entry.metadata()? {
        metadata if metadata.is_dir() => size_of(&entry.path()),
        metadata => Ok(metadata.len()),
    };
    let sizes = fs::read_dir(path)?.map(|entry| if_present(size_of_entry(entry?)));
    sizes.map(|size| Ok(size?.unwrap_or(0))).sum()
}

/// What a user without privileges may still write on the folder's file system.
#[cfg(unix)]
pub(crate) fn free_space(path: &Path) -> Option<u64> {
    rustix::fs::statvfs(path).ok().map(|system| system.f_bavail.saturating_mul(system.f_frsize))
}

#[cfg(not(unix))]
pub(crate) fn free_space(_: &Path) -> Option<u64> {
    None
}

/// RocksDB copies in place of a link only after some errors, and not after the `EPERM` with which
/// Linux says that a file system has no hard links.
pub(crate) fn can_link(file: &Path) -> bool {
    let link = file.with_extension("link");
    fs::hard_link(file, &link).and_then(|()| fs::remove_file(&link)).is_ok()
}

/// The same for every name of one file.
pub(crate) type Identity = (u64, u64);

#[cfg(unix)]
pub(crate) fn identity(metadata: &Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino())
}

#[cfg(not(unix))]
pub(crate) fn identity(_: &Metadata) -> Identity {
    Identity::default()
}

/// Removes a folder of ours, if it is there.
pub(crate) fn remove(path: &Path) -> Result<()> {
    if_present(fs::remove_dir_all(path)).at(path).map(drop)
}
