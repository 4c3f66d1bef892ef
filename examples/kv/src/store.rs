//! What commands and queries mean, over any ordered map.

use std::io;
use std::ops::Bound;

use bytes::{Buf, Bytes};
use raft_core::{BoxError, Context, Index};
use raft_rocksdb::{Logic, ReadKeys, WriteKeys};

use crate::{Action, Answer, Command, Condition, Entry, Kv, Outcome, Query};

const MAX_PAGE_KEYS: usize = 10_000;
const MAX_PAGE_BYTES: usize = 4 << 20;
/// A range reads each key's value too, so this bounds the work of one page.
const MAX_PAGE_VALUE_BYTES: usize = 32 << 20;

/// The service's logic. Under each key it stores 8 bytes of version, then the value.
#[derive(Debug)]
pub struct Store;

impl Logic for Store {
    type Service = Kv;
    const FORMAT: &str = "raft-kv";

    fn apply(
        &self,
        map: &mut impl WriteKeys,
        context: Context,
        Command { key, condition, action }: Command,
    ) -> Result<Outcome, BoxError> {
        // A plain put or delete reads nothing, which is most of what makes an LSM tree fast.
        let blind = condition == Condition::default() && action != Action::Increment;
        let current = if blind { None } else { get(map, &key)? };
        let version = current.as_ref().map(|entry| entry.version);
        if !condition.holds(version) {
            return Ok(Outcome::ConditionFailed(version));
        }
        Ok(match action {
            Action::Put(value) => {
                put(map, &key, context.index(), &value);
                Outcome::Stored
            }
            Action::Delete => {
                map.delete(&key);
                Outcome::Deleted
            }
            Action::Increment => {
                let number = current.map_or(Some(0), |entry| parse_number(&entry.value));
                let Some(number) = number else { return Ok(Outcome::NotANumber) };
                let Some(number) = number.checked_add(1) else { return Ok(Outcome::Overflow) };
                put(map, &key, context.index(), number.to_string().as_bytes());
                Outcome::Incremented(number)
            }
        })
    }

    fn query(&self, map: &impl ReadKeys, query: &Query) -> Result<Answer, BoxError> {
        Ok(match query {
            Query::Get(key) => get(map, key)?.map_or(Answer::Missing, Answer::Found),
            Query::List { prefix, after, limit } => list(map, prefix, after, *limit)?,
        })
    }
}

fn put(map: &mut impl WriteKeys, key: &[u8], version: Index, value: &[u8]) {
    map.put(key, [&version.get().to_be_bytes(), value].concat().into());
}

fn get(map: &impl ReadKeys, key: &[u8]) -> io::Result<Option<Entry>> {
    let Some(mut value) = map.get(key)? else { return Ok(None) };
    Ok(Some(Entry { version: value.try_get_u64()?.into(), value }))
}

/// White space is allowed, because `echo 5 |` sends a newline.
fn parse_number(value: &[u8]) -> Option<i64> {
    str::from_utf8(value.trim_ascii()).ok()?.parse().ok()
}

fn list(map: &impl ReadKeys, prefix: &[u8], after: &[u8], limit: usize) -> io::Result<Answer> {
    let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
    let (mut keys, mut bytes, mut value_bytes) = (Vec::new(), 0, 0);
    for entry in map.range(start, Bound::Unbounded) {
        let (key, value) = entry?;
        if !key.starts_with(prefix) {
            break;
        }
        bytes += key.len();
        let full = bytes > MAX_PAGE_BYTES || value_bytes >= MAX_PAGE_VALUE_BYTES;
        if full || keys.len() >= limit.min(MAX_PAGE_KEYS) {
            return Ok(Answer::Keys { keys, more: true });
        }
        value_bytes += value.len();
        // The key may share a buffer with its value.
        keys.push(Bytes::copy_from_slice(&key));
    }
    Ok(Answer::Keys { keys, more: false })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::MAX_KEY_SIZE;

    #[test]
    fn a_page_ends_at_its_limits_however_much_is_asked_for() {
        for (key_size, fitting) in [(8, MAX_PAGE_KEYS), (MAX_KEY_SIZE, 1024)] {
            let key = |number| Bytes::from(format!("{number:0key_size$}"));
            let map: BTreeMap<_, _> = (0..=fitting).map(|n| (key(n), Bytes::new())).collect();
            let first = Answer::Keys { keys: (0..fitting).map(key).collect(), more: true };
            assert!(list(&map, b"", b"", usize::MAX).unwrap() == first);
            let second = Answer::Keys { keys: vec![key(fitting)], more: false };
            assert!(list(&map, b"", &key(fitting - 1), usize::MAX).unwrap() == second);
        }
    }

    #[test]
    fn a_page_of_large_values_ends_early_and_has_at_least_one_key() {
        let keys = ["a", "b", "c", "d", "e"].map(Bytes::from);
        for (value_size, fitting) in [(MAX_PAGE_VALUE_BYTES / 4, 4), (MAX_PAGE_VALUE_BYTES + 1, 1)]
        {
            let value = Bytes::from(vec![0; value_size]);
            let map = BTreeMap::from(keys.clone().map(|key| (key, value.clone())));
            let first = Answer::Keys { keys: keys[..fitting].to_vec(), more: true };
            assert!(list(&map, b"", b"", usize::MAX).unwrap() == first);
            let last = Answer::Keys { keys: keys[4..].to_vec(), more: false };
            assert!(list(&map, b"", b"d", usize::MAX).unwrap() == last);
        }
    }
}
