//! One connection's two ends, which is all that the node's tasks know of a network.

use std::io;

use async_trait::async_trait;
use bytes::Bytes;

use crate::Result;
use crate::format::Address;

pub(crate) const MAX_FRAME_SIZE: usize = 17 << 20;

/// The sending end of a connection to one peer. Dropping it closes it.
#[async_trait]
pub trait Link: Send + 'static {
    /// Sends frames, waiting while the peer is not taking any. After an error, or if this future
    /// is dropped, the link is not used again.
    async fn send(&mut self, frames: Vec<Bytes>) -> io::Result<()>;

    /// Waits until the link is broken, and returns the cause. The node polls this whenever it has
    /// nothing to send, and drops the future when it has.
    async fn closed(&mut self) -> io::Error;
}

/// A class of traffic. Each has its own link, so that small frames never wait behind large ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Lane {
    /// Votes, heartbeats and acknowledgements.
    Control,
    /// Log entries and forwarded calls.
    Replication,
    /// Snapshots.
    Bulk,
}

#[async_trait]
pub(crate) trait Receiver: Send + Sync {
    async fn receive(&self, frame: Bytes) -> Result<()>;
}

/// A [`RaftNetwork`](crate::RaftNetwork) without its `start`, which needs the node's public handle.
#[async_trait]
pub(crate) trait Transport: Send + Sync {
    fn canonical_address(&self, address: &str) -> io::Result<String>;
    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>>;
    async fn shutdown(&self);
}

/// What a link finds out about the node at its far end.
pub(crate) enum LinkEvent {
    PeerGone(Address),
    /// Calls forwarded to this address may have been lost.
    Broken(Address),
}
