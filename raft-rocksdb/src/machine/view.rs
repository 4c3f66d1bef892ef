//! Reading the database. A view remembers a failed read, so that logic which swallows the error
//! cannot turn it into a wrong answer or a diverged state.

use std::cell::{Cell, OnceCell};
use std::ops::Bound;
use std::{io, iter};

use raft_core::{BoxError, Bytes, Error, Result};
use rocksdb::{DB, ReadOptions, SnapshotWithThreadMode};

use super::database::Database;
use super::logic::{Entries, ReadKeys, is_void};
use crate::error::At;

/// A query that reads more than this is too long for a thread of the async runtime.
const MAX_CACHED_READS: u32 = 32;

/// Serves a few point reads from memory, and gives up on anything else.
pub(super) struct CachedView<'a> {
    database: &'a Database,
    sequence: u64,
    reads: Cell<u32>,
    gave_up: Cell<bool>,
}

impl<'a> CachedView<'a> {
    /// The result of `query`, unless it needs a [`DiskView`].
    pub fn attempt<T>(database: &'a Database, query: impl FnOnce(&Self) -> T) -> Option<T> {
        let sequence = database.db.latest_sequence_number();
        let view = Self { database, sequence, reads: Cell::new(0), gave_up: Cell::new(false) };
        let answer = query(&view);
        (!view.gave_up.get()).then_some(answer)
    }

    fn give_up(&self) -> io::Error {
        self.gave_up.set(true);
        io::ErrorKind::WouldBlock.into()
    }
}

impl ReadKeys for CachedView<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let Database { db, cache_only, .. } = self.database;
        let earlier_reads = self.reads.replace(self.reads.get().saturating_add(1));
        if earlier_reads >= MAX_CACHED_READS {
            return Err(self.give_up());
        }
        let value = db.get_pinned_opt(key, cache_only).map_err(|_| self.give_up())?;
        // A RocksDB snapshot would take the database's mutex. One read is consistent without it,
        // and so are several with no write between them.
        if earlier_reads > 0 && db.latest_sequence_number() != self.sequence {
            return Err(self.give_up());
        }
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn range(&self, _: Bound<&[u8]>, _: Bound<&[u8]>) -> Entries<'_> {
        Box::new(iter::once(Err(self.give_up())))
    }
}

/// Serves any read, and may block.
pub(super) struct DiskView<'a> {
    database: &'a Database,
    snapshot: Option<SnapshotWithThreadMode<'a, DB>>,
    failure: OnceCell<Error>,
}

impl<'a> DiskView<'a> {
    /// Follows the latest state, so it is consistent only for the thread that writes.
    pub fn latest(database: &'a Database) -> Self {
        Self { database, snapshot: None, failure: OnceCell::new() }
    }

    /// Runs `query` on the state as it is now.
    pub fn frozen<T>(
        database: &'a Database,
        query: impl FnOnce(&Self) -> Result<T, BoxError>,
    ) -> Result<T, BoxError> {
        let view = Self { snapshot: Some(database.db.snapshot()), ..Self::latest(database) };
        let answer = query(&view);
        view.check()?;
        answer
    }

    /// Fails if any read has.
    pub fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        if let Some(snapshot) = &self.snapshot {
            options.set_snapshot(snapshot);
        }
        options
    }

    fn remember<T>(&self, result: Result<T, rocksdb::Error>) -> io::Result<T> {
        let result = result.at(self.database.path());
        result.map_err(|error| io::Error::other(self.failure.get_or_init(|| error).clone()))
    }
}

impl ReadKeys for DiskView<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let value = self.remember(self.database.db.get_pinned_opt(key, &self.options()))?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn range(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Entries<'_> {
        if is_void(start, end) {
            return Box::new(iter::empty());
        }
        let successor = |key: &[u8]| [key, &[0]].concat();
        let mut options = self.options();
        match end {
            Bound::Included(key) => options.set_iterate_upper_bound(successor(key)),
            Bound::Excluded(key) => options.set_iterate_upper_bound(key),
            Bound::Unbounded => {}
        }
        let mut cursor = self.database.db.raw_iterator_opt(options);
        match start {
            Bound::Included(key) => cursor.seek(key),
            Bound::Excluded(key) => cursor.seek(successor(key)),
            Bound::Unbounded => cursor.seek_to_first(),
        }
        let mut cursor = Some(cursor);
        Box::new(iter::from_fn(move || {
            let open = cursor.as_mut()?;
            let Some((key, value)) = open.item() else {
                // An iterator that fails just ends.
                return self.remember(cursor.take()?.status()).err().map(Err);
            };
            let entry = (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
            open.next();
            Some(Ok(entry))
        }))
    }
}
