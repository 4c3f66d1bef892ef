//! What must reach the disk, and what has (§3.8).

use std::sync::Arc;
use std::time::Duration;

use super::{Protocol, Role, Time};
use crate::LogWrite;
use crate::format::{Manifest, seal_in};

/// Past this, the followers' disks may be faster than the leader's, and can commit without it.
const LONGEST_GATHERING: Duration = Duration::from_millis(5);

pub struct Disk {
    /// The term, vote, promise or database id changed since the last write began.
    vote_changed: bool,
    snapshot_changed: bool,
    /// The version in which the state was last written.
    version: u8,
    writing: Option<Writing>,
    /// The snapshot that a restart would find.
    snapshot: Option<Arc<Manifest>>,
}

struct Writing {
    since: Time,
    has_vote: bool,
    snapshot: Option<Arc<Manifest>>,
}

impl Disk {
    pub fn new(snapshot: Option<Arc<Manifest>>, version: u8) -> Self {
        Self { vote_changed: false, snapshot_changed: false, version, writing: None, snapshot }
    }

    pub fn save_vote(&mut self) {
        self.vote_changed = true;
    }

    pub fn save_snapshot(&mut self) {
        self.snapshot_changed = true;
    }

    pub fn vote_is_synced(&self) -> bool {
        !self.vote_changed && self.writing.as_ref().is_none_or(|writing| !writing.has_vote)
    }

    /// How long the write under way has taken.
    pub fn stall(&self, now: Time) -> Duration {
        self.writing.as_ref().map_or(Duration::ZERO, |writing| now.since(writing.since))
    }
}

impl Protocol {
    /// All that changed since the last write, unless that one is still under way. So one sync
    /// serves whatever arrived during the one before (§10.2.2).
    ///
    /// A snapshot is published in the same atomic write that purges the log behind it.
    pub fn poll_write(&mut self) -> Option<LogWrite> {
        let disk = &mut self.disk;
        let changed = disk.vote_changed || disk.snapshot_changed || self.log.has_unwritten();
        if disk.writing.is_some() || !changed {
            return None;
        }
        let mut write = self.log.begin_write();
        let has_vote = std::mem::take(&mut disk.vote_changed);
        // The state is read first, so an older release refuses a moved-up storage by name.
        let version = self.log.membership().versions.stored;
        if has_vote || self.state.base != self.log.base() || disk.version != version {
            (self.state.base, disk.version) = (self.log.base(), version);
            write.state = Some(seal_in(version, &self.state));
        }
        let has_snapshot = std::mem::take(&mut disk.snapshot_changed);
        let snapshot = if has_snapshot { self.snapshot.clone() } else { None };
        write.manifest = snapshot.as_deref().map(Manifest::seal);
        disk.writing = Some(Writing { since: self.now, has_vote, snapshot });
        Some(write)
    }

    /// The write from [`poll_write`](Self::poll_write) is durable. Returns how long it took.
    pub fn handle_written(&mut self) -> Duration {
        let took = self.disk.stall(self.now);
        if let Some(Writing { snapshot: Some(snapshot), .. }) = self.disk.writing.take() {
            self.disk.snapshot = Some(snapshot);
        }
        self.log.finish_write();
        self.evict_cache();
        self.count_votes();
        took
    }

    /// Until when new commands should gather, unless the write under way ends first. They could not
    /// be written sooner, and one large batch costs every node less than many small ones.
    pub fn gather_until(&self) -> Option<Time> {
        let Role::Leader(leader) = &self.role else { return None };
        let since = self.disk.writing.as_ref()?.since;
        Some(since.max(leader.appended_at) + LONGEST_GATHERING).filter(|until| self.now < *until)
    }

    pub fn durable_snapshot(&self) -> Option<&Arc<Manifest>> {
        self.disk.snapshot.as_ref()
    }
}
