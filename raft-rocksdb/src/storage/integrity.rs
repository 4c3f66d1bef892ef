//! Finds the damage that RocksDB's own recovery misses.
//!
//! Its WAL and MANIFEST files are journals of checksummed fragments, but it trusts a fragment's
//! header before it has checked it. A wrong length or a zeroed header silently drops what follows,
//! and a wrong type does that too, or makes it spin for ever. So they are read here first.
//!
//! It also refuses a last write that a power loss left with sectors of zeros. That write was never
//! acknowledged, and is cut off here.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use raft_core::Result;

use super::journal::{End, scan};
use crate::error::{At, damaged, if_present};
use crate::folder;

/// Holds the name and size that the MANIFEST had at the last clean close.
const SEAL: &str = "SEALED";
/// Exists while memory has the only copy of a deleted WAL's writes.
const RESCUE: &str = "RESCUING";

/// Changes nothing unless the database is sound but for a torn last write in its newest WAL.
pub(super) fn check_and_trim(database: &Path) -> Result<()> {
    if database.join(RESCUE).exists() {
        let cause = "a write-ahead file (*.log) was deleted before its writes could be saved";
        return Err(damaged(database, cause));
    }
    let (name, manifest) = current_manifest(database)?;
    let size = fs::metadata(&manifest).at(&manifest)?.len();
    if sealed_size(database, &name).is_some_and(|sealed| size < sealed) {
        return Err(damaged(&manifest, "it is shorter than when the node stopped"));
    }

    let files = folder::names_in(database)?.into_iter().map(|name| database.join(name));
    let mut wals: Vec<_> = files.filter(|file| wal_number(file).is_some()).collect();
    wals.sort_by_key(|file| wal_number(file));
    let Some(newest) = wals.pop() else {
        return Err(damaged(database, "its write-ahead file (*.log) is missing"));
    };
    let end_of = |journal| fs::read(journal).map(|bytes| scan(&bytes)).at(journal);
    let corrupt =
        |journal, offset| Err(damaged(journal, format!("the record at byte {offset} is corrupt")));
    for journal in wals.iter().chain([&manifest]) {
        if let End::Damaged(offset) | End::Torn(offset) = end_of(journal)? {
            return corrupt(journal, offset);
        }
    }
    match end_of(&newest)? {
        // A killed process may have left its last write unsynced. Opening starts a newer file, and
        // after that a tear in this one would be taken for damage.
        End::Plain => folder::sync(&newest),
        End::Zeros(offset) | End::Torn(offset) => {
            tracing::warn!(file = ?newest, offset, "dropping a write that a power loss cut short");
            truncate(&newest, offset).at(&newest)
        }
        End::Damaged(offset) => corrupt(&newest, offset),
    }
}

/// Synced, because the file is no longer the newest once the database has opened.
fn truncate(file: &Path, size: usize) -> io::Result<()> {
    let file = File::options().write(true).open(file)?;
    file.set_len(size as u64)?;
    file.sync_all()
}

/// Keeps the database from opening until `save` has succeeded. Saving begins a new WAL, which after
/// a crash would hide that one is missing.
pub(super) fn rescue(database: &Path, save: impl FnOnce() -> Result<()>) -> Result<()> {
    let mark = database.join(RESCUE);
    // With no mark, saving is still the only way to keep the writes.
    let _ = File::create(&mark).at(&mark).and_then(|_| folder::sync(database));
    save()?;
    if_present(fs::remove_file(&mark)).at(&mark)?;
    folder::sync(database)
}

/// Needs no sync: a MANIFEST only grows, so an older, partial or missing seal refuses nothing.
pub(super) fn seal(database: &Path) -> Result<()> {
    let (name, manifest) = current_manifest(database)?;
    let size = fs::metadata(&manifest).at(&manifest)?.len();
    folder::sync(&manifest)?;
    fs::write(database.join(SEAL), format!("{name} {size}\n")).at(database)
}

fn sealed_size(database: &Path, manifest: &str) -> Option<u64> {
    let seal = fs::read_to_string(database.join(SEAL)).ok()?;
    seal.strip_prefix(manifest)?.strip_prefix(' ')?.trim_end().parse().ok()
}

pub(super) fn wal_number(file: &Path) -> Option<u64> {
    file.file_name()?.to_str()?.strip_suffix(".log")?.parse().ok()
}

fn current_manifest(database: &Path) -> Result<(String, PathBuf)> {
    let current = database.join("CURRENT");
    let bytes = if_present(fs::read(&current)).at(&current)?.unwrap_or_default();
    let name = String::from_utf8_lossy(&bytes).trim_end().to_owned();
    let manifest = database.join(&name);
    if !name.starts_with("MANIFEST-") || !manifest.is_file() {
        return Err(damaged(&current, "it is missing, or names no MANIFEST file that exists"));
    }
    Ok((name, manifest))
}
