//! Every storage, state machine and network together. `MemNetwork` needs them in one process.

use std::path::Path;

use raft_core::{Config, Raft, RaftNetwork, RaftStorage, StateMachine};
use raft_http::HttpNetwork;
use raft_kv::{Action, Answer, Command, Kv, MemoryStore, Outcome, Query, Store};
use raft_kv_rig::{Port, eventually};
use raft_memstore::{InMemory, MemNetwork, MemStorage};
use raft_rocksdb::{RocksStateMachine, RocksStorage};

use crate::support::sample;

use Place::*;

#[derive(Clone, Copy)]
enum Place {
    Memory,
    Disk,
}

struct Pairing {
    storages: [Place; 3],
    state: Place,
    /// HTTP, if there is none.
    network: Option<MemNetwork>,
    ports: [Port; 3],
}

impl Pairing {
    async fn start(&self, folder: &Path, at: usize) -> Raft<Kv> {
        let folder = folder.join(at.to_string());
        let addresses = self.ports.each_ref().map(|port| port.address().to_string());
        let storage: Box<dyn RaftStorage> = match self.storages[at] {
            Memory => Box::new(MemStorage::new()),
            Disk => Box::new(RocksStorage::open(&folder).unwrap()),
        };
        let machine: Box<dyn StateMachine<Service = Kv>> = match self.state {
            Memory => Box::new(InMemory::new(MemoryStore::default())),
            Disk => Box::new(RocksStateMachine::open(&folder, Store).unwrap()),
        };
        let network: Box<dyn RaftNetwork> = match &self.network {
            Some(network) => Box::new(network.node(&addresses[at])),
            None => Box::new(HttpNetwork::bind(&addresses[at]).await.unwrap()),
        };
        let builder =
            Raft::builder(at as u64 + 1).config(Config::default().snapshot_log_size(4096));
        let builder = builder.storage(storage).state_machine(machine).network(network);
        builder.join(addresses).start().await.unwrap()
    }
}

/// The founder stops, misses a part of the log that is then purged, and comes back.
async fn fails_over_and_catches_up(storages: [Place; 3], state: Place, http: bool) {
    let (network, ports) = ((!http).then(MemNetwork::new), [(); 3].map(|()| Port::reserve()));
    let (pairing, folder) =
        (Pairing { storages, state, network, ports }, tempfile::tempdir().unwrap());
    let mut nodes = Vec::new();
    for at in 0..3 {
        nodes.push(pairing.start(folder.path(), at).await);
    }
    nodes[0].init().await.unwrap();

    let session = nodes[1].session().await.unwrap();
    for number in 1..=20 {
        if number == 5 {
            nodes[0].shutdown().await.unwrap();
        }
        let put = Command::new(number.to_string(), Action::Put(sample(number)));
        assert_eq!(session.propose(put).await, Ok(Outcome::Stored));
        let count = session.propose(Command::new("count", Action::Increment)).await;
        assert_eq!(count, Ok(Outcome::Incremented(number as i64)));
    }
    for node in &nodes[1..] {
        node.snapshot().await.unwrap();
    }

    nodes[0] = pairing.start(folder.path(), 0).await;
    for (node, number) in nodes.iter().flat_map(|node| (1..=20).map(move |n| (node, n))) {
        let answer =
            eventually("a read", || node.query(Query::Get(number.to_string().into()))).await;
        assert!(matches!(answer, Answer::Found(entry) if entry.value == sample(number)));
    }
    assert_ne!(nodes[0].metrics().snapshots_installed, 0);
    for node in nodes {
        node.shutdown().await.unwrap();
    }
}

macro_rules! pairings {
    ($($name:ident: $storages:expr, $state:expr;)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn over_http() {
                fails_over_and_catches_up($storages, $state, true).await;
            }

            #[tokio::test]
            async fn over_a_memory_network() {
                fails_over_and_catches_up($storages, $state, false).await;
            }
        }
    )*};
}

pairings! {
    memory_log_and_memory_state: [Memory; 3], Memory;
    memory_log_and_rocksdb_state: [Memory; 3], Disk;
    rocksdb_log_and_memory_state: [Disk; 3], Memory;
    rocksdb_log_and_rocksdb_state: [Disk; 3], Disk;
    mixed_logs_and_memory_state: [Disk, Memory, Memory], Memory;
    mixed_logs_and_rocksdb_state: [Memory, Disk, Disk], Disk;
}
