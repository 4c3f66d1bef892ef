//! Ten times more writes at once than a node may queue.

use std::collections::BTreeSet;

use futures::future::join_all;
use raft_kv_rig::{Api, Cluster};

use crate::support::{cluster, noise};

const VALUE_SIZE: usize = 32 << 10;
const QUEUE_SIZE: usize = 16 * VALUE_SIZE;
const BURST: usize = 10 * QUEUE_SIZE / VALUE_SIZE;
const MIB: u64 = 1 << 20;

#[derive(Default)]
struct Tally {
    sent: usize,
    applied: BTreeSet<String>,
    refused: BTreeSet<String>,
}

impl Tally {
    /// Sends bursts through `api` until this many more bytes have been refused.
    async fn overload(&mut self, api: &Api, bytes: u64) {
        let goal = self.refused.len() + bytes as usize / VALUE_SIZE;
        let value = noise(0, VALUE_SIZE);
        while self.refused.len() < goal {
            let keys: Vec<_> = (self.sent..self.sent + BURST).map(|n| n.to_string()).collect();
            self.sent += BURST;
            let put =
                async |key| api.call(format!("PUT /kv/{key}")).body(value.clone()).send().await;
            for (reply, key) in join_all(keys.iter().map(put)).await.into_iter().zip(keys.clone()) {
                if reply.status == 200 {
                    self.applied.insert(key);
                } else {
                    reply.expect_error(503, "overloaded");
                    self.refused.insert(key);
                }
            }
            assert!(self.applied.len() < 10 * goal, "hardly any write is refused");
        }
    }
}

fn memory(cluster: &Cluster) -> Vec<u64> {
    cluster.nodes.iter().map(|node| node.usage().unwrap().memory).collect()
}

#[tokio::test]
async fn excess_writes_are_refused_with_flat_memory_and_the_same_leader() {
    let flags = format!(
        "--max-queue-size {QUEUE_SIZE} --max-command-size {QUEUE_SIZE} --election-timeout 3s \
         --request-timeout 1min --memory-budget 16MiB --log-cache-size 1MiB"
    );
    let cluster = cluster(3, &flags).await;
    let leader = cluster.whole().await;
    let apis = [1, 2].map(|id| Api::http2(cluster[id].address()));
    let mut tally = Tally::default();
    for api in &apis {
        tally.overload(api, 32 * MIB).await;
    }
    let warm = memory(&cluster);
    for api in &apis {
        tally.overload(api, 128 * MIB).await;
    }
    for (before, after) in warm.into_iter().zip(memory(&cluster)) {
        assert!(after < before + 48 * MIB, "from {} to {} MiB", before / MIB, after / MIB);
    }

    let after = cluster.whole().await;
    assert_eq!((after.id, after.term), (leader.id, leader.term));
    assert!(!tally.applied.is_empty());
    assert!(BTreeSet::from_iter(cluster[3].api.keys("").await) == tally.applied);
}
