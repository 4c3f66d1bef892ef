//! Writing a snapshot's parts to a storage, and reading them back checked.

use std::fs::Metadata;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::stream::{self, StreamExt, TryStreamExt};
use tokio::io::AsyncReadExt;

use super::parts::{Chunks, Source};
use crate::format::{CHUNK_SIZE, Manifest, PartInfo};
use crate::{
    Error, PartName, RaftStorage, Result, Snapshot, SnapshotId, StoredPart, StoredSnapshot,
};

/// A snapshot in a storage. It is not removed while a clone of its manifest exists.
#[derive(Clone)]
pub struct Held {
    pub storage: Arc<dyn RaftStorage>,
    pub manifest: Arc<Manifest>,
}

impl Held {
    /// A part's bytes. The last chunk is held back if they are damaged.
    pub fn read(&self, part: &PartInfo) -> Chunks {
        let next = |(held, part, offset, checksum): (Self, PartInfo, u64, u32)| async move {
            if offset == part.size {
                return Ok(None);
            }
            let len = (part.size - offset).min(CHUNK_SIZE as u64) as usize;
            let chunk = held.storage.read_part(held.manifest.id, &part.name, offset, len).await?;
            let (end, checksum) = (offset + len as u64, crc32c::crc32c_append(checksum, &chunk));
            if chunk.len() != len {
                return Err(held.damage(&part, "it is missing or cut short"));
            }
            if end == part.size && checksum != part.checksum {
                return Err(held.damage(&part, "its checksum is wrong"));
            }
            Ok(Some((chunk, (held, part, end, checksum))))
        };
        stream::try_unfold((self.clone(), part.clone(), 0, 0), next).boxed()
    }

    fn damage(&self, part: &PartInfo, cause: &str) -> io::Error {
        let (name, index, storage) = (&part.name, self.manifest.last.index, self.storage.name());
        let message = format!(
            "part {name} of the snapshot at entry {index} in {storage} is damaged: {cause}"
        );
        io::Error::new(io::ErrorKind::InvalidData, Error::corrupt(message))
    }

    pub async fn verify(&self, part: &PartInfo) -> Result<()> {
        self.read(part).try_for_each(async |_| Ok(())).await.map_err(Error::storage)
    }

    pub fn open_for_machine(&self) -> StoredSnapshot {
        let mut stored = self.open();
        stored.parts.retain(|part| !part.name.is_reserved());
        stored
    }

    /// Every part, the node's own included.
    pub fn open(&self) -> StoredSnapshot {
        let open = |part: &PartInfo| {
            let path = part.is_file.then(|| self.storage.part_path(self.manifest.id, &part.name));
            let (held, info) = (self.clone(), part.clone());
            let open = Arc::new(move || held.read(&info));
            StoredPart { name: part.name.clone(), size: part.size, path: path.flatten(), open }
        };
        StoredSnapshot { parts: self.manifest.parts.iter().map(open).collect() }
    }
}

/// Appends to a part, keeping its size and checksum.
pub struct PartWriter<'a> {
    storage: &'a dyn RaftStorage,
    snapshot: SnapshotId,
    name: &'a PartName,
    pub size: u64,
    pub checksum: u32,
}

impl<'a> PartWriter<'a> {
    pub fn new(storage: &'a dyn RaftStorage, snapshot: SnapshotId, name: &'a PartName) -> Self {
        Self { storage, snapshot, name, size: 0, checksum: 0 }
    }

    /// Goes on after whatever the storage has of the part already, up to `most` bytes.
    pub async fn skip_stored(&mut self, most: u64) -> Result<()> {
        loop {
            let len = (most - self.size).min(CHUNK_SIZE as u64) as usize;
            let read = self.storage.read_part(self.snapshot, self.name, self.size, len);
            let chunk = read.await.map_err(Error::storage)?;
            self.count(&chunk);
            if chunk.len() < CHUNK_SIZE {
                return Ok(());
            }
        }
    }

    pub async fn write(&mut self, chunk: Bytes) -> Result<()> {
        let offset = self.size;
        self.count(&chunk);
        let write = self.storage.write_part(self.snapshot, self.name, offset, chunk);
        write.await.map_err(Error::storage)
    }

    /// Makes sure that the part exists, even if empty, and that nothing stale follows its end.
    pub async fn finish(&mut self) -> Result<()> {
        self.write(Bytes::new()).await
    }

    pub fn matches(&self, part: &PartInfo) -> bool {
        (self.size, self.checksum) == (part.size, part.checksum)
    }

    fn count(&mut self, chunk: &[u8]) {
        self.size += chunk.len() as u64;
        self.checksum = crc32c::crc32c_append(self.checksum, chunk);
    }

