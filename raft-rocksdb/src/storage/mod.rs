//! A node's log, vote and snapshots on disk.

mod integrity;
mod journal;
mod log;
mod presence;
mod snapshots;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use parking_lot::Mutex;
use raft_core::{
    Bytes, Error, Index, LogWrite, PartName, RaftStorage, Record, Result, SnapshotId, StorageUsage,
    Stored, async_trait,
};

use self::log::Log;
use self::snapshots::Snapshots;
use crate::RocksOptions;
use crate::error::{At, closed, damaged};
use crate::folder::{self, Folder};
use crate::worker::Worker;

/// Keeps a node's log and vote in RocksDB, and its snapshots as files beside it.
///
/// Every write is synced before it returns. After a change has failed, every call fails with that
/// first error until the folder is opened again. On macOS a sync does not survive a power loss.
///
/// Dropping it closes it, and blocks until work under way is done.
pub struct RocksStorage {
    path: PathBuf,
    snapshots: Snapshots,
    open: Mutex<Option<Open>>,
}

/// The threads come first, so that they have ended when the disk is closed.
struct Open {
    writer: Worker,
    reader: Worker,
    part_writer: Worker,
    janitor: Worker,
    disk: Arc<Disk>,
}

struct Disk {
    log: Log,
    snapshots: Snapshots,
    /// RocksDB resumes by itself after a full disk, but what a failed write held may be gone.
    failure: OnceLock<Error>,
    folder: Folder,
}

impl Disk {
    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn latch<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| self.failure.get_or_init(|| error).clone())
    }

    fn usage(&self) -> StorageUsage {
        let (folder, mut usage) = (self.folder.path(), StorageUsage::default());
        usage.log_bytes = folder::size_of(&folder.join("log")).ok();
        usage.snapshot_bytes = folder::size_of(&folder.join("snapshots")).ok();
        usage.free_bytes = folder::free_space(folder);
        usage
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.check().is_ok() {
            // If this fails, the WAL still has everything.
            let _ = self.log.seal();
        }
    }
}

impl RocksStorage {
    /// Opens a node's folder, creating it if it is missing. This blocks while the log is checked.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](raft_core::ErrorKind::Mismatch) if the folder holds something else or has an
    /// unknown format version, [`Corrupt`](raft_core::ErrorKind::Corrupt) if it is damaged, and
    /// [`Storage`](raft_core::ErrorKind::Storage) if it is locked or the disk fails.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &RocksOptions::default())
    }

    /// Whether `path` is a readable folder with a storage in it, sound or not. It changes nothing,
    /// so a tool can ask before [`open`](Self::open) makes a storage of a mistyped path.
    pub fn exists(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        folder::is_marked(path) && ["log", "snapshots"].iter().any(|name| path.join(name).exists())
    }

    /// Like [`open`](Self::open), with settings.
    ///
    /// # Errors
    ///
    /// As for `open`, and [`InvalidConfig`](raft_core::ErrorKind::InvalidConfig).
    pub fn open_with(path: impl AsRef<Path>, options: &RocksOptions) -> Result<Self> {
        let (path, options) = (path.as_ref(), options.for_log()?);
        let folder = Folder::claim(path, "log")?;
        let (log_path, snapshots_path) =
            (folder.path().join("log"), folder.path().join("snapshots"));
        if !log_path.try_exists().at(&log_path)? {
            // A node with a new log would remove these snapshots as leftovers.
            if !folder::names_in(&snapshots_path)?.is_empty() {
                return Err(damaged(path, "it has snapshots but no log folder"));
            }
            Log::create(&log_path, &options)?;
        }
        folder::create_durably(&snapshots_path)?;
        folder::sync(folder.path())?;

        let (log, snapshots) = (Log::open(log_path, &options)?, Snapshots::new(snapshots_path));
        let failure = OnceLock::new();
        let open = Open {
            writer: Worker::spawn("raft-log-write").at(path)?,
            reader: Worker::spawn("raft-disk-read").at(path)?,
            part_writer: Worker::spawn("raft-part-write").at(path)?,
            janitor: Worker::spawn("raft-log-purge").at(path)?,
            disk: Arc::new(Disk { log, snapshots: snapshots.clone(), failure, folder }),
        };
        let storage = Self { path: path.to_owned(), snapshots, open: Mutex::new(Some(open)) };
        // A crash may have come between a purge and its clean-up.
        storage.reclaim_space();
        Ok(storage)
    }

    async fn run<T: Send + 'static>(
        &self,
        worker: fn(&Open) -> &Worker,
        job: impl FnOnce(&Disk) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let outcome = self.open.lock().as_ref().map(|open| {
            let disk = Arc::clone(&open.disk);
            worker(open).run(move || disk.check().and_then(|()| job(&disk)))
        });
        let outcome = outcome.ok_or_else(|| io::Error::other(closed(&self.path)))?;
        outcome.await.map_err(io::Error::other)
    }

    async fn change_snapshots<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Snapshots) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.run(|open| &open.part_writer, |disk| disk.latch(change(&disk.snapshots))).await
    }

    /// Works in the background. The next call reports a failure.
    fn reclaim_space(&self) {
        if let Some(open) = &*self.open.lock() {
            let disk = Arc::clone(&open.disk);
            let job = move || disk.check().and_then(|()| disk.latch(disk.log.reclaim_space()));
            drop(open.janitor.run(job));
        }
    }
}

