//! Snapshots as files: a folder for each, and in it a file for each part.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use raft_core::{Bytes, PartName, Result, SnapshotId};

use crate::error::{At, failed, if_present};
use crate::folder;

/// A part is synced as it grows, because one huge sync would hold up those of the log.
const SYNC_INTERVAL: u64 = 64 << 20;

/// Lets the disk work while the next chunk is on its way. Linux starts to write the new pages out,
/// and frees those that it has written, so a transfer goes round in the same few pages.
#[cfg(target_os = "linux")]
fn start_writeback(file: &File) {
    use rustix::fs::{Advice, fadvise};
    // Only a hint: a failed write is reported by the sync.
    let _ = fadvise(file, 0, None, Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn start_writeback(_: &File) {}

fn folder_name(snapshot: SnapshotId) -> String {
    format!("{:016x}", snapshot.get())
}

#[derive(Clone)]
pub(super) struct Snapshots {
    root: PathBuf,
}

impl Snapshots {
    pub fn new(root: PathBuf) -> Self {
        Self { root }
    }

    pub fn part_path(&self, snapshot: SnapshotId, part: &PartName) -> PathBuf {
        self.folder(snapshot).join(part.as_str())
    }

    pub fn list(&self) -> Result<Vec<SnapshotId>> {
        let ids = folder::names_in(&self.root)?.into_iter().filter_map(|name| {
            let id = SnapshotId::new(u64::from_str_radix(name.to_str()?, 16).ok()?);
            (name == *folder_name(id)).then_some(id)
        });
        Ok(ids.collect())
    }

    pub fn write(&self, id: SnapshotId, part: &PartName, offset: u64, data: &[u8]) -> Result<()> {
        // Starting from a new file leaves any other link to the old one alone.
        let path = if offset == 0 { self.vacate(id, part)? } else { self.part_path(id, part) };
        let mut file = File::options().append(true).create(offset == 0).open(&path).at(&path)?;
        let size = file.metadata().at(&path)?.len();
        if offset > size {
            return Err(failed(&path, format!("offset {offset} is past its end at {size}")));
        }
        if offset < size {
            file.set_len(offset).at(&path)?;
        }
        file.write_all(data).at(&path)?;
        start_writeback(&file);
        if (offset + data.len() as u64) / SYNC_INTERVAL > offset / SYNC_INTERVAL {
            file.sync_data().at(&path)?;
        }
        Ok(())
    }

    /// Whatever else stops a link also stops the copy that follows, which reports it.
    pub fn link(&self, snapshot: SnapshotId, part: &PartName, file: &Path) -> Result<bool> {
        let path = self.vacate(snapshot, part)?;
        // A link to a symbolic link would not outlive its target.
        Ok(fs::canonicalize(file).and_then(|file| fs::hard_link(file, path)).is_ok())
    }

    pub fn read(&self, id: SnapshotId, part: &PartName, offset: u64, len: usize) -> Result<Bytes> {
        let path = self.part_path(id, part);
        let Some(mut file) = if_present(File::open(&path)).at(&path)? else {
            return Ok(Bytes::new());
        };
        let size = file.metadata().at(&path)?.len();
        let len = size.saturating_sub(offset).min(len as u64);
        let mut bytes = Vec::with_capacity(len as usize);
        file.seek(SeekFrom::Start(offset.min(size))).at(&path)?;
        file.take(len).read_to_end(&mut bytes).at(&path)?;
        Ok(bytes.into())
    }

    pub fn sync(&self, snapshot: SnapshotId) -> Result<()> {
        let path = self.folder(snapshot);
        if !path.try_exists().at(&path)? {
            return Ok(());
        }
        for name in folder::names_in(&path)? {
            folder::sync(&path.join(name))?;
        }
        folder::sync(&path)?;
        folder::sync(&self.root)
    }

    pub fn remove(&self, snapshot: SnapshotId) -> Result<()> {
        folder::remove(&self.folder(snapshot))
    }

    fn folder(&self, snapshot: SnapshotId) -> PathBuf {
        self.root.join(folder_name(snapshot))
    }

    /// Makes sure that the part's folder exists and its file does not.
    fn vacate(&self, snapshot: SnapshotId, part: &PartName) -> Result<PathBuf> {
        let path = self.part_path(snapshot, part);
        fs::create_dir_all(self.folder(snapshot)).at(&path)?;
        if_present(fs::remove_file(&path)).at(&path)?;
        Ok(path)
    }
}
