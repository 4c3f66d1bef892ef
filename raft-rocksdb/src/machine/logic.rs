//! What a service writes, and the ordered map that it writes it against.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::{io, iter};

use raft_core::{BoxError, Bytes, Context, LogTime, Service, SessionId};

/// A service's logic over an ordered map. The [crate's docs](crate) have an example.
///
/// All state belongs in the map; `self` is for constants. The methods must be deterministic: take
/// the time from [`Context`]. Pass a failed read on with `?`. A panic, or an error of a command,
/// stops the node, so reject a command in its response.
///
/// The methods take any map, so the same logic runs on a `BTreeMap<Bytes, Bytes>` or a map of your
/// own, in a unit test or inside an in-memory state machine.
///
/// A later release adds only methods with a default, here and to the maps' traits.
pub trait Logic: Send + Sync + 'static {
    /// The service's types. It may be `Self`.
    type Service: Service;

    /// Names this service's state, such as `"notes"`, in at most 200 bytes. A node refuses a
    /// storage, a snapshot or a cluster with another name, so **the name is for good**. To change
    /// the layout later, give keys a prefix or values a version.
    const FORMAT: &str;

    /// Applies a committed command. Reads see all earlier writes, this command's included.
    ///
    /// # Errors
    ///
    /// A read failed, or the state is not what this logic wrote. The node stops.
    fn apply(
        &self,
        keys: &mut impl WriteKeys,
        context: Context,
        command: <Self::Service as Service>::Command,
    ) -> Result<<Self::Service as Service>::Response, BoxError>;

    /// Answers a query from one consistent view, which holds whole commands only.
    ///
    /// It may be called twice. The first try runs on the async runtime, and its reads fail if they
    /// need the disk. That result is dropped, and the second try runs on a thread that may block.
    ///
    /// # Errors
    ///
    /// A read that the disk failed stops the node. Any other error fails this query alone.
    fn query(
        &self,
        keys: &impl ReadKeys,
        query: &<Self::Service as Service>::Query,
    ) -> Result<<Self::Service as Service>::Answer, BoxError>;

    /// Learns that a client session was closed or has expired.
    ///
    /// # Errors
    ///
    /// A read failed, or the state is not what this logic wrote. The node stops.
    fn end_session(
        &self,
        _keys: &mut impl WriteKeys,
        _context: Context,
        _session: SessionId,
    ) -> Result<(), BoxError> {
        Ok(())
    }

    /// The earliest time at which the state needs [`on_deadline`](Self::on_deadline). See
    /// [`StateMachine::next_deadline`](raft_core::StateMachine::next_deadline).
    ///
    /// It is asked after every batch. A range would walk over all the deadlines that were deleted
    /// lately, so keep the earliest under a key of its own.
    ///
    /// # Errors
    ///
    /// A read failed, or the state is not what this logic wrote. The node stops.
    fn next_deadline(&self, _keys: &impl ReadKeys) -> Result<Option<LogTime>, BoxError> {
        Ok(None)
    }

    /// Handles the deadlines that are due by [`Context::log_time`]. See
    /// [`StateMachine::on_deadline`](raft_core::StateMachine::on_deadline).
    ///
    /// # Errors
    ///
    /// A read failed, or the state is not what this logic wrote. The node stops.
    fn on_deadline(&self, _keys: &mut impl WriteKeys, _context: Context) -> Result<(), BoxError> {
        Ok(())
    }
}

/// Keys with their values, in rising byte order. Nothing follows an error.
pub type Entries<'a> = Box<dyn Iterator<Item = io::Result<(Bytes, Bytes)>> + 'a>;

/// Reads an ordered map of bytes.
pub trait ReadKeys {
    /// The value of `key`.
    ///
    /// # Errors
    ///
    /// The read failed, which says nothing about the key.
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// The entries from `start` to `end`, read as they are needed. There are none if `start` lies
    /// after `end`.
    fn range(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Entries<'_>;

    /// The entries whose keys start with `prefix`, read as they are needed.
    fn prefixed(&self, prefix: &[u8]) -> Entries<'_> {
        let end = prefix.iter().rposition(|byte| *byte < u8::MAX);
        let end = end.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        self.range(
            Bound::Included(prefix),
            end.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
        )
    }
}

/// Changes an ordered map of bytes.
pub trait WriteKeys: ReadKeys {
    /// Sets the value of `key`. `value` may share a large buffer, so a map that keeps it for long
    /// copies it.
    fn put(&mut self, key: &[u8], value: Bytes);

    /// Removes `key`, if it is there.
    fn delete(&mut self, key: &[u8]);
}

/// Whether the bounds leave no room for a key. `BTreeMap::range` panics on some of those.
pub(super) fn is_void(start: Bound<&[u8]>, end: Bound<&[u8]>) -> bool {
    use Bound::{Excluded, Included, Unbounded};
    match (start, end) {
        (Unbounded, _) | (_, Unbounded) => false,
        (Included(start), Included(end)) => start > end,
        (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start >= end,
    }
}

impl ReadKeys for BTreeMap<Bytes, Bytes> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn range(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Entries<'_> {
        if is_void(start, end) {
            return Box::new(iter::empty());
        }
        let entries = BTreeMap::range::<[u8], _>(self, (start, end));
        Box::new(entries.map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}

impl WriteKeys for BTreeMap<Bytes, Bytes> {
    fn put(&mut self, key: &[u8], value: Bytes) {
        self.insert(Bytes::copy_from_slice(key), Bytes::copy_from_slice(&value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_selects_exactly_the_keys_that_start_with_it() {
        let keys: [&[u8]; 8] =
            [b"", b"a", b"a\0", b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\xff"];
        let map = BTreeMap::from(keys.map(|key| (Bytes::from(key), Bytes::new())));
        for prefix in keys {
            let found: Vec<_> = map.prefixed(prefix).map(|entry| entry.unwrap().0).collect();
            assert_eq!(found, Vec::from_iter(keys.into_iter().filter(|it| it.starts_with(prefix))));
        }
    }
}
