//! The log's database.
//!
//! The default column family maps group and index, both big-endian, to a record. `meta` maps group
//! and a name to the state, the manifest and the purge mark. Kept apart, the records' files never
//! overlap.
//!
//! A purge writes no tombstone, which would overlap every file and have them all rewritten. It
//! moves the mark that reads start after, and the files before the mark are then deleted whole.

use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, RwLock};
use raft_core::{Bytes, Index, LogWrite, Record, Result, Stored};
use rocksdb::{
    AsColumnFamilyRef, DB, DEFAULT_COLUMN_FAMILY_NAME, Options, ReadOptions, WaitForCompactOptions,
    WriteBatch, WriteOptions,
};

use super::presence::Presence;
use super::{integrity, journal};
use crate::error::{At, damaged};
use crate::folder;

const GROUP: u32 = 0;
const META: &str = "meta";
const STATE: &str = "state";
const MANIFEST: &str = "manifest";
const PURGED: &str = "purged";
/// Never has a value.
const NOTHING: &str = "nothing";
/// Sorts after every record of the group.
const GROUP_END: [u8; 4] = (GROUP + 1).to_be_bytes();

fn record_key(index: Index) -> [u8; 12] {
    let mut key = [0; 12];
    key[..4].copy_from_slice(&GROUP.to_be_bytes());
    key[4..].copy_from_slice(&index.get().to_be_bytes());
    key
}

/// Sorts after the record at `index` and before the next.
fn key_after(index: Index) -> Vec<u8> {
    [&record_key(index)[..], &[0]].concat()
}

fn meta_key(name: &str) -> Vec<u8> {
    [&GROUP.to_be_bytes(), name.as_bytes()].concat()
}

fn open_database(path: &Path, options: &Options) -> Result<DB> {
    let families = [DEFAULT_COLUMN_FAMILY_NAME, META].map(|name| (name, options.clone()));
    DB::open_cf_with_opts(options, path, families).at(path)
}

pub(super) struct Log {
    db: DB,
    path: PathBuf,
    presence: Presence,
    synced: WriteOptions,
    /// Records up to here are purged. Whoever holds it sees a database that agrees with it.
    purged: RwLock<Index>,
    /// The mark that space was last given back for.
    reclaimed: Mutex<Index>,
}

impl Log {
    /// Builds the database under another name, so that one at `path` is always complete.
    pub fn create(path: &Path, options: &Options) -> Result<()> {
        let draft = path.with_extension("new");
        folder::remove(&draft)?;
        let mut options = options.clone();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        drop(open_database(&draft, &options)?);
        folder::sync(&draft)?;
        fs::rename(&draft, path).at(path)
    }

    pub fn open(path: PathBuf, options: &Options) -> Result<Self> {
        integrity::check_and_trim(&path)?;
        let db = open_database(&path, options)?;
        let mut synced = WriteOptions::new();
        synced.set_sync(true);
        let (presence, (purged, reclaimed)) = (Presence::of(&path)?, Default::default());
        let log = Self { db, path, presence, synced, purged, reclaimed };
        if let Some(mark) = log.get_meta(PURGED)? {
            *log.purged.write() = log.decode_index(&mark)?;
        }
        Ok(log)
    }

    pub fn load(&self) -> Result<Stored> {
        Ok(Stored::new(self.get_meta(STATE)?, self.get_meta(MANIFEST)?))
    }

    /// Only one thread may call this.
    pub fn write(&self, write: &LogWrite) -> Result<()> {
        let size: usize = write.records.iter().map(|record| record.data.len() + 32).sum();
        let mut batch = WriteBatch::with_capacity_bytes(size + 256);
        if let Some(index) = write.truncate_after {
            batch.delete_range(&key_after(index)[..], &GROUP_END[..]);
        }
        let old_mark = *self.purged.read();
        let mut mark = old_mark.max(write.purge_through.unwrap_or_default());
        if write.records.first().is_some_and(|first| first.index <= mark) {
            // The log starts again before the mark, so what the mark hid must really go.
            batch.delete_range(&GROUP.to_be_bytes()[..], &key_after(mark)[..]);
            mark = Index::default();
        }
        for record in &write.records {
            batch.put(record_key(record.index), &record.data);
        }
        for (name, value) in [(STATE, &write.state), (MANIFEST, &write.manifest)] {
            if let Some(value) = value {
                batch.put_cf(&self.family(META), meta_key(name), value);
            }
        }
        if mark == old_mark {
            return self.commit(batch);
        }
        batch.put_cf(&self.family(META), meta_key(PURGED), mark.get().to_be_bytes());
        let mut purged = self.purged.write();
        self.commit(batch)?;
        *purged = mark;
        Ok(())
    }

