//! Both sides of comparing digests: no alarm while the replicas are equal, whatever the faults and
//! upgrades, and an alarm once one of them is not.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::testing::rig::Cluster;

const COMPARISONS: u32 = 4;

/// Any other check of the run would catch replicas that really differ.
pub async fn compare_during_faults(cluster: Cluster, duration: Duration) {
    let end = Instant::now() + duration;
    for _ in 0..COMPARISONS {
        sleep(duration / (COMPARISONS + 1)).await;
        let id = cluster.world.pick(&cluster.ids());
        cluster.machine(id).view.lock().upgraded = cluster.world.chance(0.5);
        match cluster.call(id, async |raft| raft.verify().await).await {
            Ok(found) if !found.equal => {
                cluster.world.fail("equal replicas raise no alarm", found.to_string())
            }
            _ if Instant::now() >= end => return,
            _ => {}
        }
    }
}

/// In a cluster that has converged.
pub async fn plant_a_difference(cluster: &Cluster) {
    let Some(leader) = cluster.leader().and_then(|id| cluster.status(id)) else { return };
    let odd = cluster.world.pick(&leader.members).id;
    for id in cluster.ids() {
        if let Some(alarm) = cluster.status(id).and_then(|status| status.divergence) {
            cluster.world.fail("equal replicas raise no alarm", alarm.to_string());
        }
        cluster.machine(id).view.lock().upgraded = false;
    }
    cluster.machine(odd).view.lock().planted = true;
    if let Ok(found) = cluster.call(leader.id, async |raft| raft.verify().await).await
        && found.digests.contains_key(&odd)
        && found.digests.len() > 1
    {
        rare!(DifferenceFound);
        if found.equal || (found.digests.len() > 2 && found.odd != [odd]) {
            cluster.world.fail("a replica that differs is named", format!("{odd}, but {found}"));
        }
    }
}
