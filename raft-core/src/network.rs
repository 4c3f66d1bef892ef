//! What a node needs from a network.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use crate::link::{MAX_FRAME_SIZE, Receiver, Transport};
use crate::{Lane, Link, Node, Result};

/// Carries opaque frames one way between nodes.
///
/// The node opens links, replaces broken ones with backoff, and checks who sent each frame. So a
/// network only dials, listens and keeps frames apart.
///
/// # Contract
///
/// - A frame arrives whole or not at all. Frames may be lost, duplicated or reordered, at a cost
///   in speed only.
/// - Any frame of 1 to [`Endpoint::MAX_FRAME_SIZE`] bytes is carried.
/// - A link that is full does not hold up another.
/// - Whoever can deliver a frame is trusted as a peer. Keeping strangers out is the network's job.
/// - Calls may overlap. No method blocks the thread that polls it, and any future may be dropped.
/// - `shutdown` is not called if the node fails to start, so dropping frees the address too.
/// - A network that wraps another forwards the provided methods too. A later release adds only
///   methods with a default.
///
/// `testing::check_network` checks what can be checked from outside.
#[async_trait]
pub trait RaftNetwork: Send + Sync + 'static {
    /// The address that peers dial to reach this node, in canonical form. It has 1 to 512 bytes,
    /// is known before `start`, and never changes.
    fn address(&self) -> String;

    /// Turns an address as a person typed it into the form that [`address`](Self::address) has,
    /// or says what is wrong with it. It resolves no names.
    fn canonical_address(&self, address: &str) -> io::Result<String> {
        Ok(address.trim().to_owned())
    }

    /// Starts passing incoming frames to `endpoint`, in the background. It is called once.
    async fn start(&self, endpoint: Endpoint) -> io::Result<()>;

    /// Opens a link, resolving any name in `address` anew. The node bounds the wait.
    ///
    /// Fail with [`io::ErrorKind::ConnectionRefused`] if nothing listens there. The node takes
    /// that as a sign that the peer's process is gone, and replaces a lost leader at once.
    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>>;

    /// Stops listening and closes incoming links, in bounded time.
    async fn shutdown(&self);
}

/// The node, as its network sees it. It does not keep the node running.
#[derive(Clone)]
pub struct Endpoint {
    pub(crate) receiver: Arc<dyn Receiver>,
    pub(crate) node: Node,
    pub(crate) link_timeout: Duration,
}

impl Endpoint {
    /// 17 MiB. No frame is larger. Refuse a larger one before taking memory for it.
    pub const MAX_FRAME_SIZE: usize = MAX_FRAME_SIZE;

    /// Hands an incoming frame to the node, waiting while its queue is full.
    ///
    /// # Errors
    ///
    /// The frame is malformed, of an unsupported version or meant for another node, or this node
    /// has stopped. Close the link that it came by.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses the frame, which the node copes with.
    pub async fn deliver(&self, frame: Bytes) -> Result<()> {
        self.receiver.receive(frame).await
    }

    /// How long a link may swallow bytes before it should count as broken: one election timeout.
    pub fn link_timeout(&self) -> Duration {
        self.link_timeout
    }

    /// The node's status and operations, for a network that also serves admin requests.
    pub fn node(&self) -> &Node {
        &self.node
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("node", &self.node).finish_non_exhaustive()
    }
}

#[async_trait]
impl<T: RaftNetwork + ?Sized> RaftNetwork for Box<T> {
    fn address(&self) -> String {
        (**self).address()
    }

    fn canonical_address(&self, address: &str) -> io::Result<String> {
        (**self).canonical_address(address)
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        (**self).start(endpoint).await
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        (**self).connect(address, lane).await
    }

    async fn shutdown(&self) {
        (**self).shutdown().await;
    }
}

#[async_trait]
impl Transport for Arc<dyn RaftNetwork> {
    fn canonical_address(&self, address: &str) -> io::Result<String> {
        (**self).canonical_address(address)
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        (**self).connect(address, lane).await
    }

    async fn shutdown(&self) {
        (**self).shutdown().await;
    }
}
