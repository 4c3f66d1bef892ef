//! Three `raft-core` nodes in one process, with default settings, under load.

use std::fmt::Display;

use anyhow::Result;
use bench_measure::in_process::{Leader, Run};
use clap::Parser;
use raft_core::{Context, Raft, Service};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};

const ADDRESSES: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Default, serde::Deserialize, serde::Serialize)]
struct Count(u64);

impl Service for Count {
    type Command = ();
    type Response = ();
    type Query = ();
    type Answer = u64;
}

impl State for Count {
    type Service = Self;
    const FORMAT: &str = "count";

    fn apply(&mut self, _: Context, (): ()) {
        self.0 += 1;
    }

    fn query(&self, (): ()) -> u64 {
        self.0
    }
}

#[derive(Clone)]
struct Cluster {
    leader: Raft<Count>,
    _nodes: Vec<Raft<Count>>,
}

impl Leader for Cluster {
    fn propose(&self) -> impl Future<Output = Result<(), impl Display>> + Send {
        self.leader.propose(())
    }

    async fn applied(&self) -> Result<u64> {
        Ok(self.leader.query(()).await?)
    }
}

async fn start() -> Result<Cluster> {
    let network = MemNetwork::new();
    let mut nodes = Vec::new();
    for (id, address) in (1u64..).zip(ADDRESSES) {
        let node = Raft::builder(id)
            .storage(MemStorage::new())
            .network(network.node(address))
            .state_machine(InMemory::new(Count::default()))
            .join(ADDRESSES);
        nodes.push(node.start().await?);
    }
    nodes[0].init().await?;
    // It returns only once all three vote, so that no run measures a smaller quorum.
    nodes[0].set_voters([1u64, 2, 3]).await?;
    let leader = nodes[0].wait_for_leader().await?;
    Ok(Cluster { leader: nodes[leader.get() as usize - 1].clone(), _nodes: nodes })
}

fn main() -> Result<()> {
    Run::parse().measure(start())
}
