//! The experiment of §9.4: how long five nodes on a wide-area network go without a leader.

use std::time::Duration;

use super::rig::{self, Cluster, Crash, Setup, Violation, Weather};
use crate::{Config, NodeId};

const NODES: u64 = 5;
const LIMIT: Duration = Duration::from_secs(60);

/// From the silent failure of the leader and `down - 1` others, until every other node has heard
/// from a new leader.
pub fn measure(seed: u64, down: usize) -> Result<Duration, Violation> {
    let mut took = Duration::ZERO;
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
        cluster.network.wires.lock().weather = Weather::calm(30..=40);
        // Ends at a random point between two heartbeats.
        tokio::time::sleep(Duration::from_millis(world.draw(180..=239))).await;

        let ids = cluster.ids();
        let (failed, survivors) = ids.split_at(down);
        failed.iter().for_each(|id| cluster.crash(*id, Crash::PowerLoss));
        let began = world.now();
        for id in survivors {
            if tokio::time::timeout(LIMIT, hears_of_new_leader(&cluster, *id, failed))
                .await
                .is_err()
            {
                cluster.give_up("a leader is elected").await;
            }
        }
        took = world.now() - began;
    })?;
    Ok(took)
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
