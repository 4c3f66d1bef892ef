//! A snapshot as one stream: a magic word, the manifest's length, the manifest, then the parts.

use std::fmt;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::stream::{self, Stream, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::format::{CHUNK_SIZE, Manifest, PartInfo, unseal};
use crate::snapshot::{Chunks, Held, PartWriter};
use crate::{DatabaseId, Endpoint, Error, ErrorKind, Index, RaftStorage, Result};

const MAGIC: [u8; 8] = *b"RAFTBKUP";
const PREFIX_SIZE: usize = MAGIC.len() + 4;

/// A backup, as a stream of bytes to save. [`offline`](crate::offline) verifies and restores it.
///
/// The node keeps the snapshot behind it on disk until this is dropped.
#[must_use]
pub struct Backup {
    info: BackupInfo,
    chunks: Chunks,
}

/// What a backup holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The database that it was taken from.
    pub database_id: DatabaseId,
    /// The last entry that it covers.
    pub index: Index,
    /// The state machine's format name.
    pub format: String,
    /// The size of the whole stream in bytes.
    pub size: u64,
}

impl BackupInfo {
    fn of(manifest: &Manifest, manifest_size: usize) -> Self {
        Self {
            database_id: manifest.database,
            index: manifest.last.index,
            format: manifest.format.clone(),
            size: manifest.size().saturating_add((PREFIX_SIZE + manifest_size) as u64),
        }
    }
}

impl Backup {
    pub(crate) fn new(held: Held) -> Self {
        let sealed = held.manifest.seal();
        let head = [&MAGIC[..], &(sealed.len() as u32).to_le_bytes(), &sealed].concat();
        let info = BackupInfo::of(&held.manifest, sealed.len());
        let parts =
            stream::iter(held.manifest.parts.clone()).flat_map(move |part| held.read(&part));
        Self { info, chunks: stream::iter([Ok(head.into())]).chain(parts).boxed() }
    }

    /// What it holds, and how large it is.
    pub fn info(&self) -> &BackupInfo {
        &self.info
    }

    /// Writes the whole backup to `output`, and flushes it. Sync a file afterwards. If the future
    /// is dropped, what was written is cut short, and [`offline`](crate::offline) refuses it.
    ///
    /// # Errors
    ///
    /// The storage or `output` failed, or the snapshot is damaged.
    pub async fn write_to(mut self, mut output: impl AsyncWrite + Unpin) -> io::Result<()> {
        while let Some(chunk) = self.next().await {
            output.write_all(&chunk?).await?;
        }
        output.flush().await
    }
}

impl Stream for Backup {
    type Item = io::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.chunks.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup").field("info", &self.info).finish_non_exhaustive()
    }
}

/// Reads and checks a whole backup, and writes its parts to `storage` if there is one.
pub(crate) async fn read(
    mut input: impl AsyncRead + Unpin + Send,
    storage: Option<&dyn RaftStorage>,
) -> Result<(Manifest, BackupInfo)> {
    let prefix = read_exactly(&mut input, PREFIX_SIZE).await?;
    let Some(&[a, b, c, d]) = prefix.strip_prefix(&MAGIC) else {
        return Err(Error::corrupt("this is not a backup: it does not start with RAFTBKUP"));
    };
    let manifest_size = u32::from_le_bytes([a, b, c, d]) as usize;
    if manifest_size > Endpoint::MAX_FRAME_SIZE {
        return Err(Error::corrupt("the backup is damaged: its manifest is too large"));
    }
    let manifest: Manifest = unseal("the backup", &read_exactly(&mut input, manifest_size).await?)?;
    for part in &manifest.parts {
        let writer = storage.map(|storage| PartWriter::new(storage, manifest.id, &part.name));
        read_part(&mut input, part, writer).await?;
    }
    if input.read(&mut [0]).await.map_err(unreadable)? > 0 {
        return Err(Error::corrupt("the backup is damaged: bytes follow its end"));
    }
    let info = BackupInfo::of(&manifest, manifest_size);
    Ok((manifest, info))
}

async fn read_part(
    input: &mut (impl AsyncRead + Unpin),
    part: &PartInfo,
    mut writer: Option<PartWriter<'_>>,
) -> Result<()> {
    let (mut left, mut checksum) = (part.size, 0);
    loop {
        let chunk = read_exactly(input, left.min(CHUNK_SIZE as u64) as usize).await?;
        (left, checksum) = (left - chunk.len() as u64, crc32c::crc32c_append(checksum, &chunk));
        if let Some(writer) = &mut writer {
            writer.write(chunk.into()).await?;
        }
        if left == 0 && checksum == part.checksum {
            return Ok(());
        } else if left == 0 {
            let name = &part.name;
            return Err(Error::corrupt(format!(
                "the backup is damaged: the checksum of {name} is wrong"
            )));
        }
    }
}

async fn read_exactly(input: &mut (impl AsyncRead + Unpin), len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    input.read_exact(&mut bytes).await.map_err(unreadable)?;
    Ok(bytes)
}

fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => Error::corrupt("the backup is cut short"),
        _ => Error::new(ErrorKind::Storage, format!("the backup cannot be read: {cause}")),
    }
}