    pub fn read(&self, from: Index, max_bytes: usize) -> Result<Vec<Record>> {
        // An iterator is a consistent view, so the lock is needed only while it is made.
        let mut cursor = {
            let purged = self.purged.read();
            let mut options = ReadOptions::default();
            options.set_iterate_lower_bound(key_after(*purged).max(record_key(from).to_vec()));
            options.set_iterate_upper_bound(GROUP_END);
            self.db.raw_iterator_opt(options)
        };
        cursor.seek_to_first();
        let (mut records, mut size) = (Vec::new(), 0);
        while let Some((key, data)) = cursor.item() {
            size += data.len();
            if size > max_bytes && !records.is_empty() {
                break;
            }
            let index = self.decode_index(key.get(4..).unwrap_or_default())?;
            records.push(Record::new(index, Bytes::copy_from_slice(data)));
            cursor.next();
        }
        // An iterator that fails just ends.
        cursor.status().at(&self.path)?;
        Ok(records)
    }

    /// Deletes the files that hold purged records only.
    pub fn reclaim_space(&self) -> Result<()> {
        let mut reclaimed = self.reclaimed.lock();
        let mark = *self.purged.read();
        if mark == *reclaimed {
            return Ok(());
        }
        // Only files that have left level 0 can be deleted. Any that are late go with the next
        // purge, and the next write reports a failed compaction.
        self.flush()?;
        let mut wait = WaitForCompactOptions::default();
        wait.set_timeout(5_000_000);
        let _ = self.db.wait_for_compact(&wait);

        let purged = self.purged.read();
        let (first, last) = (GROUP.to_be_bytes(), key_after(*purged));
        self.db.delete_file_in_range(&first[..], &last[..]).at(&self.path)?;
        *reclaimed = mark;
        Ok(())
    }

    /// Moves everything out of the WAL, which is the one file that can be cut short unnoticed.
    pub fn seal(&self) -> Result<()> {
        self.check_files()?;
        self.flush()?;
        // The flush starts a compaction, whose record in the MANIFEST must not come after the seal.
        self.db.cancel_all_background_work(true);
        integrity::seal(&self.path)
    }

    /// Fails if the database was deleted. Call it only from the thread that writes.
    ///
    /// If just a WAL was, memory has the only copy of its writes, and stopping would lose them. A
    /// flush saves them, and begins a new WAL if the old one is not empty.
    pub fn check_files(&self) -> Result<()> {
        if self.presence.has_wals(&self.db)? {
            return Ok(());
        }
        let mut filler = WriteBatch::default();
        filler.delete_cf(&self.family(META), meta_key(NOTHING));
        let saved =
            integrity::rescue(&self.path, || self.write_synced(filler).and_then(|()| self.flush()));
        self.presence.has_wals(&self.db).and(saved)?;
        tracing::error!(
            folder = ?self.path,
            "a *.log file was deleted; its writes are saved, but a crash before now would have \
             lost them. These files are data, so keep clean-up scripts away from them"
        );
        Ok(())
    }

    fn commit(&self, batch: WriteBatch) -> Result<()> {
        let written = self.write_synced(batch);
        // Afterwards, or a deletion in between would let the write be acknowledged.
        if self.presence.has_changed()? {
            self.check_files()?;
        }
        written
    }

    fn write_synced(&self, mut batch: WriteBatch) -> Result<()> {
        batch.put_log_data(journal::trailer(batch.size_in_bytes()));
        self.db.write_opt(batch, &self.synced).at(&self.path)
    }

