//! The records of keys that end, kept in the same map as the keys.
//!
//! | After [`RESERVED`] | Value |
//! |---|---|
//! | `k`, a key | its [`Record`] |
//! | `d`, a deadline, a key | none |
//! | `s`, a session, a key | none |
//! | `n` | a time that no deadline comes before |
//!
//! A plain put reads nothing, so it leaves a key's records behind. They name the version that they
//! are for, and end without the key if that has changed.

use std::ops::Bound;

use bytes::{Buf, Bytes};
use raft_core::{BoxError, Index, LogTime, SessionId};
use raft_rocksdb::{ReadKeys, WriteKeys};
use serde::{Deserialize, Serialize};

/// The first release allowed any key, so these bytes are random: no stored key begins with them.
pub const RESERVED: [u8; 16] = *b"\xff\x9c\x41\xe7\x0b\xd2\x68\x35\xae\x17\xf3\x5c\x80\xc9\x26\x00";
/// The least key after all reserved ones.
pub const PAST_RESERVED: [u8; 16] = {
    let mut next = RESERVED;
    next[15] += 1;
    next
};

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub version: Index,
    pub deadline: Option<LogTime>,
    pub session: Option<SessionId>,
}

fn name(kind: u8, rest: &[u8]) -> Vec<u8> {
    [&RESERVED[..], &[kind], rest].concat()
}

fn numbered(kind: u8, number: u64, key: &[u8]) -> Vec<u8> {
    name(kind, &[&number.to_be_bytes(), key].concat())
}

fn split_numbered(name: Bytes) -> Result<(u64, Bytes), BoxError> {
    let mut key = name.slice(RESERVED.len() + 1..);
    Ok((key.try_get_u64()?, key))
}

impl Record {
    fn listings(&self, key: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let by_deadline = self.deadline.map(|it| numbered(b'd', it.as_millis(), key));
        by_deadline.into_iter().chain(self.session.map(|it| numbered(b's', it.get(), key)))
    }

    /// The key must have none.
    pub fn insert(&self, map: &mut impl WriteKeys, key: &[u8]) -> Result<(), BoxError> {
        map.put(&name(b'k', key), postcard::to_allocvec(self)?.into());
        self.listings(key).for_each(|listing| map.put(&listing, Bytes::new()));
        if let Some(deadline) = self.deadline
            && next_deadline(map)?.is_none_or(|next| deadline < next)
        {
            set_next_deadline(map, Some(deadline));
        }
        Ok(())
    }

    pub fn remove(map: &mut impl WriteKeys, key: &[u8]) -> Result<Option<Self>, BoxError> {
        let Some(bytes) = map.get(&name(b'k', key))? else { return Ok(None) };
        let record: Self = postcard::from_bytes(&bytes)?;
        map.delete(&name(b'k', key));
        record.listings(key).for_each(|listing| map.delete(&listing));
        Ok(Some(record))
    }
}

pub fn next_deadline(map: &impl ReadKeys) -> Result<Option<LogTime>, BoxError> {
    let millis = map.get(&name(b'n', &[]))?.map(|mut bytes| bytes.try_get_u64());
    Ok(millis.transpose()?.map(LogTime::from_millis))
}

pub fn set_next_deadline(map: &mut impl WriteKeys, next: Option<LogTime>) {
    match next {
        Some(next) => map.put(&name(b'n', &[]), next.as_millis().to_be_bytes().to_vec().into()),
        None => map.delete(&name(b'n', &[])),
    }
}

/// The keys with the earliest deadlines. It starts past those that were deleted lately, which an
/// LSM tree would have to step over.
pub fn earliest(map: &impl ReadKeys, count: usize) -> Result<Vec<(LogTime, Bytes)>, BoxError> {
    let start = numbered(b'd', next_deadline(map)?.unwrap_or_default().as_millis(), &[]);
    let listings = map.range(Bound::Included(&start), Bound::Excluded(&name(b'd' + 1, &[])));
    let split = |(millis, key)| (LogTime::from_millis(millis), key);
    listings.take(count).map(|listing| split_numbered(listing?.0).map(split)).collect()
}

pub fn keys_of(map: &impl ReadKeys, session: SessionId) -> Result<Vec<Bytes>, BoxError> {
    let listings = map.prefixed(&numbered(b's', session.get(), &[]));
    listings.map(|listing| Ok(split_numbered(listing?.0)?.1)).collect()
}
