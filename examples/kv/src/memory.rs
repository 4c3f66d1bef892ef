//! The same logic on a map in memory.

use std::io;
use std::ops::Bound;

use bytes::Bytes;
use raft_core::{Context, LogTime, SessionId};
use raft_memstore::State;
use raft_rocksdb::{Entries, Logic, ReadKeys, WriteKeys};
use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use crate::{Answer, Command, Kv, Outcome, Query, Store};

const INFALLIBLE: &str = "reading memory does not fail";

/// The whole state in a copy-on-write map, so that a snapshot freezes it at no cost.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MemoryStore(RedBlackTreeMapSync<Bytes, Bytes>);

impl State for MemoryStore {
    type Service = Kv;
    const FORMAT: &str = Store::FORMAT;

    fn apply(&mut self, context: Context, command: Command) -> Outcome {
        Store.apply(self, context, command).expect(INFALLIBLE)
    }

    fn query(&self, query: Query) -> Answer {
        Store.query(self, &query).expect(INFALLIBLE)
    }

    fn end_session(&mut self, context: Context, session: SessionId) {
        Store.end_session(self, context, session).expect(INFALLIBLE);
    }

    fn next_deadline(&self) -> Option<LogTime> {
        Store.next_deadline(self).expect(INFALLIBLE)
    }

    fn on_deadline(&mut self, context: Context) {
        Store.on_deadline(self, context).expect(INFALLIBLE);
    }
}

impl ReadKeys for MemoryStore {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0.get(key).cloned())
    }

    fn range(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Entries<'_> {
        let [start, end] = [start, end].map(|bound| bound.map(Bytes::copy_from_slice));
        // The map panics on an end that lies before the start, so it is given only the start.
        let entries = self.0.range((start, Bound::Unbounded));
        let entries = entries.take_while(move |(key, _)| match &end {
            Bound::Included(end) => *key <= end,
            Bound::Excluded(end) => *key < end,
            Bound::Unbounded => true,
        });
        Box::new(entries.map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}

impl WriteKeys for MemoryStore {
    /// [`Store`] gives each value a buffer of its own, so there is no need to copy it.
    fn put(&mut self, key: &[u8], value: Bytes) {
        self.0.insert_mut(Bytes::copy_from_slice(key), value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.0.remove_mut(key);
    }
}
