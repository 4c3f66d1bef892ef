//! Three openraft nodes in one process, under load.

mod network;
mod store;

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bench_measure::in_process::{Leader, Run};
use clap::Parser;
use openraft::vote::RaftLeaderId;
use openraft::{
    Config, EmptyNode, Entry, EntryPayload, OptionalSend, RaftTypeConfig, ServerState,
    SnapshotPolicy, impls,
};

use crate::network::Router;
use crate::store::{Log, Machine};

#[derive(Clone, Debug)]
struct Empty;

impl Display for Empty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("empty")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Types;

// The defaults, but for the smallest log ids and the cheapest responder.
impl RaftTypeConfig for Types {
    type D = Empty;
    type R = ();
    type NodeId = u64;
    type Node = EmptyNode;
    type Term = u64;
    type LeaderId = impls::leader_id_std::LeaderId<u64, u64>;
    type Vote = impls::Vote<Self::LeaderId>;
    type Payload = EntryPayload<Empty, u64, EmptyNode>;
    type Entry = Entry<<Self::LeaderId as RaftLeaderId>::Committed, Self::Payload>;
    type Responder<T: OptionalSend + 'static> = impls::OneshotResponder<Self, T>;
    type Batch<T: OptionalSend + 'static> = impls::InlineBatch<T>;
    type AsyncRuntime = impls::TokioRuntime;
    type ErrorSource = impls::BoxedErrorSource;
}

type Raft = openraft::Raft<Types, Machine>;

/// The settings whose best value depends on the load. The suite tries them all.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    run: Run,
    /// Send appends without waiting for the answers to earlier ones
    #[arg(long)]
    pipeline: bool,
    /// Set `broadcast_submitted_on_append`
    #[arg(long)]
    eager: bool,
}

#[derive(Clone)]
struct Cluster {
    leader: Raft,
    machine: Machine,
}

impl Leader for Cluster {
    async fn propose(&self) -> Result<(), impl Display> {
        self.leader.client_write(Empty).await.map(drop)
    }

    async fn applied(&self) -> Result<u64> {
        Ok(self.machine.count())
    }
}

async fn start(arguments: &Arguments) -> Result<Cluster> {
    let config = Config {
        election_timeout_min: 1000,
        election_timeout_max: 2000,
        heartbeat_interval: 200,
        // The default of 300 cuts the batches of many clients.
        max_payload_entries: 4096,
        // Rare enough to cost nothing, yet the log's memory is used again.
        snapshot_policy: SnapshotPolicy::LogsSinceLast(500_000),
        max_in_snapshot_log_to_keep: 100_000,
        replication_lag_threshold: 1_000_000,
        broadcast_submitted_on_append: Some(arguments.eager),
        ..Config::default()
    };
    let (config, router) = (Arc::new(config.validate()?), Router::new(arguments.pipeline));
    let mut nodes = Vec::new();
    for id in 0..3 {
        let machine = Machine::default();
        let raft = Raft::new(id, config.clone(), router.clone(), Log::default(), machine.clone());
        nodes.push((raft.await?, machine));
    }
    router.connect(nodes.iter().map(|(raft, _)| raft.clone()).collect());
    let (leader, machine) = nodes.swap_remove(0);
    leader.initialize(BTreeSet::from([0, 1, 2])).await?;
    let wait = leader.wait(Some(Duration::from_secs(30)));
    wait.state(ServerState::Leader, "a leader").await?;
    wait.applied_index_at_least(Some(1), "its first commit").await?;
    Ok(Cluster { leader, machine })
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    arguments.run.measure(start(&arguments))
}
