//! The log's shape in memory, its tail, and what of it the disk has.

use std::collections::VecDeque;

use crate::format::{Batch, Body, LogId, Logged};
use crate::{Index, LogWrite, Term};

/// Where a run of entries is.
pub enum Lookup {
    /// In memory. Empty if the log ends before it.
    Cached(Vec<Batch>),
    /// Only on disk, where it will not change up to `through`.
    Stored { through: Index },
    /// Only in the snapshot.
    Purged,
}

pub struct Log {
    /// The last entry purged.
    base: LogId,
    last: LogId,
    /// The first entry of each term after `base`.
    terms: Vec<LogId>,
    /// The snapshot's membership, then those after it. Never empty.
    memberships: Vec<Logged>,
    cache: VecDeque<Batch>,
    cache_size: usize,

    /// Batch boundaries about `mark_spacing` apart, each with `size` as it was there.
    marks: VecDeque<(Index, u64)>,
    mark_spacing: u64,
    /// The bytes appended since the node started, less those truncated.
    size: u64,

    /// The disk has this log up to here.
    synced: Index,
    /// What `synced` becomes when the write under way completes.
    writing: Option<Index>,
    /// Entries up to here were given to the storage.
    handed: Index,
    truncate_after: Option<Index>,
    purge_through: Option<Index>,
}

impl Log {
    pub fn new(base: LogId, membership: Logged, mark_spacing: u64) -> Self {
        Self {
            base,
            last: base,
            terms: Vec::new(),
            memberships: vec![membership],
            cache: VecDeque::new(),
            cache_size: 0,
            marks: [(base.index, 0)].into(),
            mark_spacing,
            size: 0,
            synced: base.index,
            writing: None,
            handed: base.index,
            truncate_after: None,
            purge_through: None,
        }
    }

    pub fn base(&self) -> LogId {
        self.base
    }

    pub fn last(&self) -> LogId {
        self.last
    }

    pub fn synced(&self) -> Index {
        self.synced
    }

    pub fn cache_size(&self) -> usize {
        self.cache_size
    }

    /// `None` if the entry is purged or yet to come.
    pub fn term_at(&self, index: Index) -> Option<Term> {
        if index < self.base.index || index > self.last.index {
            return None;
        }
        let after = self.terms.partition_point(|start| start.index <= index);
        Some(after.checked_sub(1).map_or(self.base.term, |run| self.terms[run].term))
    }

    pub fn id_at(&self, index: Index) -> Option<LogId> {
        self.term_at(index).map(|term| LogId { term, index })
    }

    pub fn contains(&self, id: LogId) -> bool {
        self.term_at(id.index) == Some(id.term)
    }

    /// The last entry that could equal the one at its place in a log that has `theirs`: one no
    /// later in index or term. It skips whole terms at a time (§3.5). `None` if it is purged.
    pub fn last_possible_match(&self, theirs: LogId) -> Option<LogId> {
        let later_term = self.terms.iter().find(|start| start.term > theirs.term);
        let end = later_term.map_or(self.last.index, |start| start.index.previous());
        self.id_at(end.min(theirs.index)).filter(|id| id.term <= theirs.term)
    }

    /// The membership in force: the latest, committed or not (§4.1).
    pub fn membership(&self) -> &Logged {
        &self.memberships[self.memberships.len() - 1]
    }

    pub fn membership_at(&self, index: Index) -> &Logged {
        let earlier = self.memberships.iter().rev().find(|logged| logged.index <= index);
        earlier.unwrap_or(&self.memberships[0])
    }

    /// The batches from `from` through `through`, cut at `max_size` but never to nothing.
    pub fn lookup(&self, from: Index, through: Index, max_size: usize) -> Lookup {
        let cached_from = self.cache.front().map_or(self.last.index.next(), Batch::first);
        if from <= self.base.index {
            return Lookup::Purged;
        }
        if from < cached_from {
            return Lookup::Stored { through: through.min(cached_from.previous()) };
        }
        let (mut batches, mut size) = (Vec::new(), 0);
        for batch in self.cached_after(from.previous()) {
            size += batch.size();
            if batch.last() > through || (size > max_size && !batches.is_empty()) {
                break;
            }
            batches.push(batch.clone());
        }
        Lookup::Cached(batches)
    }

    pub fn cached_after(&self, index: Index) -> impl Iterator<Item = &Batch> {
        // What is asked for is nearly always among the newest, which are in the CPU's cache.
        let mut newest = self.cache.iter().rev().take(16);
        let start = match newest.position(|batch| batch.last() <= index) {
            Some(later) => self.cache.len() - later,
            None => self.cache.partition_point(|batch| batch.last() <= index),
        };
        self.cache.range(start..)
    }

