//! The life of a node's snapshots: taking, receiving, serving and removing them.

mod checkpoints;
mod download;
mod receiving;
mod space;
mod taking;
mod upload;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::checkpoints::{Checkpoints, Save};
use self::space::Shrinkage;
pub use self::space::{watch_state, watch_storage};
pub use self::taking::Written;
use self::upload::MAX_QUEUED_REQUESTS;
use crate::format::Manifest;
use crate::node::applying::ApplyQueue;
use crate::node::runtime::Tasks;
use crate::node::shared::{Event, Reply, Shared};
use crate::protocol::{ChunkRequest, Peer, Protocol, Time};
use crate::snapshot::Held;
use crate::{Error, ErrorKind, Index, RaftStorage, Snapshot, SnapshotId, StorageUsage};

enum Taking {
    No,
    /// The applier has yet to freeze the state. The parts of this manifest are still to come.
    Queued(Box<Manifest>),
    Writing,
    /// With the manifest to publish afterwards, if any.
    Checkpoint(Option<Box<Manifest>>),
}

/// A caller that waits for a snapshot.
struct Request {
    covering: Index,
    /// A checkpoint will not do.
    whole: bool,
    reply: Reply<Held>,
}

impl Request {
    fn is_met_by(&self, manifest: &Manifest) -> bool {
        self.covering <= manifest.last.index && !(self.whole && manifest.is_in_place())
    }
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
    requests: Vec<Request>,
    /// Only for a state that resumes in place.
    checkpoints: Option<Checkpoints>,
    /// A received snapshot that is restored once its manifest is durable.
    published: Option<Held>,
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
        in_place: bool,
        tasks: &mut Tasks,
    ) -> Self {
        let (current, mut shrinkage) = (protocol.snapshot().cloned(), Shrinkage::default());
        let checkpoints = in_place.then(|| Checkpoints::new(current.as_deref(), &shared));
        let current = current.filter(|manifest| !manifest.is_in_place());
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
            checkpoints,
            published: None,
            uploads,
        }
    }

    fn hold(&self, manifest: &Arc<Manifest>) -> Held {
        Held { storage: self.storage.clone(), manifest: manifest.clone() }
    }

    pub fn request(&mut self, reply: Reply<Held>, whole: bool, applied: Index) {
        if applied == Index::default() {
            let message = "this node has applied nothing yet, so there is nothing to snapshot";
            let _ = reply.send(Err(Error::new(ErrorKind::NoLeader, message)));
        } else {
            self.requests.retain(|request| !request.reply.is_closed());
            self.requests.push(Request { covering: applied, whole, reply });
        }
    }

    pub fn handle_peer_waits(&mut self) {
        self.checkpoints.iter_mut().for_each(Checkpoints::note_peer_waits);
    }

    /// Answers the requests that are met, and begins a snapshot or a checkpoint if one is due.
    pub fn step(&mut self, protocol: &Protocol, apply_queue: &mut ApplyQueue, now: Time) {
        let durable = protocol.durable_snapshot();
        if let Some(durable) = durable.filter(|_| !self.requests.is_empty()) {
            let held = self.hold(durable);
            for request in self.requests.extract_if(.., |request| request.is_met_by(durable)) {
                let _ = request.reply.send(Ok(held.clone()));
            }
        }
        if let Some(held) = self.published.take_if(|held| durable == Some(&held.manifest)) {
            apply_queue.restore(held);
        }
        apply_queue.waits_for_disk = false;
        if matches!(self.taking, Taking::No)
            && !apply_queue.is_restoring()
            && let Some(save) = self.plan(protocol, apply_queue, now)
        {
            self.begin(save, protocol, apply_queue, now);
        }
    }

    fn plan(&self, protocol: &Protocol, apply_queue: &ApplyQueue, now: Time) -> Option<Save> {
        let is_open = |it: &&Request| protocol.snapshot().is_none_or(|now| !it.is_met_by(now));
        let whole = self.requests.iter().filter(is_open).map(|request| request.whole).max();
        let has_grown =
            self.wanted.is_some() || apply_queue.size_since_snapshot > protocol.snapshot_spacing();
        match (&self.checkpoints, whole) {
            (None, _) => (whole.is_some() || has_grown).then_some(Save::Snapshot),
            (Some(_), Some(true)) => Some(Save::Snapshot),
            (Some(_), Some(false)) => Some(Save::Checkpoint),
            (Some(it), None) => it.plan(has_grown, apply_queue.cursor, protocol, now),
        }
    }

    fn begin(&mut self, save: Save, protocol: &Protocol, apply_queue: &mut ApplyQueue, now: Time) {
        let log = protocol.log();
        let (Some(last), Some(database)) = (log.id_at(apply_queue.cursor), protocol.database())
        else {
            return;
        };
        // After a power loss, the state must not be ahead of the log.
        if self.checkpoints.is_some() && last.index > log.synced() {
            return apply_queue.waits_for_disk = !protocol.is_disk_stalled();
        }
        let mut manifest = Box::new(Manifest {
            id: SnapshotId::new(self.shared.random()),
            database,
            format: protocol.format().to_owned(),
            last,
            membership: log.membership_at(last.index).clone(),
            parts: Vec::new(),
            written: 0,
        });
        if let Some(checkpoints) = &mut self.checkpoints {
            apply_queue.checkpoint(checkpoints.begin(&manifest, protocol, now));
            if save != Save::Snapshot {
                manifest.id = checkpoints.id;
            }
        }
        if save == Save::CheckpointOnly {
            return self.taking = Taking::Checkpoint(None);
        }
        self.reason = self.wanted.take().unwrap_or(Reason::Ordinary);
        apply_queue.size_since_snapshot = 0;
        self.taking = match save {
            Save::Snapshot => {
                apply_queue.snapshot();
                Taking::Queued(manifest)
            }
            _ => Taking::Checkpoint(Some(manifest)),
        };
    }

    pub fn handle_checkpoint(&mut self, protocol: &mut Protocol) {
        let Taking::Checkpoint(manifest) = &mut self.taking else { return };
        if let Some(manifest) = manifest.take() {
            self.adopt(manifest.into(), protocol);
        }
        self.taking = Taking::No;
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
        now: Time,
    ) {
        self.taking = Taking::No;
        if let Some(checkpoints) = &mut self.checkpoints {
            rare!(SnapshotLent);
            checkpoints.note_whole_written(matches!(written, Written::Rejected(_)), now);
        }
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
                self.requests.drain(..).for_each(|it| drop(it.reply.send(Err(error.clone()))));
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
        drop(metrics);
        self.stored.push(manifest.clone());
        self.adopt(manifest, protocol);
    }

    fn adopt(&mut self, manifest: Arc<Manifest>, protocol: &mut Protocol) {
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

    pub fn handle_chunk_request(&mut self, peer: Peer, request: ChunkRequest, now: Time) {
        let manifest = self.stored.iter().find(|manifest| manifest.id == request.snapshot);
        let unfinished =
            self.incoming.as_ref().is_some_and(|it| it.manifest.id == request.snapshot);
        if let Some(manifest) =
            manifest.filter(|_| !unfinished && self.uploads.len() < MAX_QUEUED_REQUESTS)
        {
            self.uploads.send((peer, self.hold(manifest), request));
            self.checkpoints.iter_mut().for_each(|it| it.note_whole_read(now));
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