    async fn write_all(&mut self, mut chunks: Chunks) -> Result<()> {
        // A storage pays for each call, so small chunks are gathered.
        let mut gathered = BytesMut::new();
        while let Some(chunk) = chunks.try_next().await.map_err(Error::state_machine)? {
            if gathered.is_empty() && chunk.len() >= CHUNK_SIZE / 4 {
                self.write(chunk).await?;
                continue;
            }
            gathered.extend_from_slice(&chunk);
            if gathered.len() >= CHUNK_SIZE / 4 {
                self.write(gathered.split().freeze()).await?;
            }
        }
        self.write(gathered.freeze()).await
    }
}

/// Stores and syncs a snapshot's parts. Returns them, and how many bytes were written.
pub async fn write_parts(
    storage: &dyn RaftStorage,
    id: SnapshotId,
    snapshot: Snapshot,
    previous: Option<Held>,
) -> Result<(Vec<PartInfo>, u64)> {
    let snapshot = snapshot.resolve().await.map_err(Error::state_machine)?;
    let Snapshot { parts: sources, guards, .. } = snapshot;
    let (mut parts, mut written) = (Vec::<PartInfo>::new(), 0);
    for (name, source) in sources {
        if parts.iter().any(|part| part.name.as_str().eq_ignore_ascii_case(name.as_str())) {
            return Err(Error::state_machine(format!("its snapshot has two parts named {name}")));
        }
        let is_file = matches!(source, Source::File(_));
        let chunks = match source {
            Source::Stream(chunks) => chunks,
            Source::File(path) => {
                if storage.link_part(id, &name, &path).await.map_err(Error::storage)? {
                    parts.push(describe_linked(storage, id, name, &path, previous.as_ref()).await?);
                    continue;
                }
                read_file(&path).await.map_err(Error::state_machine)?
            }
        };
        let mut writer = PartWriter::new(storage, id, &name);
        writer.write_all(chunks).await?;
        let PartWriter { size, checksum, .. } = writer;
        written += size;
        parts.push(PartInfo { name, size, checksum, is_file });
    }
    storage.sync_snapshot(id).await.map_err(Error::storage)?;
    // A guard may remove a folder, which blocks.
    if !guards.is_empty() {
        tokio::task::spawn_blocking(|| drop(guards)).await.map_err(Error::state_machine)?;
    }
    Ok((parts, written))
}

/// A file is read for its checksum only in the first snapshot that has it.
async fn describe_linked(
    storage: &dyn RaftStorage,
    id: SnapshotId,
    name: PartName,
    path: &Path,
    previous: Option<&Held>,
) -> Result<PartInfo> {
    if let Some(Held { manifest, .. }) = previous
        && let Some(known) = manifest.parts.iter().find(|it| it.name == name)
        && is_unchanged(path, storage, manifest.id, known).await
    {
        return Ok(PartInfo { is_file: true, ..known.clone() });
    }
    let mut reader = PartWriter::new(storage, id, &name);
    reader.skip_stored(u64::MAX).await?;
    let PartWriter { size, checksum, .. } = reader;
    Ok(PartInfo { name, size, checksum, is_file: true })
}

/// Whether `file` is the very file that an earlier snapshot has, and was not written over since.
/// The session table is a snapshot's last part, so it is newer than the checksums of the others.
async fn is_unchanged(
    file: &Path,
    storage: &dyn RaftStorage,
    earlier: SnapshotId,
    known: &PartInfo,
) -> bool {
    let find = async |name| tokio::fs::metadata(storage.part_path(earlier, name)?).await.ok();
    let sessions = PartName::sessions();
    let (Some(part), Some(table)) = (find(&known.name).await, find(&sessions).await) else {
        return false;
    };
    let Ok(file) = tokio::fs::metadata(file).await else { return false };
    let times = file.modified().ok().zip(table.modified().ok());
    is_same_file(&part, &file)
        && file.len() == known.size
        && times.is_some_and(|(changed, summed)| changed < summed)
}

/// The earlier link keeps its inode in use, so no other file can have that number.
#[cfg(unix)]
fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    use std::os::unix::fs::MetadataExt;
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

#[cfg(not(unix))]
fn is_same_file(_: &Metadata, _: &Metadata) -> bool {
    false
}

async fn read_file(path: &Path) -> io::Result<Chunks> {
    let next = async |mut file: tokio::fs::File| {
        let mut chunk = BytesMut::with_capacity(CHUNK_SIZE);
        let len = file.read_buf(&mut chunk).await?;
        Ok((len > 0).then(|| (chunk.freeze(), file)))
    };
    Ok(stream::try_unfold(tokio::fs::File::open(path).await?, next).boxed())
}