    pub fn append(&mut self, batch: Batch) {
        debug_assert!(batch.follows(self.last));
        if self.terms.last().is_none_or(|start| start.term != batch.term()) {
            self.terms.push(LogId { term: batch.term(), index: batch.first() });
        }
        if let Body::Membership(value) = batch.body()
            && batch.last() > self.membership().index
        {
            self.memberships.push(Logged { index: batch.last(), value: value.clone() });
        }
        self.last = batch.id();
        self.size += batch.size() as u64;
        if self.marks.back().is_none_or(|(_, size)| self.size - size >= self.mark_spacing) {
            self.marks.push_back((batch.last(), self.size));
        }
        self.cache_size += batch.size();
        self.cache.push_back(batch);
    }

    /// Adds a batch that was read from storage at start-up.
    pub fn load(&mut self, batch: Batch, cache_limit: usize) {
        (self.synced, self.handed) = (batch.last(), batch.last());
        self.append(batch);
        self.evict(cache_limit, self.synced);
    }

    pub fn truncate_after(&mut self, index: Index) {
        let Some(last) = self.id_at(index).filter(|last| *last != self.last) else { return };
        rare!(Truncation);
        self.last = last;
        self.terms.retain(|start| start.index <= index);
        let kept = self.memberships.partition_point(|logged| logged.index <= index);
        self.memberships.truncate(kept.max(1));
        while let Some(batch) = self.cache.pop_back_if(|batch| batch.last() > index) {
            self.cache_size -= batch.size();
        }
        while let Some((_, size)) = self.marks.pop_back_if(|(at, _)| *at > index) {
            self.size = self.marks.back().map_or(size, |(_, size)| *size);
        }
        if index < self.handed {
            self.handed = index;
            self.truncate_after = Some(self.truncate_after.map_or(index, |at| at.min(index)));
        }
        self.distrust_disk_after(index);
    }

    /// Replaces the whole log with a snapshot. Only the entries up to `commit` are known to be
    /// among those that it covers.
    pub fn reset(&mut self, last: LogId, membership: Logged, commit: Index) {
        self.distrust_disk_after(commit);
        *self = Self {
            synced: self.synced,
            writing: self.writing,
            truncate_after: Some(Index::default()),
            ..Self::new(last, membership, self.mark_spacing)
        };
    }

    /// The write under way may hold the entries that just went, so it counts only for the rest.
    fn distrust_disk_after(&mut self, index: Index) {
        self.synced = self.synced.min(index);
        if let Some(writing) = self.writing.as_mut().filter(|writing| **writing > index) {
            rare!(StaleDiskCompletion);
            *writing = index;
        }
    }

    /// Drops the memberships that a snapshot at `index` has outdated.
    pub fn forget_memberships_before(&mut self, index: Index) {
        let in_force = self.membership_at(index).index;
        self.memberships.retain(|logged| logged.index >= in_force);
    }

    pub fn purge_through(&mut self, index: Index) {
        let Some(base) = self.id_at(index).filter(|_| index > self.base.index) else { return };
        rare!(LogPurged);
        let size = self.size_at(index);
        self.base = base;
        self.terms.retain(|start| start.index > index);
        self.marks.retain(|(at, _)| *at > index);
        self.marks.push_front((index, size));
        self.drop_cached_while(|_, batch| batch.last() <= index);
        self.handed = self.handed.max(index);
        self.purge_through = Some(index);
    }

    /// `size` at `index`, rounded up to a mark.
    fn size_at(&self, index: Index) -> u64 {
        let mark = self.marks.get(self.marks.partition_point(|(at, _)| *at < index));
        mark.map_or(self.size, |(_, size)| *size)
    }

    pub fn size_after(&self, index: Index) -> u64 {
        self.size - self.size_at(index)
    }

    /// The earliest known boundary with at most `margin` bytes between it and `index`.
    pub fn boundary_before(&self, index: Index, margin: u64) -> Index {
        let least = self.size_at(index).saturating_sub(margin);
        let mark = self.marks.get(self.marks.partition_point(|(_, size)| *size < least));
        mark.map_or(index, |(at, _)| index.min(*at))
    }

    /// Shrinks the cache to `limit`, dropping only what is synced and no later than `through`.
    pub fn evict(&mut self, limit: usize, through: Index) {
        let through = through.min(self.synced);
        self.drop_cached_while(|size, batch| size > limit && batch.last() <= through);
    }

    fn drop_cached_while(&mut self, goes: impl Fn(usize, &Batch) -> bool) {
        while let Some(batch) = self.cache.pop_front_if(|batch| goes(self.cache_size, batch)) {
            self.cache_size -= batch.size();
        }
    }

    pub fn has_unwritten(&self) -> bool {
        self.handed < self.last.index
            || self.truncate_after.is_some()
            || self.purge_through.is_some()
    }

    /// Everything that the disk lacks. One write is under way at a time.
    pub fn begin_write(&mut self) -> LogWrite {
        let records = self.cached_after(self.handed).map(Batch::record).collect();
        self.handed = self.last.index;
        self.writing = Some(self.last.index);
        LogWrite {
            truncate_after: self.truncate_after.take(),
            purge_through: self.purge_through.take(),
            records,
            ..LogWrite::default()
        }
    }

    pub fn finish_write(&mut self) {
        self.synced = self.writing.take().unwrap_or(self.synced);
    }
}

#[cfg(test)]
mod tests;
