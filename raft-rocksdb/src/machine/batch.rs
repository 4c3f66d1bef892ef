//! The writes of one batch of commands, laid over the database until they are all done.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::{io, iter};

use raft_core::{BoxError, Bytes};
use rocksdb::WriteBatch;

use super::database::Database;
use super::logic::{Entries, ReadKeys, WriteKeys, is_void};
use super::view::DiskView;

pub(super) struct Batch<'a> {
    stored: DiskView<'a>,
    /// `None` is a deletion.
    changes: BTreeMap<Vec<u8>, Option<Bytes>>,
}

impl<'a> Batch<'a> {
    /// Makes all the writes of `commands` visible at once, or none if it fails.
    pub fn run<T>(
        database: &'a Database,
        commands: impl FnOnce(&mut Self) -> Result<T, BoxError>,
    ) -> Result<T, BoxError> {
        let mut batch = Self { stored: DiskView::latest(database), changes: BTreeMap::new() };
        let responses = commands(&mut batch);
        batch.stored.check()?;
        let responses = responses?;
        if !batch.changes.is_empty() {
            // Before the write, which the checkpoint may then pick up at any moment.
            if let Some(overwritten) = &mut *database.overwritten.lock() {
                overwritten.extend(batch.changes.keys().cloned());
            }
            for (key, _) in batch.changes.iter().filter(|(_, value)| value.is_none()) {
                database.deleted.count(&database.db, key);
            }
            database.write(batch.encode())?;
        }
        Ok(responses)
    }

    fn encode(&self) -> WriteBatch {
        let sizes = self.changes.iter().map(|(key, value)| {
            key.len() + value.as_ref().map_or(0, Bytes::len) + 16 // for the tag and lengths
        });
        let mut writes = WriteBatch::with_capacity_bytes(sizes.sum::<usize>() + 16);
        for (key, value) in &self.changes {
            match value {
                Some(value) => writes.put(key, value),
                None => writes.delete(key),
            }
        }
        writes
    }
}

impl ReadKeys for Batch<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        match self.changes.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.stored.get(key),
        }
    }

    fn range(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Entries<'_> {
        if is_void(start, end) {
            return Box::new(iter::empty());
        }
        let mut stored = self.stored.range(start, end).peekable();
        let mut changes = self.changes.range::<[u8], _>((start, end)).peekable();
        let mut failed = false;
        Box::new(iter::from_fn(move || {
            while !failed {
                let order = match (stored.peek(), changes.peek()) {
                    (Some(Ok((old, _))), Some((new, _))) => old[..].cmp(new),
                    (Some(_), _) => Ordering::Less,
                    (None, _) => Ordering::Greater,
                };
                match order {
                    Ordering::Less => {
                        return stored.next().inspect(|entry| failed = entry.is_err());
                    }
                    Ordering::Equal => drop(stored.next()),
                    Ordering::Greater => {}
                }
                if let (key, Some(value)) = changes.next()? {
                    return Some(Ok((Bytes::copy_from_slice(key), value.clone())));
                }
            }
            None
        }))
    }
}

impl WriteKeys for Batch<'_> {
    fn put(&mut self, key: &[u8], value: Bytes) {
        self.changes.insert(key.to_vec(), Some(value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.changes.insert(key.to_vec(), None);
    }
}
