//! The check that a healthy majority serves while an outage lasts.

use std::time::{Duration, Instant};

use futures::future::join_all;
use raft_kv_rig::{Cluster, Node};
use tokio::time::{sleep, timeout};

use crate::outage::Outage;

/// The promise is 20 election timeouts, and the simulator holds the protocol to that. Real
/// processes may be short of CPU, so they get 100.
const PATIENCE: Duration = Duration::from_secs(30);
/// A lucky moment is not service: no call may fail for this long. It also outlasts the time for
/// which a leader goes on after a fault that it has yet to notice.
const SPELL: Duration = Duration::from_secs(2);
const REST: Duration = Duration::from_millis(50);

/// Waits for a spell in which every node that must serve does. Returns how long the first answers
/// of that spell took to come, or else the last failure.
pub async fn demand(cluster: &Cluster, outage: &Outage) -> Result<Duration, String> {
    assert!(outage.has_healthy_majority(), "nothing is promised during {outage:?}");
    let start = Instant::now();
    let mut failure = "no call was answered".to_owned();
    let spell = async {
        let mut began = None;
        loop {
            match try_all(cluster, outage).await {
                Ok(()) => {
                    let began = *began.get_or_insert_with(Instant::now);
                    if began.elapsed() >= SPELL {
                        return began - start;
                    }
                }
                Err(cause) => (began, failure) = (None, cause),
            }
            sleep(REST).await;
        }
    };
    let waited = timeout(PATIENCE + SPELL, spell).await;
    waited.map_err(|_| format!("after {PATIENCE:?} of {outage:?}, {failure}"))
}

async fn try_all(cluster: &Cluster, outage: &Outage) -> Result<(), String> {
    let leader = cluster.try_leader().await.ok_or("there is no leader")?.id.get();
    let nodes = outage.must_serve(leader);
    if nodes.is_empty() {
        return Err(format!("node {leader} leads, and reaches no healthy node"));
    }
    let tries = join_all(nodes.iter().map(|&id| write_and_read(&cluster[id]))).await;
    let blame = |(id, tried): (_, Result<(), String>)| {
        tried.map_err(|cause| format!("node {leader} leads, but node {id} fails: {cause}"))
    };
    nodes.iter().zip(tries).try_for_each(blame)
}

async fn write_and_read(node: &Node) -> Result<(), String> {
    for method in ["PUT", "GET"] {
        let reply = node.api.call(format!("{method} /kv/service/{}", node.id)).try_send().await?;
        if reply.status != 200 {
            return Err(format!("{method} was answered {reply:?}"));
        }
    }
    Ok(())
}
