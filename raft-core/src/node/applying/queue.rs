//! Hands committed entries to the applier, no faster than it takes them.

use std::sync::Arc;
use std::time::Duration;

use crate::Index;
use crate::format::{Batch, Checkpoint, LogId};
use crate::node::applying::Job;
use crate::node::runtime::Mailbox;
use crate::protocol::{Comparison, Lookup, Protocol, Time};
use crate::snapshot::Held;

/// How many bytes may wait for the applier, and how many are read back at a time.
pub const FEED_SIZE: usize = 2 << 20;

/// While nobody waits for them, entries are handed over this often, or once this many have
/// gathered. One large run costs the state machine less than many small ones.
const PACE: Duration = Duration::from_millis(10);
pub const PACED_ENTRIES: u64 = 1024;

pub struct ApplyQueue {
    jobs: Arc<Mailbox<Job>>,
    /// The last entry handed over.
    pub cursor: Index,
    /// A reader waits for this entry.
    wanted: Index,
    paused_until: Time,
    in_flight: usize,
    fetching: bool,
    restoring: bool,
    /// A checkpoint waits for the disk to reach `cursor`, which must not run away meanwhile.
    pub waits_for_disk: bool,
    /// The state is to be frozen for a digest at this entry.
    digest: Option<(Index, Comparison)>,
    pub size_since_snapshot: u64,
}

impl ApplyQueue {
    pub fn new(jobs: Arc<Mailbox<Job>>, cursor: Index) -> Self {
        Self {
            jobs,
            cursor,
            wanted: cursor,
            paused_until: Time::default(),
            in_flight: 0,
            fetching: false,
            restoring: false,
            waits_for_disk: false,
            digest: None,
            size_since_snapshot: 0,
        }
    }

    /// Entries up to `index` are handed over as soon as they are committed.
    pub fn hurry(&mut self, index: Index) {
        self.wanted = self.wanted.max(index);
    }

    /// When the committed entries that are held back for the pace are due.
    pub fn held_until(&self, commit: Index, now: Time) -> Option<Time> {
        let gathered = commit.get().saturating_sub(self.cursor.get());
        let may_wait = (1..PACED_ENTRIES).contains(&gathered) && self.wanted <= self.cursor;
        (may_wait && now < self.paused_until).then_some(self.paused_until)
    }

    /// Returns a range to read back, if the next entries are no longer in memory.
    pub fn feed(
        &mut self,
        protocol: &Protocol,
        now: Time,
        awaited: impl Fn(LogId) -> bool,
    ) -> Option<(Index, Index)> {
        if self.held_until(protocol.commit(), now).is_some() {
            return None;
        }
        while self.cursor < protocol.commit()
            && self.in_flight < FEED_SIZE
            && !self.fetching
            && !self.restoring
            && !self.waits_for_disk
        {
            match protocol.log().lookup(self.cursor.next(), protocol.commit(), FEED_SIZE) {
                Lookup::Cached(batches) if !batches.is_empty() => {
                    self.hand_over(batches, &awaited);
                    if self.cursor == protocol.commit() && self.in_flight < FEED_SIZE / 2 {
                        self.paused_until = now + PACE;
                    }
                }
                Lookup::Stored { through } => {
                    rare!(ReadBackForApply);
                    self.fetching = true;
                    return Some((self.cursor.next(), through));
                }
                Lookup::Cached(_) | Lookup::Purged => break,
            }
        }
        None
    }

    pub fn handle_fetched(&mut self, batches: Vec<Batch>, awaited: impl Fn(LogId) -> bool) {
        self.fetching = false;
        if batches.first().is_some_and(|batch| batch.first() == self.cursor.next())
            && !self.restoring
        {
            self.hand_over(batches, &awaited);
        }
    }

    /// Has the state frozen when it is at `index`. Returns `false` if it is past that.
    pub fn digest_at(&mut self, index: Index, comparison: Comparison) -> bool {
        self.digest = (self.cursor < index).then_some((index, comparison));
        if self.cursor == index {
            self.jobs.send(Job::Digest(comparison));
        }
        self.cursor <= index
    }

    fn hand_over(&mut self, mut batches: Vec<Batch>, awaited: &impl Fn(LogId) -> bool) {
        if let Some((index, comparison)) = self.digest
            && let Some(position) = batches.iter().position(|batch| batch.last() == index)
        {
            let later = batches.split_off(position + 1);
            self.send_batches(batches, awaited);
            self.digest_at(index, comparison);
            batches = later;
        }
        if !batches.is_empty() {
            self.send_batches(batches, awaited);
        }
    }

    fn send_batches(&mut self, batches: Vec<Batch>, awaited: impl Fn(LogId) -> bool) {
        let mark = |batch: Batch| {
            self.cursor = batch.last();
            self.in_flight += batch.size();
            self.size_since_snapshot += batch.size() as u64;
            let is_awaited = awaited(batch.id());
            (batch, is_awaited)
        };
        let job = Job::Apply(batches.into_iter().map(mark).collect());
        self.jobs.send(job);
    }

    pub fn handle_applied(&mut self, size: usize) {
        self.in_flight -= size;
    }

    /// Freezes the state as it will be at `cursor`.
    pub fn snapshot(&mut self) {
        self.jobs.send(Job::Snapshot);
    }

    pub fn checkpoint(&mut self, checkpoint: Checkpoint) {
        self.jobs.send(Job::Checkpoint(checkpoint));
    }

    /// Hands nothing over until a [`restore`](Self::restore) has ended.
    pub fn expect_restore(&mut self) {
        self.restoring = true;
    }

    /// The snapshot must be ahead of `cursor`, so that the applied index never falls.
    pub fn restore(&mut self, held: Held) {
        (self.cursor, self.restoring, self.size_since_snapshot) =
            (held.manifest.last.index, true, 0);
        self.jobs.send(Job::Restore(held));
        if let Some((index, comparison)) = self.digest {
            self.digest_at(index, comparison);
        }
    }

    pub fn is_restoring(&self) -> bool {
        self.restoring
    }

    pub fn handle_restored(&mut self) {
        self.restoring = false;
    }
}
