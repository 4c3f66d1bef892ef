//! Serving chunks of snapshots to followers.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::format::CHUNK_SIZE;
use crate::node::runtime::Mailbox;
use crate::node::shared::{Event, Shared};
use crate::protocol::{ChunkRequest, Message, Outgoing, Peer};
use crate::snapshot::Held;
use crate::{Error, Result};

pub const MAX_QUEUED_REQUESTS: usize = 256;

pub type Requests = Mailbox<(Peer, Held, ChunkRequest)>;

/// One task serves every follower, so the rate limit holds for the node as a whole.
pub async fn serve(requests: Arc<Requests>, shared: Arc<Shared>) -> Result<()> {
    let mut next_send = Instant::now();
    while let Some(queued) = requests.receive().await {
        let mut served = Vec::new();
        for (peer, held, request) in queued {
            let Some(part) = held.manifest.parts.get(request.part as usize) else { continue };
            let ChunkRequest { snapshot, offset, len, .. } = request;
            // A follower asks again for a chunk that is merely waiting its turn here.
            if served.contains(&(peer.seat, request)) || offset > part.size {
                continue;
            }
            served.push((peer.seat, request));
            if let Some(rate) = shared.config.snapshot_rate_limit {
                sleep_until(next_send).await;
                let share = Duration::from_secs_f64(f64::from(len) / rate.0 as f64);
                // A timer is late by up to a millisecond, which must not add up.
                next_send = (next_send + share.min(Duration::from_secs(1))).max(Instant::now());
            }
            let read =
                held.storage.read_part(snapshot, &part.name, offset, CHUNK_SIZE.min(len as usize));
            let chunk = read.await.map_err(Error::storage)?;
            shared.metrics.lock().snapshot_bytes_sent += chunk.len() as u64;
            shared.notify(Event::Send(Outgoing::to(&peer, Message::Chunk(request, chunk)).into()));
        }
    }
    Ok(())
}
