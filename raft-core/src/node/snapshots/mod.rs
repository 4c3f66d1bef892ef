//! The life of a node's snapshots: taking, receiving, serving and removing them.

mod download;
mod space;
mod taking;
mod upload;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use self::download::Download;
use self::space::Shrinkage;
pub use self::space::{watch_state, watch_storage};
pub use self::taking::Written;
use self::upload::MAX_QUEUED_REQUESTS;
use crate::format::Manifest;
use crate::node::applying::ApplyQueue;
use crate::node::runtime::Tasks;
use crate::node::shared::{Downloaded, Event, Reply, Shared};
use crate::protocol::{ChunkRequest, Peer, Protocol, Time};
use crate::snapshot::Held;
use crate::{Error, ErrorKind, Index, RaftStorage, Result, Snapshot, SnapshotId, StorageUsage};

/// For how many election timeouts a snapshot that arrived damaged is not fetched again.
const SHUN: u32 = 20;

enum Taking {
    No,
    /// The applier has yet to freeze the state. The parts of this manifest are still to come.
    Queued(Box<Manifest>),
    Writing,
}

/// Why a snapshot is taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reason {
    Ordinary,
    /// The log holds deleted data, so no margin of it is kept.
    Shrunk,
}

struct Incoming {
    manifest: Arc<Manifest>,
    source: Peer,
    chunks: Arc<download::Chunks>,
}

pub struct Snapshots {
    storage: Arc<dyn RaftStorage>,
    shared: Arc<Shared>,
    /// Each snapshot in storage. One that nobody else holds is removed.
    stored: Vec<Arc<Manifest>>,
    /// Unfinished snapshots from before a restart, which a transfer may resume.
    leftovers: Vec<SnapshotId>,
    /// The commit index when the node started.
    started_at: Index,
    removing: BTreeSet<SnapshotId>,
    taking: Taking,
    /// Another is to be taken, whatever the size of the log.
    wanted: Option<Reason>,
    reason: Reason,
    shrinkage: Shrinkage,
    incoming: Option<Incoming>,
    shunned: Option<(SnapshotId, Time)>,
    /// Callers, each with the index that its snapshot must cover.
    requests: Vec<(Index, Reply<Held>)>,
    uploads: Arc<upload::Requests>,
}

/// Without the session table, which a state machine does not count.
fn state_size(manifest: &Manifest) -> u64 {
    let parts = manifest.parts.iter().filter(|part| !part.name.is_reserved());
    parts.fold(0, |sum, part| sum.saturating_add(part.size))
}

impl Snapshots {
    pub fn new(
        storage: Arc<dyn RaftStorage>,
        shared: Arc<Shared>,
        protocol: &Protocol,
        mut leftovers: Vec<SnapshotId>,
        tasks: &mut Tasks,
    ) -> Self {
        let (current, mut shrinkage) = (protocol.snapshot().cloned(), Shrinkage::default());
        shrinkage.note_stored(current.as_deref().map_or(0, state_size));
        leftovers.retain(|id| current.as_ref().is_none_or(|current| current.id != *id));
        let uploads = Arc::<upload::Requests>::default();
        tasks.spawn(ErrorKind::Storage, upload::serve(uploads.clone(), shared.clone()));
        Self {
            storage,
            shared,
            started_at: protocol.commit(),
            stored: current.into_iter().collect(),
            leftovers,
            removing: BTreeSet::new(),
            taking: Taking::No,
            wanted: None,
            reason: Reason::Ordinary,
            shrinkage,
            incoming: None,
            shunned: None,
            requests: Vec::new(),
            uploads,
        }
    }

    fn hold(&self, manifest: &Arc<Manifest>) -> Held {
        Held { storage: self.storage.clone(), manifest: manifest.clone() }
    }

    pub fn request(&mut self, reply: Reply<Held>, applied: Index) {
        if applied == Index::default() {
            let message = "this node has applied nothing yet, so there is nothing to snapshot";
            let _ = reply.send(Err(Error::new(ErrorKind::NoLeader, message)));
        } else {
            self.requests.retain(|(_, reply)| !reply.is_closed());
            self.requests.push((applied, reply));
        }
    }

    /// Answers the requests that are met, and begins a snapshot if one is due.
    pub fn step(&mut self, protocol: &Protocol, apply_queue: &mut ApplyQueue) {
        if let Some(durable) = protocol.durable_snapshot().filter(|_| !self.requests.is_empty()) {
            let held = self.hold(durable);
            for (_, reply) in
                self.requests.extract_if(.., |(index, _)| *index <= durable.last.index)
            {
                let _ = reply.send(Ok(held.clone()));
            }
        }
        let limit = protocol.snapshot_spacing();
        let requested = self.requests.iter().any(|(index, _)| *index > protocol.snapshot_index());
        let due = requested || self.wanted.is_some() || apply_queue.size_since_snapshot > limit;
        if due
            && matches!(self.taking, Taking::No)
            && !apply_queue.is_restoring()
            && let (Some(last), Some(database)) =
                (protocol.log().id_at(apply_queue.cursor), protocol.database())
        {
            self.reason = self.wanted.take().unwrap_or(Reason::Ordinary);
            self.taking = Taking::Queued(Box::new(Manifest {
                id: SnapshotId::new(self.shared.random()),
                database,
                format: protocol.format().to_owned(),
                last,
                membership: protocol.log().membership_at(last.index).clone(),
                parts: Vec::new(),
                written: 0,
            }));
            apply_queue.snapshot();
        }
    }

