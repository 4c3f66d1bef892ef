//! What commands and queries mean, over any ordered map.

use std::ops::Bound;
use std::{io, iter};

use bytes::{Buf, Bytes};
use raft_core::{BoxError, Context, Emits, LogTime, SessionId};
use raft_rocksdb::{Logic, ReadKeys, WriteKeys};

use crate::lifetimes::{self, PAST_RESERVED, RESERVED, Record};
use crate::{Action, Answer, Change, Command, Condition, Entry, Kv, Lifetime, Outcome, Query};

const MAX_PAGE_KEYS: usize = 10_000;
const MAX_PAGE_BYTES: usize = 4 << 20;
/// A range reads each key's value too, so this bounds the work of one page.
const MAX_PAGE_VALUE_BYTES: usize = 32 << 20;
/// How many keys end at one deadline entry. With the bound above, writes never wait long for them.
const MAX_EXPIRED_KEYS: usize = 1000;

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
        // A plain put reads nothing, which is most of what makes an LSM tree fast.
        let is_put = matches!(action, Action::Put(_) | Action::PutFor(..));
        let blind = is_put && condition == Condition::default();
        let current = if blind { None } else { get(map, &key)? };
        let version = current.as_ref().map(|entry| entry.version);
        if !condition.holds(version) {
            return Ok(Outcome::ConditionFailed(version));
        }
        Ok(match action {
            Action::Put(value) => {
                put(map, context, key, value);
                Outcome::Stored
            }
            Action::PutFor(value, Lifetime { ttl, session }) => {
                let deadline = ttl.map(|ttl| context.log_time() + ttl);
                Record::remove(map, &key)?;
                Record { version: context.index(), deadline, session }.insert(map, &key)?;
                put(map, context, key, value);
                Outcome::Stored
            }
            Action::Delete => {
                if current.is_some() {
                    Record::remove(map, &key)?;
                    delete(map, context, key);
                }
                Outcome::Deleted
            }
            Action::Increment => {
                let number = current.map_or(Some(0), |entry| parse_number(&entry.value));
                let Some(number) = number else { return Ok(Outcome::NotANumber) };
                let Some(number) = number.checked_add(1) else { return Ok(Outcome::Overflow) };
                if let Some(record) =
                    Record::remove(map, &key)?.filter(|it| Some(it.version) == version)
                {
                    Record { version: context.index(), ..record }.insert(map, &key)?;
                }
                put(map, context, key, number.to_string().into());
                Outcome::Incremented(number)
            }
        })
    }

    fn query(&self, map: &impl ReadKeys, query: &Query) -> Result<Answer, BoxError> {
        Ok(match query {
            Query::Get(key) if key.starts_with(&RESERVED) => Answer::Missing,
            Query::Get(key) => get(map, key)?.map_or(Answer::Missing, Answer::Found),
            Query::List { prefix, after, limit } => list(map, prefix, after, *limit)?,
        })
    }

    fn end_session(
        &self,
        map: &mut impl WriteKeys,
        context: Context,
        session: SessionId,
    ) -> Result<(), BoxError> {
        let keys = lifetimes::keys_of(map, session)?;
        keys.into_iter().try_for_each(|key| expire(map, context, key).map(drop))
    }

    fn next_deadline(&self, map: &impl ReadKeys) -> Result<Option<LogTime>, BoxError> {
        lifetimes::next_deadline(map)
    }

    fn on_deadline(&self, map: &mut impl WriteKeys, context: Context) -> Result<(), BoxError> {
        let (mut next, mut value_bytes) = (None, 0);
        for (count, (deadline, key)) in
            lifetimes::earliest(map, MAX_EXPIRED_KEYS + 1)?.into_iter().enumerate()
        {
            let full = count == MAX_EXPIRED_KEYS || value_bytes >= MAX_PAGE_VALUE_BYTES;
            if full || deadline >= context.log_time() {
                next = Some(deadline);
                break;
            }
            value_bytes += expire(map, context, key)?;
        }
        lifetimes::set_next_deadline(map, next);
        Ok(())
    }
}

