//! Commands and outcomes as the log and the session table keep them.
//!
//! A command is a version byte, a postcard header, the key and then the value, so that decoding
//! copies neither. A change has the same shape, but is never stored.

use bytes::Bytes;
use raft_core::BoxError;
use serde::{Deserialize, Serialize};

use crate::lifetimes::RESERVED;
use crate::{Action, Change, Command, Condition, Lifetime, MAX_KEY_SIZE, MAX_VALUE_SIZE, Outcome};

const VERSION: u8 = 1;
/// Enough for the version and a header with one version to match.
const USUAL_HEADER_SIZE: usize = 16;

// The log carries the position of a variant, so new ones go at the end.
#[derive(Serialize, Deserialize)]
enum Verb {
    Put,
    Delete,
    Increment,
    /// It needs stored version 2.
    PutFor(Lifetime),
}

pub fn encode_command(Command { key, condition, action }: &Command) -> Result<Bytes, BoxError> {
    let (verb, value): (_, &[u8]) = match action {
        Action::Put(value) => (Verb::Put, value),
        Action::Delete => (Verb::Delete, &[]),
        Action::Increment => (Verb::Increment, &[]),
        Action::PutFor(value, lifetime) => (Verb::PutFor(*lifetime), value),
    };
    check(key, value.len())?;
    let bytes = Vec::with_capacity(USUAL_HEADER_SIZE + key.len() + value.len());
    let mut bytes = postcard::to_extend(&(VERSION, verb, condition, key.len()), bytes)?;
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
    Ok(bytes.into())
}

pub fn decode_command(mut bytes: Bytes) -> Result<Command, BoxError> {
    let ((verb, condition, key_size), rest): ((Verb, Condition, usize), _) =
        postcard::take_from_bytes(after_version(&bytes)?)?;
    let value_size = rest.len().checked_sub(key_size).ok_or("the command ends within its key")?;
    check(&rest[..key_size], value_size)?;
    let key = bytes.slice_ref(&rest[..key_size]);
    let action = match verb {
        Verb::Put => Action::Put(bytes.split_off(bytes.len() - value_size)),
        Verb::PutFor(lifetime) => {
            Action::PutFor(bytes.split_off(bytes.len() - value_size), lifetime)
        }
        _ if value_size > 0 => return Err("only a put has a value".into()),
        Verb::Delete => Action::Delete,
        Verb::Increment => Action::Increment,
    };
    Ok(Command { key, condition, action })
}

pub fn encode_outcome(outcome: Outcome) -> Result<Bytes, BoxError> {
    Ok(postcard::to_allocvec(&(VERSION, outcome))?.into())
}

pub fn decode_outcome(bytes: &[u8]) -> Result<Outcome, BoxError> {
    Ok(postcard::from_bytes(after_version(bytes)?)?)
}

pub fn encode_change(Change { key, value }: &Change) -> Result<Bytes, BoxError> {
    let [high, low] = u16::try_from(key.len())?.to_be_bytes();
    let header = [u8::from(value.is_some()), high, low];
    Ok([&header, &key[..], value.as_deref().unwrap_or_default()].concat().into())
}

impl<'a> Change<&'a [u8]> {
    /// Decodes an event without taking a share of its buffer, which many watchers would contend for.
    ///
    /// # Errors
    ///
    /// The bytes are no event of this service.
    pub fn peek(bytes: &'a [u8]) -> Result<Self, BoxError> {
        let cut = "the change is cut short";
        let (&[exists, high, low], rest) = bytes.split_first_chunk().ok_or(cut)?;
        let (key, value) =
            rest.split_at_checked(u16::from_be_bytes([high, low]).into()).ok_or(cut)?;
        Ok(Self { key, value: (exists == 1).then_some(value) })
    }
}

fn after_version(bytes: &[u8]) -> Result<&[u8], BoxError> {
    match bytes {
        [VERSION, rest @ ..] => Ok(rest),
        [other, ..] => Err(format!("this raft-kv reads encoding {VERSION}, not {other}").into()),
        [] => Err("there are no bytes to decode".into()),
    }
}

