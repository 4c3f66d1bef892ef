//! Taking up a peer's offer of a snapshot, and installing it once it has arrived.

use std::sync::Arc;

use bytes::Bytes;

use super::download::{self, Download};
use super::{Incoming, Snapshots, state_size};
use crate::format::Manifest;
use crate::node::applying::ApplyQueue;
use crate::node::runtime::Tasks;
use crate::node::shared::Downloaded;
use crate::protocol::{ChunkRequest, Peer, Protocol, Time};
use crate::{Error, ErrorKind, Result};

/// For how many election timeouts a snapshot that arrived damaged is not fetched again.
const SHUN: u32 = 20;

impl Snapshots {
    /// Why this node must not take the offered snapshot, if it must not.
    pub fn check_offer(manifest: &Manifest, protocol: &Protocol) -> Result<()> {
        let (id, database, format) = (protocol.seat().id, manifest.database, &manifest.format);
        let message = if Some(database) != protocol.database() {
            format!("node {id} refused a snapshot of another database, {database}")
        } else if format != protocol.format() {
            format!(
                "node {id} has the state format {:?}, so it refused a snapshot in {format:?}",
                protocol.format()
            )
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Mismatch, message))
    }

    /// Offers come again and again, so one that cannot be taken up now is simply dropped.
    pub fn handle_offer(
        &mut self,
        source: Peer,
        manifest: Arc<Manifest>,
        chunk_size: u32,
        tasks: &mut Tasks,
        now: Time,
    ) {
        let id = manifest.id;
        if let Some(incoming) = &self.incoming {
            // Even for an older one: a leader that restarted may have lost the one that it offered.
            if id != incoming.manifest.id || source != incoming.source {
                incoming.chunks.close();
            }
            return;
        }
        if self.removing.contains(&id)
            || self.shunned.is_some_and(|(bad, until)| bad == id && now < until)
        {
            return;
        }
        self.leftovers.retain(|leftover| *leftover != id);
        self.remove_leftovers(tasks);
        let manifest =
            self.stored.iter().find(|known| known.id == id).cloned().unwrap_or_else(|| {
                self.stored.push(manifest.clone());
                manifest
            });
        let (index, bytes) = (manifest.last.index, manifest.size());
        tracing::info!(%index, bytes, "receiving a snapshot");
        let (held, chunks) = (self.hold(&manifest), Arc::<download::Chunks>::default());
        self.incoming = Some(Incoming { manifest, source: source.clone(), chunks: chunks.clone() });
        let download = Download { held, source, chunk_size, chunks, shared: self.shared.clone() };
        tasks.spawn(ErrorKind::Storage, download.run());
    }

    pub fn handle_chunk(&mut self, request: ChunkRequest, chunk: Bytes) {
        let wanted = self.incoming.as_ref().filter(|it| it.chunks.len() < 2 * download::WINDOW);
        if let Some(incoming) = wanted {
            incoming.chunks.send((request, chunk));
        }
    }

    /// A complete snapshot is restored first and published after. So one that the state machine
    /// rejects leaves the storage as it was. A state that resumes in place needs the other order,
    /// since restoring destroys what the storage relies on until then.
    pub fn handle_downloaded(
        &mut self,
        outcome: Downloaded,
        protocol: &mut Protocol,
        apply_queue: &mut ApplyQueue,
        now: Time,
    ) {
        let Some(Incoming { manifest, source, .. }) = self.incoming.take() else { return };
        match outcome {
            Downloaded::Complete if manifest.last.index > apply_queue.cursor => {
                self.shrinkage.note_stored(state_size(&manifest));
                if self.checkpoints.is_none() {
                    return apply_queue.restore(self.hold(&manifest));
                }
                rare!(PublishedFirst);
                apply_queue.expect_restore();
                self.published = Some(self.hold(&manifest));
                protocol.handle_snapshot(manifest);
            }
            Downloaded::Complete | Downloaded::Cancelled => {}
            Downloaded::Damaged(damage) => {
                self.shunned =
                    Some((manifest.id, now + self.shared.config.election_timeout.0 * SHUN));
                protocol.refuse(&source, None, damage);
            }
        }
    }
}
