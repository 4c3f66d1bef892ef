//! A log in a ring buffer, and a state machine that counts commands.

use std::collections::VecDeque;
use std::io::Result;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, IOFlushed, RaftLogStorage, RaftStateMachine};
use openraft::type_config::alias::{
    EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf,
};
use openraft::{EntryPayload, LogState, RaftLogReader, RaftSnapshotBuilder, StoredMembership};
use parking_lot::{Mutex, RwLock};

use crate::Types;

type Entry = EntryOf<Types>;
type LogId = LogIdOf<Types>;
type Snapshot = SnapshotOf<Types, u64>;

#[derive(Clone, Default)]
pub struct Log(Arc<RwLock<Contents>>);

#[derive(Default)]
struct Contents {
    vote: Option<VoteOf<Types>>,
    purged: Option<LogId>,
    entries: VecDeque<Entry>,
}

impl Contents {
    /// How many of the entries come before `index`.
    fn before(&self, index: u64) -> usize {
        let first = self.entries.front().map_or(0, |entry| entry.log_id.index);
        (index.saturating_sub(first) as usize).min(self.entries.len())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64>>(&mut self, range: R) -> Result<Vec<Entry>> {
        let log = self.0.read();
        let start = match range.start_bound() {
            Bound::Included(&index) => log.before(index),
            Bound::Excluded(&index) => log.before(index + 1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => log.before(index + 1),
            Bound::Excluded(&index) => log.before(index),
            Bound::Unbounded => log.entries.len(),
        };
        Ok(log.entries.range(start..end.max(start)).cloned().collect())
    }

    async fn read_vote(&mut self) -> Result<Option<VoteOf<Types>>> {
        Ok(self.0.read().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>> {
        let log = self.0.read();
        let last_log_id = log.entries.back().map(|entry| entry.log_id).or(log.purged);
        Ok(LogState { last_purged_log_id: log.purged, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> Result<()> {
        self.0.write().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> Result<()>
    where
        I: IntoIterator<Item = Entry>,
    {
        self.0.write().entries.extend(entries);
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> Result<()> {
        let mut log = self.0.write();
        let kept = last.map_or(0, |last| log.before(last.index + 1));
        log.entries.truncate(kept);
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> Result<()> {
        let mut log = self.0.write();
        let purged = log.before(last.index + 1);
        log.entries.drain(..purged);
        log.purged = Some(last);
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Machine {
    applied: SnapshotMetaOf<Types>,
    count: Arc<AtomicU64>,
    latest: Arc<Mutex<Option<Snapshot>>>,
}

/// A snapshot that becomes the latest once it is built.
pub struct Frozen {
    snapshot: Snapshot,
    latest: Arc<Mutex<Option<Snapshot>>>,
}

impl Machine {
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }
}

impl RaftSnapshotBuilder<Types> for Frozen {
    type SnapshotData = u64;

    async fn build_snapshot(&mut self) -> Result<Snapshot> {
        *self.latest.lock() = Some(self.snapshot.clone());
        Ok(self.snapshot.clone())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = u64;
    type SnapshotBuilder = Frozen;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> Result<()>
    where
        S: Stream<Item = Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.applied.last_log_id = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Blank => {}
                // The only writer, so it need not pay for an atomic addition.
                EntryPayload::Normal(_) => self.count.store(self.count() + 1, Relaxed),
                EntryPayload::Membership(members) => {
                    self.applied.last_membership =
                        StoredMembership::new(Some(entry.log_id), members);
                }
            }
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Frozen {
        let snapshot = Snapshot { meta: self.applied.clone(), snapshot: self.count() };
        Frozen { snapshot, latest: self.latest.clone() }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, count: u64) -> Result<()> {
        self.applied = meta.clone();
        self.count.store(count, Relaxed);
        *self.latest.lock() = Some(Snapshot { meta: meta.clone(), snapshot: count });
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot>> {
        Ok(self.latest.lock().clone())
    }
}
