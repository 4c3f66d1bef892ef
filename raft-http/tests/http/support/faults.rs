//! Nodes whose disk, state machine and links fail on request.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use raft_core::{
    BoxError, Context, DigestFuture, Endpoint, Index, Lane, Link, LogWrite, PartName, Raft,
    RaftNetwork, RaftStorage, Record, Snapshot, SnapshotId, StateMachine, StorageUsage, Stored,
    StoredSnapshot, async_trait,
};
use raft_http::HttpNetwork;
use raft_memstore::{InMemory, MemStorage};
use tokio::sync::watch;

use super::{Journal, Node, bind, config, until};

#[derive(Default)]
pub struct Faults {
    pub disk_hangs: watch::Sender<bool>,
    pub apply_hangs: watch::Sender<bool>,
    /// The next command is applied wrongly.
    pub misapplies: AtomicBool,
    /// Frames to this address are lost. Requests still get there.
    pub cut_from: watch::Sender<String>,
}

impl Faults {
    pub const FREE_BYTES: u64 = 7_000_000_000;
}

/// Node 1 has the highest priority, and leads.
pub async fn faulty_cluster() -> (Vec<Node>, [Arc<Faults>; 3]) {
    let setup = HttpNetwork::builder();
    let networks = [bind(&setup).await, bind(&setup).await, bind(&setup).await];
    let addresses = networks.each_ref().map(HttpNetwork::address);
    let (mut nodes, all_faults) = (Vec::new(), <[Arc<Faults>; 3]>::default());
    for ((id, network), faults) in (1..).zip(networks).zip(&all_faults) {
        let (server, address) = (network.server(), network.address());
        let node = Raft::builder(id)
            .storage(Faulty(MemStorage::new(), faults.clone()))
            .network(Faulty(network, faults.clone()))
            .state_machine(Faulty(InMemory::new(Journal::default()), faults.clone()))
            .config(config())
            .priority((id == 1).into())
            .join(&addresses);
        let raft = node.start().await.unwrap();
        server.serve_clients(&raft);
        nodes.push(Node { raft, server, address });
    }
    nodes[0].init().await.unwrap();
    let follows = |node: &Node| node.status().ready && node.status().leader == Some(1.into());
    until("node 1 to lead", async || nodes.iter().all(follows)).await;
    (nodes, all_faults)
}

struct Faulty<T>(T, Arc<Faults>);

async fn pass(hangs: &watch::Sender<bool>) {
    hangs.subscribe().wait_for(|hangs| !hangs).await.unwrap();
}

#[async_trait]
impl StateMachine for Faulty<InMemory<Journal>> {
    type Service = Journal;

    fn format(&self) -> String {
        self.0.format()
    }

    async fn apply(&self, mut batch: Vec<(Context, String)>) -> Result<Vec<usize>, BoxError> {
        pass(&self.1.apply_hangs).await;
        if self.1.misapplies.swap(false, Relaxed) {
            batch[0].1.make_ascii_uppercase();
        }
        self.0.apply(batch).await
    }

    async fn query(&self, (): ()) -> Result<usize, BoxError> {
        self.0.query(()).await
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        self.0.snapshot().await
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        self.0.restore(snapshot).await
    }

    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        self.0.digest().await
    }

    async fn size(&self) -> Result<Option<u64>, BoxError> {
        Ok(Some(self.0.query(()).await? as u64))
    }
}

#[async_trait]
impl RaftStorage for Faulty<MemStorage> {
    fn name(&self) -> String {
        self.0.name()
    }

    async fn load(&self) -> io::Result<Stored> {
        self.0.load().await
    }

    async fn write(&self, write: LogWrite) -> io::Result<()> {
        pass(&self.1.disk_hangs).await;
        self.0.write(write).await
    }

    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>> {
        self.0.read(from, max_bytes).await
    }

    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>> {
        self.0.snapshots().await
    }

    async fn write_part(
        &self,
        id: SnapshotId,
        part: &PartName,
        at: u64,
        data: Bytes,
    ) -> io::Result<()> {
        self.0.write_part(id, part, at, data).await
    }

    async fn read_part(
        &self,
        id: SnapshotId,
        part: &PartName,
        at: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        self.0.read_part(id, part, at, len).await
    }

    async fn sync_snapshot(&self, id: SnapshotId) -> io::Result<()> {
        self.0.sync_snapshot(id).await
    }

    async fn remove_snapshot(&self, id: SnapshotId) -> io::Result<()> {
        self.0.remove_snapshot(id).await
    }

    async fn usage(&self) -> io::Result<StorageUsage> {
        let mut usage = self.0.usage().await?;
        usage.free_bytes = Some(Faults::FREE_BYTES);
        Ok(usage)
    }
}

#[async_trait]
impl RaftNetwork for Faulty<HttpNetwork> {
    fn address(&self) -> String {
        self.0.address()
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        self.0.start(endpoint).await
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        let link = self.0.connect(address, lane).await?;
        Ok(Box::new(Faulty((link, address.to_owned()), self.1.clone())))
    }

    async fn shutdown(&self) {
        self.0.shutdown().await;
    }
}

#[async_trait]
impl Link for Faulty<(Box<dyn Link>, String)> {
    async fn send(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        let Self((link, address), faults) = self;
        let is_cut = *faults.cut_from.borrow() == *address;
        if is_cut { Ok(()) } else { link.send(frames).await }
    }

    async fn closed(&mut self) -> io::Error {
        self.0.0.closed().await
    }
}
