//! What must reach the disk, and what has (§3.8).

use std::sync::Arc;
use std::time::Duration;

use super::{Protocol, Role, Time};
use crate::format::{Bookmark, Manifest};
use crate::{Index, LogWrite};

/// Past this, the followers' disks may be faster than the leader's, and can commit without it.
const LONGEST_GATHERING: Duration = Duration::from_millis(5);
/// How often a node that applies entries notes how far it has come.
const BOOKMARK_PERIOD: Duration = Duration::from_millis(500);

pub struct Disk {
    /// The term, vote, promise or database id changed since the last write began.
    vote_changed: bool,
    snapshot_changed: bool,
    /// The version in which the state was last written.
    version: u8,
    writing: Option<Writing>,
    /// The snapshot that a restart would find.
    snapshot: Option<Arc<Manifest>>,
    bookmark: Bookmark,
    bookmark_changed: bool,
    bookmark_due: Time,
}

struct Writing {
    since: Time,
    has_vote: bool,
    snapshot: Option<Arc<Manifest>>,
}

impl Disk {
    pub fn new(snapshot: Option<Arc<Manifest>>, version: u8, bookmark: Bookmark) -> Self {
        Self {
            vote_changed: false,
            snapshot_changed: false,
            version,
            writing: None,
            snapshot,
            bookmark,
            bookmark_changed: false,
            bookmark_due: Time::default() + BOOKMARK_PERIOD,
        }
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
        if self.now >= self.disk.bookmark_due && self.applied > self.disk.bookmark.applied.index {
            self.move_bookmark(self.applied, false);
        }
        let disk = &mut self.disk;
        let changed = disk.vote_changed || disk.snapshot_changed || disk.bookmark_changed;
        if disk.writing.is_some() || !(changed || self.log.has_unwritten()) {
            return None;
        }
        let mut write = self.log.begin_write();
        let has_vote = std::mem::take(&mut disk.vote_changed);
        let has_bookmark = std::mem::take(&mut disk.bookmark_changed);
        // The state is read first, so an older release refuses a moved-up storage by name.
        let version = self.log.membership().versions.stored;
        if has_vote || has_bookmark || self.state.base != self.log.base() || disk.version != version
        {
            (self.state.base, disk.version) = (self.log.base(), version);
            write.state = Some(disk.bookmark.seal_after(version, &self.state));
        }
        let has_snapshot = std::mem::take(&mut disk.snapshot_changed);
        let snapshot = if has_snapshot { self.snapshot.clone() } else { None };
        write.manifest = snapshot.as_deref().map(Manifest::seal);
        disk.writing = Some(Writing { since: self.now, has_vote, snapshot });
        Some(write)
    }

    fn move_bookmark(&mut self, index: Index, failed: bool) {
        let disk = &mut self.disk;
        let Some(applied) = self.log.id_at(index.max(disk.bookmark.applied.index)) else { return };
        // A replay that fails again is one job, so it reports less progress than the first time.
        let failed_after = disk.bookmark.failed_after.max(Some(index)).filter(|_| failed);
        let bookmark = Bookmark { applied, failed_after };
        disk.bookmark_changed |= disk.bookmark != bookmark;
        (disk.bookmark, disk.bookmark_due) = (bookmark, self.now + BOOKMARK_PERIOD);
    }

    /// What a node that stops writes after the write under way, to find its place again. If its
    /// state machine has not `failed`, queries may have seen any committed entry.
    pub fn last_write(&mut self, failed: bool) -> Option<LogWrite> {
        self.move_bookmark(if failed { self.applied } else { self.commit }, failed);
        self.disk.writing = None;
        self.disk.bookmark_changed.then(|| self.poll_write()).flatten()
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