    fn flush(&self) -> Result<()> {
        self.db.flush().at(&self.path)?;
        self.db.flush_cf(&self.family(META)).at(&self.path)
    }

    fn family(&self, name: &str) -> impl AsColumnFamilyRef {
        self.db.cf_handle(name).expect("the database was opened with this column family")
    }

    fn get_meta(&self, name: &str) -> Result<Option<Bytes>> {
        Ok(self.db.get_cf(&self.family(META), meta_key(name)).at(&self.path)?.map(Bytes::from))
    }

    fn decode_index(&self, bytes: &[u8]) -> Result<Index> {
        let bytes = bytes.try_into().map_err(|_| damaged(&self.path, "an index is malformed"))?;
        Ok(Index::new(u64::from_be_bytes(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use raft_core::{BoxError, ErrorKind};

    use super::*;
    use crate::RocksOptions;
    use crate::error::if_present;

    /// Dropping a log seals nothing, so it is like a crash.
    fn open(path: &Path) -> Result<Log> {
        Log::open(path.to_owned(), &RocksOptions::new().for_log()?)
    }

    fn with_a_vote_and_a_record(path: &Path) -> Result<Log> {
        Log::create(path, &RocksOptions::new().for_log()?)?;
        let (log, mut write) = (open(path)?, LogWrite::default());
        write.state = Some("vote".into());
        log.write(&write)?;
        append(&log, 1)?;
        Ok(log)
    }

    fn append(log: &Log, index: u64) -> Result<()> {
        let mut write = LogWrite::default();
        write.records.push(Record::new(Index::new(index), "record".into()));
        log.write(&write)?;
        log.check_files()
    }

    fn newest(path: &Path, pattern: &str) -> Result<PathBuf, BoxError> {
        let names = folder::names_in(path)?.into_iter();
        let name = names.filter(|name| name.to_string_lossy().contains(pattern)).max();
        Ok(path.join(name.ok_or("no such file")?))
    }

    #[test]
    fn a_crash_while_a_deleted_wal_is_saved_is_refused() -> Result<(), BoxError> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("log");
        let log = with_a_vote_and_a_record(&path)?;
        let (wal, manifest) = (newest(&path, ".log")?, newest(&path, "MANIFEST")?);
        let recorded = fs::read(&manifest)?;
        fs::remove_file(&wal)?;

        // The flush begins a new WAL, but makes no table and records nothing.
        let tables = || (0..100).map(|number| path.join(format!("{number:06}.sst")));
        tables().try_for_each(fs::create_dir)?;
        log.check_files().unwrap_err();
        drop(log);
        tables().try_for_each(fs::remove_dir)?;
        fs::write(manifest, recorded)?;
        assert!(newest(&path, ".log")? > wal);

        for _ in 0..2 {
            assert_eq!(open(&path).err().map(|error| error.kind()), Some(ErrorKind::Corrupt));
        }
        Ok(())
    }

    #[test]
    fn an_older_wal_is_saved_only_if_it_is_still_needed() -> Result<(), BoxError> {
        for needed in [true, false] {
            let folder = tempfile::tempdir()?;
            let path = folder.path().join("log");
            let log = with_a_vote_and_a_record(&path)?;
            let older = newest(&path, ".log")?;
            log.db.flush()?;
            if !needed {
                log.db.flush_cf(&log.family(META))?;
            }
            append(&log, 2)?;
            let newer = newest(&path, ".log")?;
            if_present(fs::remove_file(older))?;
            log.check_files()?;
            let current = newest(&path, ".log")?;
            assert_eq!(current != newer, needed, "a rescue begins a new WAL");
            append(&log, 3)?;
            assert_eq!(newest(&path, ".log")?, current, "one rescue is enough");

            drop(log);
            let log = open(&path)?;
            assert_eq!(log.load()?.state, Some("vote".into()));
            assert_eq!(log.read(Index::new(1), usize::MAX)?.len(), 3);
        }
        Ok(())
    }
}
