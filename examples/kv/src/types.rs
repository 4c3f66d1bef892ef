//! Commands, queries and their results.

use std::time::Duration;

use bytes::Bytes;
use raft_core::{Index, SessionId};
use serde::{Deserialize, Serialize};

/// The longest key, in bytes. The shortest has one.
pub const MAX_KEY_SIZE: usize = 4 << 10;
/// The largest value, in bytes.
pub const MAX_VALUE_SIZE: usize = 8 << 20;

/// A write to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Command {
    /// The key.
    pub key: Bytes,
    /// What must hold of the key for the write to happen.
    pub condition: Condition,
    /// What to do to it.
    pub action: Action,
}

impl Command {
    /// A write with no condition.
    pub fn new(key: impl Into<Bytes>, action: Action) -> Self {
        Self { key: key.into(), condition: Condition::default(), action }
    }
}

/// What a write does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Stores this value.
    Put(Bytes),
    /// Removes the key, if it exists.
    Delete,
    /// Adds one to the decimal number stored. A missing key counts as 0.
    Increment,
    /// Stores this value, and removes the key once its lifetime is over.
    PutFor(Bytes, Lifetime),
}

impl Action {
    /// A put that is plain unless `lifetime` has an end.
    pub fn put(value: Bytes, lifetime: Lifetime) -> Self {
        if lifetime == Lifetime::default() {
            Self::Put(value)
        } else {
            Self::PutFor(value, lifetime)
        }
    }
}

/// When a key is removed: at the first of these. A later put replaces it, and an increment keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifetime {
    /// After this long, by the log's time.
    pub ttl: Option<Duration>,
    /// When this client session ends.
    pub session: Option<SessionId>,
}

/// The service's event: a key was set, or removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change<B = Bytes> {
    /// The key.
    pub key: B,
    /// Its value now, if it still exists.
    pub value: Option<B>,
}

/// HTTP's `If-Match` and `If-None-Match`. The default always holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    /// The key must exist in one of these versions.
    pub if_match: Option<Versions>,
    /// The key must not exist in any of these versions.
    pub if_none_match: Option<Versions>,
}

impl Condition {
    /// Whether it holds of a key in this version, or of a missing key.
    pub fn holds(&self, version: Option<Index>) -> bool {
        self.if_match.as_ref().is_none_or(|wanted| wanted.contains(version))
            && self.if_none_match.as_ref().is_none_or(|unwanted| !unwanted.contains(version))
    }
}

/// A set of versions. A key's version is the index of the write that last set it.
// The log carries the position of a variant, so new ones go at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versions {
    /// Every version.
    Any,
    /// These versions.
    OneOf(Vec<Index>),
}

impl Versions {
    /// Whether the key exists, in one of these versions.
    pub fn contains(&self, version: Option<Index>) -> bool {
        version.is_some_and(|version| match self {
            Self::Any => true,
            Self::OneOf(versions) => versions.contains(&version),
        })
    }
}

/// What a write did.
// Snapshots carry the position of a variant, so new ones go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The value is stored.
    Stored,
    /// The key does not exist any more, if it did.
    Deleted,
    /// The number is now this.
    Incremented(i64),
    /// Nothing changed: the condition does not hold of the key's version, given here.
    ConditionFailed(Option<Index>),
    /// Nothing changed: the value is not a 64-bit decimal number.
    NotANumber,
    /// Nothing changed: the number is the largest there is.
    Overflow,
}

/// A read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Query {
    /// One key's value.
    Get(Bytes),
    /// One page of keys, in byte order.
    List {
        /// Only keys that begin with this.
        prefix: Bytes,
        /// Only keys greater than this.
        after: Bytes,
        /// At most this many. A page also ends at 10,000 keys, or 4 MiB of them.
        limit: usize,
    },
}

/// What a read found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// The key does not exist.
    Missing,
    /// The key exists.
    Found(Entry),
    /// A page of keys.
    Keys {
        /// The keys, in byte order.
        keys: Vec<Bytes>,
        /// Whether more follow the last.
        more: bool,
    },
}

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The index of the write that set it.
    pub version: Index,
    /// The value.
    pub value: Bytes,
}
