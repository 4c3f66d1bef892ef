//! A client that reads, then follows the events from node to node.

use tokio::time::{Instant, sleep, timeout};

use super::plan::Plan;
use crate::testing::rig::Cluster;
use crate::{Consistency, Error, ErrorKind, Index};

pub async fn run(cluster: Cluster, plan: Plan, end: Instant) {
    let (world, mut cursor) = (&cluster.world, Index::default());
    while Instant::now() < end {
        let node = world.pick(&cluster.ids());
        let follow = cluster.call(node, async |raft| {
            let mut changes = raft.subscribe(cursor);
            loop {
                let events = changes.recv().await?;
                let checked = world.history.lock().notified(cursor, &events);
                world.check(checked);
                cursor = events.cursor;
            }
        });
        let ended: Result<Result<(), Error>, _> = timeout(plan.longest_timeout() * 2, follow).await;
        if matches!(ended, Ok(Err(error)) if error.kind() == ErrorKind::TooOld)
            && let Ok(read) = cluster.read(node, Consistency::Stale(Index::default()), 0, 0).await
        {
            cursor = read.cursor;
        }
        sleep(plan.longest_timeout() / 4).await;
    }
}
