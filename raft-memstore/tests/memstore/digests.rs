//! Replicas that differ are reported, and those that do not are not.

use std::collections::{HashMap, HashSet};

use raft_core::{ErrorKind, NodeId, Result};
use raft_memstore::{InMemory, MemStorage};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::support::{Cluster, MINUTE, service, within_a_minute};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Sum {
    total: i64,
    /// What this node alone adds to its next command.
    #[serde(skip)]
    slip: i64,
}

service!(Sum, i64, i64, |it, n| it.total += n + std::mem::take(&mut it.slip), |it| it.total);

#[tokio::test(start_paused = true)]
async fn a_result_that_differs_once_is_reported_until_the_replica_is_replaced() -> Result<()> {
    let mut cluster = Cluster::of(3);
    let mut nodes = vec![cluster.start::<Sum>(1).await?, cluster.start::<Sum>(2).await?];
    nodes.push(cluster.start_with(3, InMemory::new(Sum { total: 0, slip: 1 })).await?);
    nodes[0].init().await?;
    nodes[0].propose(5).await?;

    let all_report = || nodes.iter().all(|node| node.status().divergence.is_some());
    within_a_minute("every member reports it", all_report).await;
    for node in &nodes {
        node.propose(1).await?;
        let status = node.status();
        assert_eq!(status.divergence.unwrap().odd, [NodeId::new(3)]);
        assert!(status.problem.unwrap().contains("disagrees with node 3"));
        assert!(node.metrics().divergences > 0);
    }

    nodes[2].shutdown().await?;
    let without_it = nodes[1].verify().await?;
    assert!(without_it.equal && without_it.unchecked.contains_key(&3.into()), "{without_it}");
    assert!(nodes[1].status().divergence.is_some());

    cluster.disks[2] = MemStorage::new();
    nodes[2] = cluster.start::<Sum>(3).await?;
    let all_clear = || nodes.iter().all(|node| node.status().problem.is_none());
    within_a_minute("the alarm ends", all_clear).await;
    assert_eq!(nodes[2].verify().await?.digests.len(), 3);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn two_members_that_differ_name_nobody() -> Result<()> {
    let cluster = Cluster::of(2);
    let first = cluster.start::<Sum>(1).await?;
    let second = cluster.start_with(2, InMemory::new(Sum { total: 1, slip: 0 })).await?;
    first.init().await?;
    let found = second.verify().await?;
    assert!(!found.equal && found.odd.is_empty() && found.digests.len() == 2, "{found}");

    first.shutdown().await?;
    sleep(MINUTE).await;
    assert_eq!(second.verify().await.unwrap_err().kind(), ErrorKind::NoLeader);
    Ok(())
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Tags {
    by_size: HashMap<u64, HashSet<u64>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct UpgradedTags {
    by_size: HashMap<u64, HashSet<u64>>,
    #[serde(default)]
    limit: u32,
}

service!(Tags, u64, (), |it, n| it.by_size.entry(n).or_default().extend(0..n), |_| ());
service!(UpgradedTags, u64, (), |it, n| it.by_size.entry(n).or_default().extend(0..n), |_| ());

#[tokio::test(start_paused = true)]
async fn hash_collections_and_an_upgrade_raise_no_alarm() -> Result<()> {
    let cluster = Cluster::of(3);
    let old = cluster.found::<Tags>().await?;
    for size in 0..30 {
        old[0].propose(size).await?;
    }
    old[2].snapshot().await?;
    let found = old[1].verify().await?;
    assert!(found.equal && found.digests.len() == 3, "{found}");

    old[2].shutdown().await?;
    let new = cluster.start::<UpgradedTags>(3).await?;
    sleep(MINUTE).await;
    let found = new.verify().await?;
    assert!(found.equal && found.unchecked[&3.into()].contains("another shape"), "{found}");
    for metrics in [old[0].metrics(), old[1].metrics(), new.metrics()] {
        assert!(metrics.verifications > 2 && metrics.divergences == 0);
    }
    Ok(())
}
