//! Letting go of the log: from memory, and from disk behind a snapshot (§5.1).

use std::sync::Arc;

use super::message::Rpc;
use super::progress::Flow;
use super::{Output, Protocol, Role};
use crate::Index;
use crate::format::{CHUNK_SIZE, Manifest};
use crate::ids::Seat;

/// For how many election timeouts of silence a transfer is kept, so that it can resume.
const TRANSFER_PATIENCE: u32 = 40;
/// The log may grow to this many times what the last snapshot wrote (§5.1.2).
const EXPANSION_FACTOR: u64 = 4;

impl Protocol {
    pub fn snapshot(&self) -> Option<&Arc<Manifest>> {
        self.snapshot.as_ref()
    }

    pub fn snapshot_index(&self) -> Index {
        self.snapshot.as_ref().map_or(Index::default(), |manifest| manifest.last.index)
    }

    /// Adopts a snapshot, taken here or received. Its parts are synced, and the state machine
    /// has all that it covers or is about to.
    pub fn handle_snapshot(&mut self, manifest: Arc<Manifest>) {
        let last = manifest.last;
        // One at the same index may be smaller, since its state was compacted meanwhile.
        if last.index < self.snapshot_index() {
            return;
        }
        if self.log.contains(last) {
            self.log.forget_memberships_before(last.index);
        } else {
            rare!(SnapshotReplacedLog);
            // A leader has every committed entry, but a candidate's log is about to change.
            if !matches!(self.role, Role::Follower(_) | Role::Fetcher(_)) {
                self.become_follower(self.term());
            }
            self.log.reset(last, manifest.membership.clone(), self.commit);
        }
        self.commit = self.commit.max(last.index);
        if let Role::Follower(Some(following)) = &mut self.role {
            following.note_match(last.index);
        }
        self.snapshot = Some(manifest);
        self.disk.save_snapshot();
        self.continue_fetch(self.log.last());
        self.purge_log();
    }

    /// Keeps a margin for followers that are a little behind, and more for a running transfer.
    pub(super) fn purge_log(&mut self) {
        self.purge_log_keeping(self.config.snapshot_log_size.0);
    }

    pub fn purge_log_keeping(&mut self, kept: u64) {
        let Some(snapshot) = &self.snapshot else { return };
        let margin = self.config.snapshot_log_size.0;
        let mut through = self.log.boundary_before(snapshot.last.index, kept);
        if let Role::Leader(leader) = &mut self.role {
            let patience = self.config.election_timeout.0 * TRANSFER_PATIENCE;
            for progress in leader.followers.values_mut() {
                // Beyond this, another snapshot costs less than the log would.
                let size = snapshot.size().max(progress.snapshot_size);
                let most = margin.saturating_mul(8).max(size.saturating_mul(2));
                let alive = progress.heard_within(patience, self.now);
                if !alive && matches!(progress.flow, Flow::Snapshot { .. }) {
                    progress.restart(Flow::Probe { asked: false }, progress.next);
                }
                let streaming = matches!(progress.flow, Flow::Stream);
                let needed = progress.needs_log_after.map(|index| index.max(progress.synced));
                progress.needs_log_after = needed.filter(|index| {
                    let caught_up = streaming && *index >= snapshot.last.index;
                    alive && !caught_up && self.log.size_after(*index) <= most
                });
                if let Some(index) = progress.needs_log_after.filter(|index| *index < through) {
                    rare!(LogHeldForTransfer);
                    through = index;
                }
            }
        }
        self.log.purge_through(through);
    }

    /// Offers the snapshot to live followers that need a purged entry, again and again until
    /// they have it. The follower drives the transfer, so it knows where to resume.
    pub(super) fn offer_snapshots(&mut self) {
        let chunk_size = self.chunk_size();
        let (Role::Leader(leader), Some(snapshot)) = (&mut self.role, &self.snapshot) else {
            return;
        };
        let timeout = self.config.election_timeout.0;
        for progress in leader.followers.values_mut() {
            let offered = matches!(progress.flow, Flow::Snapshot { .. });
            let needs_one = offered || progress.next <= self.log.base().index;
            if !needs_one || !progress.heard_within(timeout, self.now) {
                continue;
            }
            if !offered && snapshot.is_in_place() {
                self.outbox.emit(Output::SnapshotWanted);
            } else if !offered {
                let (follower, index) = (progress.peer.seat.id, snapshot.last.index);
                tracing::info!(%follower, %index, bytes = snapshot.size(), "sending a snapshot");
                let flow = Flow::Snapshot { manifest: snapshot.clone(), offered_at: None };
                progress.restart(flow, progress.next);
                (progress.needs_log_after, progress.snapshot_size) = (Some(index), snapshot.size());
            }
            if let Flow::Snapshot { manifest, offered_at } = &mut progress.flow
                && offered_at.is_none_or(|at| self.now.since(at) >= timeout / 2)
            {
                *offered_at = Some(self.now);
                let offer = Rpc::Offer { manifest: manifest.clone(), chunk_size };
                self.outbox.rpc(&progress.peer, self.state.term, offer);
            }
        }
    }

    pub(super) fn chunk_size(&self) -> u32 {
        let paced = self.config.snapshot_rate_limit.map_or(u64::MAX, |rate| rate.0 / 16);
        (CHUNK_SIZE as u64).min(self.config.max_batch_size.0).min(paced) as u32
    }

    pub(super) fn has_all_of(&self, snapshot: &Manifest) -> bool {
        snapshot.last.index <= self.commit || self.log.contains(snapshot.last)
    }

    /// By how many bytes the log grows between snapshots.
    pub fn snapshot_spacing(&self) -> u64 {
        let last_written = self.snapshot.as_ref().map_or(0, |manifest| manifest.written);
        self.config.snapshot_log_size.0.max(last_written.saturating_mul(EXPANSION_FACTOR))
    }

    /// The follower found its snapshot damaged, so it gets a newer one if there is one.
    pub(super) fn offer_latest_snapshot(&mut self, follower: Seat) {
        if let Role::Leader(leader) = &mut self.role
            && let Some(progress) = leader.followers.get_mut(&follower)
        {
            progress.restart(Flow::Probe { asked: false }, progress.next);
        }
    }

    /// The cache holds on to what is still to be applied, but only up to this size.
    fn cache_ceiling(&self) -> usize {
        self.config.log_cache_size.bytes().saturating_add(self.config.max_queue_size.bytes())
    }

    /// What is not synced cannot leave the cache, so a hung disk would grow it without end.
    pub(super) fn disk_is_far_behind(&self) -> bool {
        self.log.cache_size() > self.cache_ceiling() + self.config.replication_window.bytes()
    }

    pub(super) fn evict_cache(&mut self) {
        // What nobody waits for goes early, so that the same memory is used again while it is warm.
        let mut unwanted = self.applied;
        if let Role::Leader(leader) = &self.role {
            unwanted = leader.followers.values().map(|it| it.synced).fold(unwanted, Index::min);
        }
        self.log.evict(self.config.log_cache_size.bytes() / 16, unwanted);
        self.log.evict(self.config.log_cache_size.bytes(), self.applied);
        self.log.evict(self.cache_ceiling(), self.log.last().index);
    }
}
