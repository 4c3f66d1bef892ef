//! The log's unit: consecutive entries that one leader took at one time.
//!
//! A batch is encoded once and never split. Every node has the same batch at the same place, so
//! matching, committing, truncating and snapshotting all happen at batch boundaries, and the
//! protocol's cost is per batch and not per command.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{LogId, Membership, NEWEST_VERSION, put, seal_with, unseal_with};
use crate::{Config, Error, Index, Record, RequestId, Result, SessionId, Term};

/// An entry that a client asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item<B = Bytes> {
    Command(B),
    SessionCommand(RequestId, B),
    Open(SessionId, SessionLimits),
    KeepAlive(SessionId),
    Close(SessionId),
    /// Version 2. It is applied only after every lower number of its session.
    OrderedCommand(RequestId, B),
}

/// An item in a batch, and its place in the log.
pub type Entry<'a> = (Index, Item<&'a [u8]>);

/// Limits travel in the log, so that nodes with different settings keep the same table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionLimits {
    pub lifetime_millis: u64,
    pub cache_size: u64,
    pub max_sessions: u32,
}

impl SessionLimits {
    pub fn of(config: &Config) -> Self {
        Self {
            lifetime_millis: config.session_timeout.0.as_millis() as u64,
            cache_size: config.session_cache_size.0,
            max_sessions: config.max_sessions,
        }
    }
}

impl Item {
    /// More than any item's encoding adds to its command.
    const OVERHEAD: usize = 48;

    pub fn command(&self) -> Option<&Bytes> {
        match self {
            Self::Command(command)
            | Self::SessionCommand(_, command)
            | Self::OrderedCommand(_, command) => Some(command),
            Self::Open(..) | Self::KeepAlive(_) | Self::Close(_) => None,
        }
    }

    /// The oldest version that has this item.
    pub fn version(&self) -> u8 {
        if matches!(self, Self::OrderedCommand(..)) { 2 } else { 1 }
    }

    pub fn size(&self) -> usize {
        Self::OVERHEAD + self.command().map_or(0, Bytes::len)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// One empty entry: a new leader's first (§6.4), or one that only lets time pass.
    Noop,
    Membership(Arc<Membership>),
    /// This many items follow the header.
    Items(u32),
}

/// The leader's clocks when it made a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub unix_millis: u64,
    /// Monotonic time since this leader's previous batch. Their sum is the log's time.
    pub elapsed_millis: u64,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Header {
    first: Index,
    term: Term,
    stamp: Stamp,
    body: Body,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Batch {
    header: Header,
    last: Index,
    bytes: Bytes,
    items_at: usize,
}

impl Batch {
    /// What a batch costs in memory beyond its bytes.
    const OVERHEAD: usize = 128;

    pub fn single(first: Index, term: Term, stamp: Stamp, body: Body) -> Self {
        Self::encode(Header { first, term, stamp, body }, &[])
    }

    pub fn of_items(first: Index, term: Term, stamp: Stamp, items: &[Item]) -> Self {
        debug_assert!(!items.is_empty());
        Self::encode(Header { first, term, stamp, body: Body::Items(items.len() as u32) }, items)
    }

    fn encode(header: Header, items: &[Item]) -> Self {
        let size = |item: &Item| match item {
            Item::Command(command) => command.len() + 5,
            other => other.size(),
        };
        let capacity = 40 + items.iter().map(size).sum::<usize>();
        let version = match &header.body {
            Body::Membership(membership) => membership.versions.stored,
            Body::Noop | Body::Items(_) => items.iter().map(Item::version).fold(1, u8::max),
        };
        let mut items_at = 0;
        let bytes = seal_with(version, capacity, |bytes| {
            let bytes = put(bytes, &header);
            items_at = bytes.len();
            items.iter().fold(bytes, put)
        });
        let last = Index::new(header.first.get() + items.len().saturating_sub(1) as u64);
        Self { header, last, bytes, items_at }
    }

    pub fn decode(bytes: Bytes) -> Result<Self> {
        let (header, items): (Header, _) = unseal_with(NEWEST_VERSION, "a log record", &bytes)?;
        let count = match header.body {
            Body::Items(count) if count as usize <= items.len() => count,
            Body::Items(_) => 0,
            Body::Noop | Body::Membership(_) => 1,
        };
        let first = header.first.get();
        if count == 0 || !(1..1 << 63).contains(&first) {
            return Err(Error::corrupt("a log record is damaged: its entries are out of range"));
        }
        let (last, items_at) =
            (Index::new(first + u64::from(count) - 1), bytes.len() - items.len());
        Ok(Self { header, last, bytes, items_at })
    }

    pub fn record(&self) -> Record {
        Record::new(self.last, self.bytes.clone())
    }

    pub fn version(&self) -> u8 {
        self.bytes[0]
    }

    pub fn first(&self) -> Index {
        self.header.first
    }

    pub fn last(&self) -> Index {
        self.last
    }

    pub fn term(&self) -> Term {
        self.header.term
    }

    pub fn id(&self) -> LogId {
        LogId { term: self.term(), index: self.last }
    }

    pub fn stamp(&self) -> Stamp {
        self.header.stamp
    }

    pub fn body(&self) -> &Body {
        &self.header.body
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + Self::OVERHEAD
    }

    /// Whether this batch can come right after `previous` in a log.
    pub fn follows(&self, previous: LogId) -> bool {
        self.first() == previous.index.next() && self.term() >= previous.term
    }

    pub fn items(&self) -> impl Iterator<Item = Result<Entry<'_>>> {
        let count = if let Body::Items(count) = self.header.body { count } else { 0 };
        let (first, mut rest) = (self.first().get(), &self.bytes[self.items_at..]);
        (first..first + u64::from(count)).map(move |index| {
            let (item, tail) = postcard::take_from_bytes(rest)
                .map_err(|cause| Error::corrupt(format!("entry {index} is damaged: {cause}")))?;
            rest = tail;
            Ok((index.into(), item))
        })
    }

    /// A command from [`items`](Self::items), without a copy.
    pub fn share(&self, command: &[u8]) -> Bytes {
        self.bytes.slice_ref(command)
    }
}

impl Serialize for Batch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.bytes.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Batch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(Bytes::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..={} of term {}", self.first(), self.last, self.term())
    }
}
