//! Links between nodes in one process.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use parking_lot::Mutex;
use raft_core::{Bytes, Endpoint, Lane, Link, RaftNetwork, async_trait};
use tokio::sync::watch;

/// Connects nodes in one process. An address is any name. A clone is the same network.
///
/// A node behind a cut looks unreachable, so its peers wait out their election timeout. One that
/// has stopped refuses connections, so they replace it at once.
///
/// ```
/// use raft_core::Raft;
/// use raft_memstore::{InMemory, MemNetwork, MemStorage};
/// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter(i64);
/// # impl raft_core::Service for Counter {
/// #     type Command = i64;
/// #     type Response = i64;
/// #     type Query = ();
/// #     type Answer = i64;
/// # }
/// # impl raft_memstore::State for Counter {
/// #     type Service = Self;
/// #     const FORMAT: &str = "counter";
/// #     fn apply(&mut self, _: raft_core::Context, n: i64) -> i64 { self.0 += n; self.0 }
/// #     fn query(&self, (): ()) -> i64 { self.0 }
/// # }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> raft_core::Result<()> {
/// let (network, mut nodes) = (MemNetwork::new(), Vec::new());
/// for (id, address) in [(1, "a"), (2, "b"), (3, "c")] {
///     let node = Raft::builder(id)
///         .storage(MemStorage::new())
///         .network(network.node(address))
///         .state_machine(InMemory::new(Counter::default()))
///         .join(["a", "b", "c"]);
///     nodes.push(node.start().await?);
/// }
/// nodes[0].init().await?;
///
/// network.isolate("c");
/// nodes[0].propose(5).await?;
/// assert!(nodes[2].query(()).await.is_err());
/// network.heal_all();
/// assert_eq!(nodes[2].query(()).await?, 5);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
pub struct MemNetwork {
    hub: Arc<Mutex<Hub>>,
}

#[derive(Default)]
struct Hub {
    listeners: BTreeMap<String, Endpoint>,
    cuts: BTreeSet<[String; 2]>,
    isolated: BTreeSet<String>,
    wires: Vec<Wire>,
}

/// The hub's end of a link. Dropping it breaks the link.
struct Wire {
    from: String,
    to: String,
    intact: watch::Sender<()>,
}

impl Hub {
    fn is_cut(&self, from: &str, to: &str) -> bool {
        self.isolated.contains(from)
            || self.isolated.contains(to)
            || self.cuts.contains(&pair(from, to))
    }
}

fn pair(a: &str, b: &str) -> [String; 2] {
    let mut pair = [a, b].map(|address| address.trim().to_owned());
    pair.sort();
    pair
}

impl MemNetwork {
    /// A network with no nodes.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// The network for the node at `address`. The address is taken when that node starts, and
    /// free again once it has stopped. A second node fails to start at an address that is taken.
    #[must_use]
    pub fn node(&self, address: impl AsRef<str>) -> MemTransport {
        let address = address.as_ref().trim().to_owned();
        MemTransport { network: self.clone(), address, listening: AtomicBool::new(false) }
    }

    /// Stops traffic between two addresses, both ways.
    pub fn cut(&self, a: impl AsRef<str>, b: impl AsRef<str>) {
        let (cut, mut hub) = (pair(a.as_ref(), b.as_ref()), self.hub.lock());
        hub.wires.retain(|wire| pair(&wire.from, &wire.to) != cut);
        hub.cuts.insert(cut);
    }

    /// Undoes a [`cut`](Self::cut). An isolated address stays isolated.
    pub fn heal(&self, a: impl AsRef<str>, b: impl AsRef<str>) {
        self.hub.lock().cuts.remove(&pair(a.as_ref(), b.as_ref()));
    }

    /// Stops all traffic to and from an address.
    pub fn isolate(&self, address: impl AsRef<str>) {
        let (address, mut hub) = (address.as_ref().trim(), self.hub.lock());
        hub.wires.retain(|wire| wire.from != address && wire.to != address);
        hub.isolated.insert(address.to_owned());
    }

    /// Undoes an [`isolate`](Self::isolate). A cut link stays cut.
    pub fn reconnect(&self, address: impl AsRef<str>) {
        self.hub.lock().isolated.remove(address.as_ref().trim());
    }

    /// Undoes every cut and isolation.
    pub fn heal_all(&self) {
        let mut hub = self.hub.lock();
        hub.cuts.clear();
        hub.isolated.clear();
    }
}

impl fmt::Debug for MemNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hub = self.hub.lock();
        f.debug_struct("MemNetwork")
            .field("nodes", &hub.listeners.keys())
            .field("cuts", &hub.cuts)
            .field("isolated", &hub.isolated)
            .finish()
    }
}

/// One node's side of a [`MemNetwork`], from [`MemNetwork::node`].
#[derive(Debug)]
pub struct MemTransport {
    network: MemNetwork,
    address: String,
    listening: AtomicBool,
}

impl MemTransport {
    fn stop_listening(&self) {
        // Only once: the address may belong to this node's successor by the time of the drop.
        if self.listening.swap(false, Ordering::Relaxed) {
            let mut hub = self.network.hub.lock();
            hub.wires.retain(|wire| wire.to != self.address);
            let endpoint = hub.listeners.remove(&self.address);
            drop(hub);
            drop(endpoint);
        }
    }
}

#[async_trait]
impl RaftNetwork for MemTransport {
    fn address(&self) -> String {
        self.address.clone()
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        let mut hub = self.network.hub.lock();
        if hub.listeners.contains_key(&self.address) {
            let message = format!("a running node has the address {:?} already", self.address);
            return Err(io::Error::new(io::ErrorKind::AddrInUse, message));
        }
        hub.listeners.insert(self.address.clone(), endpoint);
        self.listening.store(true, Ordering::Relaxed);
        Ok(())
    }

    async fn connect(&self, address: &str, _: Lane) -> io::Result<Box<dyn Link>> {
        let mut hub = self.network.hub.lock();
        if hub.is_cut(&self.address, address) {
            let message = format!("the link to {address:?} is cut");
            return Err(io::Error::new(io::ErrorKind::HostUnreachable, message));
        }
        let Some(peer) = hub.listeners.get(address).cloned() else {
            let message = format!("no node runs at {address:?}");
            return Err(io::Error::new(io::ErrorKind::ConnectionRefused, message));
        };
        let (intact, wire) = watch::channel(());
        hub.wires.retain(|wire| !wire.intact.is_closed());
        hub.wires.push(Wire { from: self.address.clone(), to: address.to_owned(), intact });
        Ok(Box::new(MemLink { peer, wire }))
    }

    async fn shutdown(&self) {
        self.stop_listening();
    }
}

impl Drop for MemTransport {
    fn drop(&mut self) {
        self.stop_listening();
    }
}

struct MemLink {
    peer: Endpoint,
    /// Never carries a value, so it wakes only when the hub drops its end.
    wire: watch::Receiver<()>,
}

fn broken() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionReset, "the peer has stopped or the link is cut")
}

#[async_trait]
impl Link for MemLink {
    async fn send(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        for frame in frames {
            self.wire.has_changed().map_err(|_| broken())?;
            tokio::select! {
                biased;
                delivered = self.peer.deliver(frame) => delivered.map_err(io::Error::other)?,
                _ = self.wire.changed() => return Err(broken()),
            }
        }
        Ok(())
    }

    async fn closed(&mut self) -> io::Error {
        let _ = self.wire.changed().await;
        broken()
    }
}
