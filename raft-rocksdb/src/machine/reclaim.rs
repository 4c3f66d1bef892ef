//! Gives back the space of deleted values.
//!
//! A deletion only adds a small mark. RocksDB drops the value when later writes happen to cause a
//! compaction, so a state that is emptied and left alone would keep its size for ever.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rocksdb::{BottommostLevelCompaction, CompactOptions, DB, LiveFile};

use super::database::{Database, ENTRY_OVERHEAD};
use crate::folder;
use crate::options::WRITE_BUFFERS;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Between two looks, this many deletions are all measured. Of more, ever fewer are.
const MEASURED: u64 = 64;
const LEAST_WORTH_COMPACTING: u64 = 1 << 20;
/// A compaction is followed by a pause of this many times its length.
const PAUSE_FACTOR: u32 = 4;
/// A step of the compaction covers this many files of the last level, so that it can be given up.
const FILES_PER_STEP: usize = 8;

/// An estimate of the bytes that were deleted since the last compaction.
#[derive(Default)]
pub(super) struct Deleted {
    bytes: AtomicU64,
    since_last_look: AtomicU64,
}

impl Deleted {
    /// Counts the deletions that a snapshot's files hold, each as an entry of the mean size.
    pub fn in_files_of(db: &DB) -> Self {
        let mut files = db.live_files().unwrap_or_default();
        // RocksDB has counted the entries of only some files, the newest first.
        files.retain(|file| file.num_entries > 0);
        let sum = |of: fn(&LiveFile) -> u64| files.iter().map(of).sum::<u64>();
        let deletions = sum(|file| file.num_deletions);
        let values = sum(|file| file.num_entries).saturating_sub(deletions).max(1);
        let bytes = sum(|file| file.size as u64) / values * deletions.min(values);
        Self { bytes: bytes.into(), ..Self::default() }
    }

    /// Call it before `key` is deleted. Measuring costs a read, so a flood is only sampled.
    pub fn count(&self, db: &DB, key: &[u8]) {
        let odds = 1 + self.since_last_look.fetch_add(1, Relaxed) / MEASURED;
        if fastrand::u64(..odds) == 0 {
            let entry = key.len() + ENTRY_OVERHEAD;
            let value = db.get_pinned(key).ok().flatten().map_or(0, |value| entry + value.len());
            self.bytes.fetch_add(odds * (entry + value) as u64, Relaxed);
        }
    }
}

#[derive(Debug, PartialEq)]
enum Outcome {
    NotDue,
    NoRoom,
    Compacted,
}

/// Runs until the database is retired.
pub(super) fn watch(database: &Database) {
    let free_space = || folder::free_space(database.path()).unwrap_or(u64::MAX);
    let (mut pause, mut last) = (LOOK_INTERVAL, Outcome::NotDue);
    while !database.is_retired_within(pause) {
        let began = Instant::now();
        let outcome = look(database, free_space);
        if outcome == Outcome::NoRoom && last != outcome {
            tracing::warn!("deleted values stay on the disk until it has room to rewrite the rest");
        }
        (pause, last) = (LOOK_INTERVAL.max(began.elapsed() * PAUSE_FACTOR), outcome);
    }
}

fn look(database: &Database, free_space: impl Fn() -> u64) -> Outcome {
    let deleted = &database.deleted;
    deleted.since_last_look.store(0, Relaxed);
    let bytes = deleted.bytes.load(Relaxed);
    // A checkpoint that began before the deletions would keep their values alive.
    if bytes < LEAST_WORTH_COMPACTING || database.overwritten.lock().is_some() {
        return Outcome::NotDue;
    }
    // The levels above also hold overwritten values, so the last is the measure of the state.
    // Over half of it must go, because only then does the node replace its snapshot, whose
    // links keep the old files on the disk.
    let files = last_level(&database.db);
    if bytes < files.iter().map(|file| file.size as u64).sum::<u64>() / 5 * 3 {
        return Outcome::NotDue;
    }
    // Because of those links, all that is kept takes new space. A disk that fills stops the node.
    let kept = database.size().unwrap_or(0).saturating_sub(bytes);
    let reserve = (2 * WRITE_BUFFERS * database.workspace.write_buffer_size) as u64;
    let steps = step_ends(files);
    let (mut start, mut left, count) = (None, steps.len() as u64, steps.len() as u64);
    for end in steps.into_iter().take_while(|_| !database.is_retired_within(Duration::ZERO)) {
        // `kept` is too low if the deleted values compressed well. A step's input is a sure bound.
        let read = size_of_files_between(&database.db, start.as_deref(), end.as_deref());
        if free_space() < read.max(kept / count * left) + reserve {
            return Outcome::NoRoom;
        }
        compact(&database.db, start.as_deref(), end.as_deref());
        (start, left) = (end, left - 1);
    }
    deleted.bytes.fetch_sub(bytes, Relaxed);
    Outcome::Compacted
}

/// In key order. The files of level 0 overlap, so they are never the last level.
fn last_level(db: &DB) -> Vec<LiveFile> {
    let mut files = db.live_files().unwrap_or_default();
    let last = files.iter().map(|file| file.level).fold(1, i32::max);
    files.retain(|file| file.level == last);
    files.sort_by(|a, b| a.start_key.cmp(&b.start_key));
    files
}

fn step_ends(last_level: Vec<LiveFile>) -> Vec<Option<Vec<u8>>> {
    let ends = last_level.into_iter().step_by(FILES_PER_STEP).skip(1).map(|file| file.start_key);
    ends.chain([None]).collect()
}

fn size_of_files_between(db: &DB, start: Option<&[u8]>, end: Option<&[u8]>) -> u64 {
    let overlaps = |file: &&LiveFile| {
        file.end_key.as_deref() >= start && (end.is_none() || file.start_key.as_deref() <= end)
    };
    db.live_files().unwrap_or_default().iter().filter(overlaps).map(|file| file.size as u64).sum()
}

/// A failure is left to RocksDB, which treats it as that of any other compaction.
fn compact(db: &DB, start: Option<&[u8]>, end: Option<&[u8]>) {
    let mut options = CompactOptions::default();
    options.set_exclusive_manual_compaction(false);
    options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
    db.compact_range_opt(start, end, &options);
}

#[cfg(test)]
mod tests {
    use raft_core::BoxError;

    use super::super::WriteKeys;
    use super::super::batch::Batch;
    use super::super::database::Workspace;
    use super::*;
    use crate::RocksOptions;

    const MIB: u64 = 1 << 20;

    #[test]
    fn it_waits_for_room_for_what_a_step_rewrites() -> Result<(), BoxError> {
        let (folder, settings) =
            (tempfile::tempdir()?, RocksOptions::new().memory_budget(28 << 20));
        let database = Database::create(Workspace::claim(folder.path(), &settings)?.0)?;
        Batch::run(&database, |keys| {
            (0..20).for_each(|key| keys.put(&[key], vec![key; MIB as usize].into()));
            Ok(())
        })?;
        database.db.flush()?;
        Batch::run(&database, |keys| {
            (0..14).for_each(|key| keys.delete(&[key]));
            Ok(())
        })?;

        // The step reads 20 MiB, and the write buffers may need 12.
        assert_eq!(look(&database, || 31 * MIB), Outcome::NoRoom);
        assert!(database.size() > Some(20 * MIB));
        assert_eq!(look(&database, || 33 * MIB), Outcome::Compacted);
        assert!(database.size() < Some(7 * MIB));
        assert_eq!(look(&database, || 33 * MIB), Outcome::NotDue);
        Ok(())
    }
}