    /// The state is frozen, and is written out while applying goes on.
    pub fn handle_frozen(&mut self, snapshot: Snapshot, protocol: &Protocol, tasks: &mut Tasks) {
        let Taking::Queued(manifest) = std::mem::replace(&mut self.taking, Taking::Writing) else {
            return;
        };
        let (storage, shared, id) = (self.storage.clone(), self.shared.clone(), manifest.id);
        let previous = protocol.snapshot().map(|previous| self.hold(previous));
        tasks.spawn(ErrorKind::StateMachine, async move {
            let written = taking::write(*manifest, snapshot, previous, storage, &shared).await?;
            shared.notify(Event::SnapshotWritten(id, written));
            Ok(())
        });
    }

    pub fn handle_written(
        &mut self,
        id: SnapshotId,
        written: Written,
        protocol: &mut Protocol,
        tasks: &mut Tasks,
    ) {
        self.taking = Taking::No;
        let problem = match written {
            Written::Good(manifest, difference) => {
                self.publish(manifest, protocol);
                difference.map(|how| {
                    format!("this node's snapshot restores to another state than it has: {how}")
                })
            }
            Written::Early => {
                self.wanted = self.wanted.max(Some(self.reason));
                return self.remove(id, tasks);
            }
            Written::Rejected(error) => {
                let error = error.context("the snapshot is thrown away, and the log kept");
                self.remove(id, tasks);
                self.shared.metrics.lock().snapshots_rejected += 1;
                self.requests.drain(..).for_each(|(_, reply)| drop(reply.send(Err(error.clone()))));
                Some(error.message().to_owned())
            }
        };
        if let Some(problem) = &problem {
            tracing::error!(?problem, "a snapshot failed its check");
        }
        self.shared.status.update(|status| status.snapshot_problem = problem);
    }

    fn publish(&mut self, manifest: Arc<Manifest>, protocol: &mut Protocol) {
        rare!(SnapshotTaken);
        let (index, bytes, written) = (manifest.last.index, manifest.size(), manifest.written);
        tracing::info!(%index, bytes, written, "took a snapshot");
        let mut metrics = self.shared.metrics.lock();
        metrics.snapshots_taken += 1;
        metrics.snapshot_bytes_written += written;
        self.stored.push(manifest.clone());
        protocol.handle_snapshot(manifest.clone());
        match self.reason {
            Reason::Ordinary => self.shrinkage.note_stored(state_size(&manifest)),
            Reason::Shrunk => protocol.purge_log_keeping(0),
        }
    }

    pub fn handle_state_size(&mut self, size: Option<u64>, now: Time) {
        self.shared.metrics.lock().state_bytes = size;
        if size.is_some_and(|size| self.shrinkage.is_due(size, now)) {
            self.wanted = Some(Reason::Shrunk);
        }
    }

    pub fn handle_usage(&self, usage: StorageUsage, protocol: &Protocol) {
        let (log, mut metrics) = (protocol.log(), self.shared.metrics.lock());
        let snapshots = || self.stored.iter().fold(0, |sum, it| it.size().saturating_add(sum));
        metrics.log_bytes = usage.log_bytes.unwrap_or_else(|| log.size_after(log.base().index));
        metrics.snapshot_bytes = usage.snapshot_bytes.unwrap_or_else(snapshots);
        metrics.free_bytes = usage.free_bytes;
    }

    pub fn handle_chunk_request(&mut self, peer: Peer, request: ChunkRequest) {
        let manifest = self.stored.iter().find(|manifest| manifest.id == request.snapshot);
        let unfinished =
            self.incoming.as_ref().is_some_and(|it| it.manifest.id == request.snapshot);
        if let Some(manifest) =
            manifest.filter(|_| !unfinished && self.uploads.len() < MAX_QUEUED_REQUESTS)
        {
            self.uploads.send((peer, self.hold(manifest), request));
        }
    }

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
    /// rejects leaves the storage as it was.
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
                apply_queue.restore(self.hold(&manifest))
            }
            Downloaded::Complete | Downloaded::Cancelled => {}
            Downloaded::Damaged(damage) => {
                self.shunned =
                    Some((manifest.id, now + self.shared.config.election_timeout.0 * SHUN));
                protocol.refuse(&source, None, damage);
            }
        }
    }

    /// Ends a transfer that is no longer needed, and removes the snapshots that nobody holds.
    pub fn clean_up(&mut self, protocol: &Protocol, tasks: &mut Tasks) {
        if let Some(incoming) =
            self.incoming.as_ref().filter(|it| it.manifest.last.index <= protocol.commit())
        {
            incoming.chunks.close();
        }
        // The log is advancing, so no transfer is about to resume.
        if protocol.commit() > self.started_at {
            self.remove_leftovers(tasks);
        }
        let unused: Vec<_> = self.stored.extract_if(.., |it| Arc::strong_count(it) == 1).collect();
        unused.iter().for_each(|manifest| self.remove(manifest.id, tasks));
    }

    fn remove_leftovers(&mut self, tasks: &mut Tasks) {
        std::mem::take(&mut self.leftovers).into_iter().for_each(|id| self.remove(id, tasks));
    }

    fn remove(&mut self, id: SnapshotId, tasks: &mut Tasks) {
        self.removing.insert(id);
        let (storage, shared) = (self.storage.clone(), self.shared.clone());
        tasks.spawn(ErrorKind::Storage, async move {
            storage.remove_snapshot(id).await.map_err(Error::storage)?;
            shared.notify(Event::SnapshotRemoved(id));
            Ok(())
        });
    }

    pub fn handle_removed(&mut self, id: SnapshotId) {
        self.removing.remove(&id);
    }
}