#[async_trait]
impl RaftStorage for RocksStorage {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    async fn load(&self) -> io::Result<Stored> {
        self.run(|open| &open.writer, |disk| disk.log.load()).await
    }

    async fn write(&self, write: LogWrite) -> io::Result<()> {
        let purges = write.purge_through.is_some();
        self.run(|open| &open.writer, move |disk| disk.latch(disk.log.write(&write))).await?;
        if purges {
            self.reclaim_space();
        }
        Ok(())
    }

    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>> {
        self.run(|open| &open.reader, move |disk| disk.log.read(from, max_bytes)).await
    }

    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>> {
        self.run(|open| &open.part_writer, |disk| disk.snapshots.list()).await
    }

    async fn write_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        data: Bytes,
    ) -> io::Result<()> {
        let part = part.clone();
        self.change_snapshots(move |files| files.write(snapshot, &part, offset, &data)).await
    }

    async fn link_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        file: &Path,
    ) -> io::Result<bool> {
        let (part, file) = (part.clone(), file.to_owned());
        self.change_snapshots(move |files| files.link(snapshot, &part, &file)).await
    }

    async fn read_part(
        &self,
        snapshot: SnapshotId,
        part: &PartName,
        offset: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        let part = part.clone();
        let read = move |disk: &Disk| disk.snapshots.read(snapshot, &part, offset, len);
        self.run(|open| &open.reader, read).await
    }

    fn part_path(&self, snapshot: SnapshotId, part: &PartName) -> Option<PathBuf> {
        Some(self.snapshots.part_path(snapshot, part))
    }

    async fn sync_snapshot(&self, snapshot: SnapshotId) -> io::Result<()> {
        self.change_snapshots(move |files| files.sync(snapshot)).await
    }

    async fn remove_snapshot(&self, snapshot: SnapshotId) -> io::Result<()> {
        self.change_snapshots(move |files| files.remove(snapshot)).await
    }

    async fn usage(&self) -> io::Result<StorageUsage> {
        self.run(|open| &open.writer, |disk| disk.latch(disk.log.check_files())).await?;
        self.run(|open| &open.reader, |disk| Ok(disk.usage())).await
    }

    async fn close(&self) {
        let open = self.open.lock().take();
        let _ = tokio::task::spawn_blocking(move || drop(open)).await;
    }
}

impl fmt::Debug for RocksStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RocksStorage").field("path", &self.path).finish_non_exhaustive()
    }
}