// Logs hold commands up to these limits, so they may grow but never shrink.
fn check(key: &[u8], value: usize) -> Result<(), BoxError> {
    if key.starts_with(&RESERVED) {
        return Err("keys that begin with these 16 bytes are reserved".into());
    }
    let key = key.len();
    if !(1..=MAX_KEY_SIZE).contains(&key) {
        return Err(format!("the key has {key} bytes, but must have 1 to {MAX_KEY_SIZE}").into());
    }
    if value > MAX_VALUE_SIZE {
        return Err(format!("the value has {value} bytes; the limit is {MAX_VALUE_SIZE}").into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use raft_core::Index;

    use super::*;
    use crate::Versions;

    fn commands() -> impl Strategy<Value = Command> {
        let listed = vec(any::<u64>().prop_map(Index::new), 0..4).prop_map(Versions::OneOf);
        let versions = proptest::option::of(prop_oneof![Just(Versions::Any), listed]);
        let put = (vec(any::<u8>(), 0..300), any::<(Option<Duration>, Option<u64>)>()).prop_map(
            |(value, (ttl, id))| {
                Action::put(value.into(), Lifetime { ttl, session: id.map(Into::into) })
            },
        );
        let action = prop_oneof![put, Just(Action::Delete), Just(Action::Increment)];
        (vec(any::<u8>(), 1..300), versions.clone(), versions, action).prop_map(
            |(key, if_match, if_none_match, action)| Command {
                condition: Condition { if_match, if_none_match },
                ..Command::new(key, action)
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn commands_round_trip(command in commands()) {
            prop_assert_eq!(decode_command(encode_command(&command).unwrap()).unwrap(), command);
        }

        #[test]
        fn damaged_bytes_give_an_error_or_a_valid_command(
            command in commands(),
            noise in vec(any::<u8>(), 0..12),
            at in 0..12_usize,
            length in 0..600_usize,
        ) {
            let mut bytes = encode_command(&command).unwrap().to_vec();
            let at = at.min(bytes.len());
            bytes.splice(at..at, noise);
            bytes.truncate(length);
            if let Ok(outcome) = decode_outcome(&bytes) {
                prop_assert!(encode_outcome(outcome).is_ok());
            }
            if let Ok(decoded) = decode_command(bytes.into()) {
                prop_assert!(encode_command(&decoded).is_ok());
            }
        }
    }

    #[test]
    fn the_bytes_of_version_1_never_change() {
        let condition = Condition {
            if_match: Some(Versions::OneOf(vec![Index::new(300)])),
            if_none_match: Some(Versions::Any),
        };
        let guarded = Command { condition, ..Command::new("k", Action::Delete) };
        let lifetime = Lifetime { ttl: Some(Duration::new(30, 5)), session: Some(7.into()) };
        for (command, bytes) in [
            (
                Command::new("k", Action::PutFor("v".into(), lifetime)),
                &b"\x01\x03\x01\x1e\x05\x01\x07\0\0\x01kv"[..],
            ),
            (Command::new("k", Action::Put("v".into())), b"\x01\0\0\0\x01kv"),
            (Command::new("k", Action::Increment), b"\x01\x02\0\0\x01k"),
            (guarded, b"\x01\x01\x01\x01\x01\xac\x02\x01\0\x01k"),
        ] {
            assert_eq!(encode_command(&command).unwrap(), bytes);
            assert_eq!(decode_command(bytes.into()).unwrap(), command);
        }
        for (outcome, bytes) in [
            (Outcome::Stored, &[1, 0][..]),
            (Outcome::Deleted, &[1, 1]),
            (Outcome::Incremented(-2), &[1, 2, 3]),
            (Outcome::ConditionFailed(Some(Index::new(7))), &[1, 3, 1, 7]),
            (Outcome::NotANumber, &[1, 4]),
            (Outcome::Overflow, &[1, 5]),
        ] {
            assert_eq!(encode_outcome(outcome).unwrap(), bytes);
            assert_eq!(decode_outcome(bytes).unwrap(), outcome);
        }
    }

    #[test]
    fn another_version_or_a_size_past_a_limit_is_named() {
        let undecodable = |bytes: &'static [u8]| decode_command(bytes.into()).unwrap_err();
        assert!(undecodable(b"\x02\0\0\0\x01kv").to_string().contains("encoding 1, not 2"));
        assert!(undecodable(b"\x01\0\0\0\0v").to_string().contains("the key has 0 bytes"));
        let large = Command::new("k", Action::Put(vec![0; MAX_VALUE_SIZE + 1].into()));
        assert!(encode_command(&large).unwrap_err().to_string().contains("8388609 bytes"));
    }
}
