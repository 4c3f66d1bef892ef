//! Three nodes in one process keep a counter over loopback HTTP, and go on when their leader
//! stops. With `--serve`, they stay up for you to try.

use raft_core::{BoxError, Context, Raft, Service};
use raft_http::HttpNetwork;
use raft_memstore::{InMemory, MemStorage, State};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Counter(i64);

impl Service for Counter {
    type Command = i64; // An amount to add.
    type Response = i64; // The new total.
    type Query = ();
    type Answer = i64;
}

impl State for Counter {
    type Service = Self;
    const FORMAT: &str = "counter";

    fn apply(&mut self, _: Context, amount: i64) -> i64 {
        self.0 = self.0.saturating_add(amount);
        self.0
    }

    fn query(&self, (): ()) -> i64 {
        self.0
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let serve = match std::env::args().skip(1).collect::<Vec<_>>().as_slice() {
        [] => false,
        [flag] if flag == "--serve" => true,
        _ => return Err("the only option is --serve".into()),
    };

    let mut networks = Vec::new();
    for _ in 0..3 {
        networks.push(HttpNetwork::bind("127.0.0.1:0").await?);
    }
    let addresses: Vec<_> = networks.iter().map(HttpNetwork::address).collect();
    let mut nodes = Vec::new();
    for (id, network) in (1..).zip(networks) {
        nodes.push(start(id, network, &addresses).await?);
    }
    nodes[0].init().await?; // Once ever, on one node.
    println!("Started three nodes, at {}.", addresses.join(", "));

    // Any node takes a write. In a session it is applied exactly once, whatever fails.
    for node in &nodes {
        let total = node.session().await?.propose(5).await?;
        println!("Added 5 through node {}: the total is {total}.", node.id());
    }

    let leader = nodes[0].wait_for_leader().await?;
    let stopped = nodes.remove(leader.get() as usize - 1);
    stopped.shutdown().await?;
    println!("Stopped the leader, node {leader}.");
    let total = nodes[0].session().await?.propose(27).await?;
    let successor = nodes[0].wait_for_leader().await?;
    println!("Added 27 under the new leader, node {successor}: the total is {total}.");

    let network = HttpNetwork::bind(stopped.status().address).await?;
    nodes.push(start(leader.get(), network, &addresses).await?);
    println!("Started node {leader} again, empty. It copies the state from the others.");
    for node in &nodes {
        node.wait_for_leader().await?;
        let total = node.query(()).await?; // It sees every acknowledged write.
        println!("Node {} reads {total}.", node.id());
        assert_eq!(total, 5 + 5 + 5 + 27, "a write was lost or applied twice");
    }
    println!("Every node agrees, and no write was lost.");

    if serve {
        keep_serving(&nodes[0]).await?;
    }
    for node in nodes {
        node.shutdown().await?;
    }
    Ok(())
}

async fn start(id: u64, network: HttpNetwork, join: &[String]) -> raft_core::Result<Raft<Counter>> {
    Raft::builder(id)
        .storage(MemStorage::new()) // `RocksStorage::open(folder)?` would make it durable.
        .network(network)
        .state_machine(InMemory::new(Counter::default()))
        .join(join)
        .start()
        .await
}

/// Writes until the process is stopped, so that there is something to watch.
async fn keep_serving(node: &Raft<Counter>) -> raft_core::Result<()> {
    let url = format!("http://{}/raft", node.status().address);
    println!("\nThe cluster stays up, and adds 1 ten times a second, until Ctrl-C. Try:");
    println!("  {url}/ui    in a browser");
    println!("  curl {url}/v1/status");
    println!("  curl {url}/v1/metrics");
    println!("  curl -X POST {url}/v1/transfer -d '{{}}'    to move the leadership");
    let session = node.session().await?;
    loop {
        session.propose(1).await?;
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
}
