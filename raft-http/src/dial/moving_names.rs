//! Nodes that come back under the same name at another IP address. A table stands in for DNS, and
//! only Linux has more than one loopback address to move between.

use std::collections::BTreeMap;
use std::net::{IpAddr, TcpListener};

use parking_lot::Mutex;
use raft_core::{Context, Raft, Service};
use raft_memstore::{InMemory, MemStorage, State};
use serde::{Deserialize, Serialize};

use crate::{Client, HttpNetwork};

static NAMES: Mutex<BTreeMap<&str, IpAddr>> = Mutex::new(BTreeMap::new());

pub(super) fn lookup(name: &str) -> Option<IpAddr> {
    NAMES.lock().get(name).copied()
}

#[derive(Clone, Serialize, Deserialize)]
struct Tally(u64);

impl Service for Tally {
    type Command = ();
    type Response = u64;
    type Query = ();
    type Answer = ();
}

impl State for Tally {
    type Service = Self;
    const FORMAT: &str = "tally";

    fn apply(&mut self, _: Context, (): ()) -> u64 {
        self.0 += 1;
        self.0
    }

    fn query(&self, (): ()) {}
}

#[tokio::test]
async fn peers_and_clients_resolve_a_name_again_when_they_reconnect() {
    let port = TcpListener::bind("127.0.0.81:0").unwrap().local_addr().unwrap().port();
    let names = ["one.test", "two.test"];
    let addresses = names.map(|name| format!("{name}:{port}"));
    let storages = [MemStorage::new(), MemStorage::new()];
    let point = |i: usize, last: u8| NAMES.lock().insert(names[i], [127, 0, 0, last].into());
    let start = async |i: usize| {
        let listen = format!("{}:{port}", lookup(names[i]).unwrap());
        let network = HttpNetwork::builder().advertise(&addresses[i]).bind(listen).await.unwrap();
        let (server, machine) = (network.server(), InMemory::new(Tally(0)));
        let node = Raft::builder(i as u64 + 1).storage(storages[i].clone()).network(network);
        let raft = node.state_machine(machine).join(&addresses).start().await.unwrap();
        server.serve_clients(&raft);
        raft
    };
    point(0, 81);
    point(1, 82);
    let mut nodes = [start(0).await, start(1).await];
    nodes[0].init().await.unwrap();
    let client = Client::<Tally>::connect(&addresses).await.unwrap();
    assert_eq!(client.propose(()).await.unwrap(), 1);

    // A write needs both nodes, and in the end neither is where the client first found it.
    for (i, last, total) in [(0, 83, 2), (1, 84, 3)] {
        nodes[i].shutdown().await.unwrap();
        point(i, last);
        nodes[i] = start(i).await;
        assert_eq!(client.propose(()).await.unwrap(), total);
    }
}
