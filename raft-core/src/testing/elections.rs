//! The experiment of §9.4: how long five nodes on a wide-area network go without a leader.

use std::fmt;
use std::time::Duration;

use super::rig::{self, Cluster, Crash, Setup, Violation, Weather};
use crate::protocol::{Message, Rpc};
use crate::{Config, NodeId};

const NODES: u64 = 5;
const HUB: u64 = 2;
const LIMIT: Duration = Duration::from_secs(60);

/// How the cluster loses its leader. Nodes fail in silence.
#[derive(Clone, Copy)]
pub enum Outage {
    /// This many nodes fail, the leader among them.
    Down(usize),
    /// The leader fails, and so do all links but those of one node, which has missed some writes.
    OneHub { missed_kilobytes: u64 },
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down(count) => write!(f, "{count} of {NODES} down"),
            Self::OneHub { missed_kilobytes } => write!(f, "one hub, {missed_kilobytes} kB behind"),
        }
    }
}

/// From the outage until every node that is left has heard from a new leader.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost {
    pub time: Duration,
    pub bytes: u64,
}

pub fn measure(seed: u64, outage: Outage) -> Result<Cost, Violation> {
    let mut cost = Cost::default();
    rig::run(seed, 60, None, async |cluster| {
        let (world, config) =
            (&cluster.world, Config::default().election_timeout(Duration::from_millis(300)));
        for id in 1..=NODES {
            cluster.add_host(id, Setup::new(id, NODES, config.clone()));
            cluster.start(id).await;
        }
        if let Err(error) = cluster.call(1, async |raft| raft.init().await).await {
            cluster.give_up(&format!("a cluster is founded: {error}")).await;
        }
        if let Outage::OneHub { missed_kilobytes } = outage {
            leave_hub_behind(&cluster, missed_kilobytes).await;
        }
        cluster.network.wires.lock().weather = Weather::calm(30..=40);
        // Ends at a random point between two heartbeats.
        tokio::time::sleep(Duration::from_millis(world.draw(180..=239))).await;

        let ids = cluster.ids();
        let (failed, survivors) = match outage {
            Outage::Down(count) => ids.split_at(count),
            Outage::OneHub { .. } => {
                [(3, 4), (3, 5), (4, 5)].into_iter().for_each(|(a, b)| cluster.cut(a, b));
                ids.split_at(1)
            }
        };
        failed.iter().for_each(|id| cluster.crash(*id, Crash::PowerLoss));
        let so_far = || (world.now(), cluster.network.wires.lock().bytes_sent);
        let before = so_far();
        for id in survivors {
            if tokio::time::timeout(LIMIT, hears_of_new_leader(&cluster, *id, failed))
                .await
                .is_err()
            {
                cluster.give_up("a leader is elected").await;
            }
        }
        let after = so_far();
        cost = Cost { time: after.0 - before.0, bytes: after.1 - before.1 };
    })?;
    Ok(cost)
}

/// From now on, the hub gets the leader's heartbeats but none of its entries.
async fn leave_hub_behind(cluster: &Cluster, kilobytes: u64) {
    cluster.network.wires.lock().filter = Some(Box::new(|to, envelope| {
        to.get() != HUB || !matches!(envelope.message, Message::Raft(_, Rpc::Append { .. }))
    }));
    for _ in 0..kilobytes {
        if let Err(error) = cluster.write(1, 1000).await {
            cluster.give_up(&format!("a write succeeds: {error}")).await;
        }
    }
}

async fn hears_of_new_leader(cluster: &Cluster, id: NodeId, failed: &[NodeId]) {
    let waiting = cluster.call(id, async |raft| {
        raft.shared.status.wait(|status| status.leader.filter(|id| !failed.contains(id))).await;
        Ok(())
    });
    if let Err(error) = waiting.await {
        cluster.give_up(&format!("node {id} keeps running: {error}")).await;
    }
}