fn put(map: &mut impl WriteKeys, context: Context, key: Bytes, value: Bytes) {
    map.put(&key, [&context.index().get().to_be_bytes(), &value[..]].concat().into());
    Kv::emit(context, &Change { key, value: Some(value) });
}

fn delete(map: &mut impl WriteKeys, context: Context, key: Bytes) {
    map.delete(&key);
    Kv::emit(context, &Change { key, value: None });
}

/// Ends a lifetime, and the key unless that was set again. Returns how many bytes it read.
fn expire(map: &mut impl WriteKeys, context: Context, key: Bytes) -> Result<usize, BoxError> {
    let record = Record::remove(map, &key)?;
    let Some(entry) = get(map, &key)? else { return Ok(0) };
    if record.is_some_and(|record| record.version == entry.version) {
        delete(map, context, key);
    }
    Ok(entry.value.len())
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
    let later = if after.max(prefix) < &PAST_RESERVED[..] {
        Bound::Included(&PAST_RESERVED[..])
    } else {
        start
    };
    let later = iter::once_with(|| map.range(later, Bound::Unbounded)).flatten();
    for entry in map.range(start, Bound::Excluded(&RESERVED)).chain(later) {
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
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::MAX_KEY_SIZE;

    fn at(index: u64) -> Context {
        Context::new(index.into(), 0, None).with_log_time(LogTime::from_millis(index))
    }

    fn fire(map: &mut impl WriteKeys, now: Context) {
        while Store.next_deadline(map).unwrap().is_some_and(|next| next < now.log_time()) {
            Store.on_deadline(map, now).unwrap();
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_key_lives_by_its_latest_put_and_leaves_no_record(
            steps in prop::collection::vec((0..6, 0..3_usize, prop::option::of(1..9_u64), prop::option::of(0..2_u64)), 1..40),
        ) {
            let keys = [&b"a"[..], b"\xff", b"\xff\xff"].map(Bytes::from);
            let (mut map, mut model) = (BTreeMap::new(), BTreeMap::new());
            for (now, (kind, key, ttl, session)) in (1..).zip(steps) {
                let (key, session) = (keys[key].clone(), session.map(SessionId::new));
                let mut apply = |action| Store.apply(&mut map, at(now), Command::new(key.clone(), action)).unwrap();
                match (kind, session) {
                    (0, _) => {
                        apply(Action::Delete);
                        model.remove(&key);
                    }
                    (1, _) => {
                        apply(Action::Increment);
                        model.entry(key).or_insert((None, None));
                    }
                    (2, Some(ended)) => {
                        Store.end_session(&mut map, at(now), ended).unwrap();
                        model.retain(|_, (_, owner)| *owner != session);
                    }
                    _ => {
                        apply(Action::put("1".into(), Lifetime { ttl: ttl.map(Duration::from_millis), session }));
                        model.insert(key, (ttl.map(|ttl| now + ttl), session));
                    }
                }
                fire(&mut map, at(now));
                model.retain(|_, (deadline, _)| deadline.is_none_or(|it| it >= now));
                let expected = Answer::Keys { keys: model.keys().cloned().collect(), more: false };
                prop_assert_eq!(list(&map, b"", b"", 9).unwrap(), expected);
            }
            (0..2).for_each(|id| Store.end_session(&mut map, at(99), id.into()).unwrap());
            fire(&mut map, at(99));
            prop_assert!(map.keys().all(|key| keys.contains(key)));
        }
    }

    #[test]
    fn many_keys_with_one_deadline_end_over_several_entries() {
        let (mut map, ttl) = (BTreeMap::new(), Some(Duration::from_millis(1)));
        for key in 0..=MAX_EXPIRED_KEYS {
            let put = Action::put("".into(), Lifetime { ttl, session: None });
            Store.apply(&mut map, at(1), Command::new(key.to_string(), put)).unwrap();
        }
        Store.on_deadline(&mut map, at(3)).unwrap();
        assert_eq!(
            list(&map, b"", b"", 9).unwrap(),
            Answer::Keys { keys: vec!["999".into()], more: false }
        );
        Store.on_deadline(&mut map, at(4)).unwrap();
        assert!(map.is_empty());
    }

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
