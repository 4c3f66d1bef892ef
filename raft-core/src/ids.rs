//! Numbers that must not be mixed up.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(u64);

        impl $name {
            /// Wraps a plain number.
            pub const fn new(value: u64) -> Self {
                Self(value)
            }

            /// The plain number.
            pub const fn get(self) -> u64 {
                self.0
            }
        }

        impl From<u64> for $name {
            fn from(value: u64) -> Self {
                Self(value)
            }
        }

        impl From<$name> for u64 {
            fn from(value: $name) -> Self {
                value.0
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.trim().parse().map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }
    };
}

number! {
    /// Names a member. The operator chooses it; it is unique within a cluster.
    NodeId
}
number! {
    /// An election period, which has at most one leader.
    Term
}
number! {
    /// A position in the log. The first entry is 1, and 0 means "none".
    Index
}
number! {
    /// Names a client session. It is random and below 2^53, so JSON carries it exactly.
    SessionId
}
number! {
    /// Names the parts of one snapshot in a storage. It is random, and says nothing of age.
    SnapshotId
}

impl Term {
    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Index {
    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

/// Names one life of a node's storage. A node that lost its disk has a new one (§3.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Incarnation(pub u64);

/// A node in one incarnation: the unit that holds a vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub id: NodeId,
    pub incarnation: Incarnation,
}

/// Names one history of a replicated state. Nodes with different ids never exchange data.
///
/// It is random, and minted by `init`, by recovery and by restoring a backup as a new cluster.
/// As text it is 32 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DatabaseId(pub(crate) u128);

impl fmt::Display for DatabaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for DatabaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for DatabaseId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text.trim(), 16).map(Self)
    }
}

impl Serialize for DatabaseId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.to_be_bytes().serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for DatabaseId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
        } else {
            Deserialize::deserialize(deserializer).map(|bytes| Self(u128::from_be_bytes(bytes)))
        }
    }
}

/// A value, with the place in the log that it belongs to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Indexed<T> {
    /// A command's response or a query's answer.
    pub value: T,
    /// For a write, its entry. For a read, an index that covers all that the read saw. Pass it
    /// to [`Consistency::Stale`](crate::Consistency::Stale) to never read anything older.
    pub index: Index,
    /// For a read, an entry that its answer surely includes. [Subscribe](crate::Raft::subscribe)
    /// after it to miss no later change; the first few may be in the answer already. It is 0 for a
    /// write, and equality ignores it.
    pub cursor: Index,
}

impl<T> Indexed<T> {
    /// Pairs a value with its index.
    pub fn new(value: T, index: Index) -> Self {
        Self { value, index, cursor: Index::default() }
    }

    /// Sets the cursor.
    #[must_use]
    pub fn with_cursor(self, cursor: Index) -> Self {
        Self { cursor, ..self }
    }
}

impl<T: PartialEq> PartialEq for Indexed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value && self.index == other.index
    }
}

impl<T: Eq> Eq for Indexed<T> {}
