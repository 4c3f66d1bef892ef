//! Fetching a snapshot from the leader (§5.1). The follower asks for each chunk, so after a
//! broken link or a restart it simply asks for what its storage lacks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use crate::format::{CHUNK_SIZE, PartInfo};
use crate::node::runtime::Mailbox;
use crate::node::shared::{Downloaded, Event, Shared};
use crate::protocol::{ChunkRequest, Message, Outgoing, Peer};
use crate::snapshot::{Held, PartWriter};
use crate::{Error, Result};

/// How many chunks are asked for ahead of the one being written.
pub const WINDOW: usize = 8;
/// The longest wait before asking again, in election timeouts.
const MAX_PATIENCE: u32 = 8;

pub type Chunks = Mailbox<(ChunkRequest, Bytes)>;

pub struct Download {
    pub held: Held,
    pub source: Peer,
    pub chunk_size: u32,
    /// Closing it cancels the download.
    pub chunks: Arc<Chunks>,
    pub shared: Arc<Shared>,
}

enum Stop {
    Cancelled,
    Damaged(Error),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Download {
    pub async fn run(self) -> Result<()> {
        let outcome = match self.fetch_all().await {
            Ok(()) => Downloaded::Complete,
            Err(Stop::Cancelled) => Downloaded::Cancelled,
            Err(Stop::Damaged(error)) => Downloaded::Damaged(error),
            Err(Stop::Failed(error)) => return Err(error),
        };
        self.shared.notify(Event::Downloaded(outcome));
        Ok(())
    }

    async fn fetch_all(&self) -> Result<(), Stop> {
        let Held { storage, manifest } = &self.held;
        let mut patience = self.shared.config.heartbeat_interval();
        for (position, part) in (0..).zip(&manifest.parts) {
            let mut writer = PartWriter::new(&**storage, manifest.id, &part.name);
            writer.skip_stored(part.size).await?;
            let resumed = writer.size > 0;
            self.fetch_part(position, part, &mut writer, &mut patience).await?;
            if resumed && writer.matches(part) {
                rare!(SnapshotResumed);
            } else if resumed {
                // What was stored had not been synced, and a power loss spoiled it.
                writer = PartWriter::new(&**storage, manifest.id, &part.name);
                self.fetch_part(position, part, &mut writer, &mut patience).await?;
            }
            if !writer.matches(part) {
                return Err(self.damage(part, "its checksum is wrong"));
            }
            writer.finish().await?;
        }
        Ok(storage.sync_snapshot(manifest.id).await.map_err(Error::storage)?)
    }

    async fn fetch_part(
        &self,
        position: u32,
        part: &PartInfo,
        writer: &mut PartWriter<'_>,
        patience: &mut Duration,
    ) -> Result<(), Stop> {
        let config = &self.shared.config;
        let (least, most) = (config.heartbeat_interval(), config.election_timeout.0 * MAX_PATIENCE);
        // By offset, the chunks asked for and not yet written.
        let mut window = BTreeMap::<u64, (ChunkRequest, Option<Bytes>)>::new();
        let (mut asked, mut waiting_since) = (writer.size, Instant::now());
        while writer.size < part.size {
            while window.len() < WINDOW && asked < part.size {
                let len = (part.size - asked)
                    .min(self.chunk_size.clamp(1, CHUNK_SIZE as u32).into())
                    as u32;
                let request = ChunkRequest {
                    snapshot: self.held.manifest.id,
                    part: position,
                    offset: asked,
                    len,
                };
                self.ask(request);
                window.insert(asked, (request, None));
                asked += u64::from(len);
            }
            let Ok(arrived) = timeout_at(waiting_since + *patience, self.chunks.receive()).await
            else {
                let missing = window.values().filter(|(_, chunk)| chunk.is_none());
                missing.for_each(|(request, _)| self.ask(*request));
                (waiting_since, *patience) = (Instant::now(), (*patience * 2).min(most));
                continue;
            };
            for (request, chunk) in arrived.ok_or(Stop::Cancelled)? {
                let Some((_, slot @ None)) =
                    window.get_mut(&request.offset).filter(|(ours, _)| *ours == request)
                else {
                    continue;
                };
                if chunk.len() != request.len as usize {
                    return Err(self.damage(part, "it is missing or cut short"));
                }
                self.shared.metrics.lock().snapshot_bytes_received += chunk.len() as u64;
                *slot = Some(chunk);
                // Follows the pace of the link, so that a slow one is not asked for copies.
                *patience = (*patience * 3 / 4).max(waiting_since.elapsed() * 4).clamp(least, most);
                waiting_since = Instant::now();
            }
            while let Some(chunk) = window.get_mut(&writer.size).and_then(|(_, chunk)| chunk.take())
            {
                window.pop_first();
                writer.write(chunk).await?;
                waiting_since = Instant::now();
            }
        }
        Ok(())
    }

    fn ask(&self, request: ChunkRequest) {
        let outgoing = Outgoing::to(&self.source, Message::ChunkRequest(request));
        self.shared.notify(Event::Send(outgoing.into()));
    }

    fn damage(&self, part: &PartInfo, cause: &str) -> Stop {
        let (me, source, index) =
            (self.shared.id, self.source.seat.id, self.held.manifest.last.index);
        Stop::Damaged(Error::corrupt(format!(
            "node {me} refused node {source}'s snapshot at entry {index}, since part {} is \
             damaged: {cause}. Take a new snapshot there, or move leadership to another node",
            part.name,
        )))
    }
}
