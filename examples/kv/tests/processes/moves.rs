//! Nodes that come back with their folders at other addresses.

use raft_core::Status;
use raft_kv_rig::{Cluster, Port};

use crate::support::*;

/// Kills every node, and gives each a new address. Returns the old ones, where nobody may listen.
fn move_all(cluster: &mut Cluster) -> Vec<Port> {
    cluster.kill_all();
    let old = cluster.nodes.iter_mut().map(|node| node.move_to(Port::reserve())).collect();
    let join: Vec<_> = cluster.nodes.iter().map(|node| node.address()).collect();
    cluster.nodes.iter_mut().for_each(|node| node.join.clone_from(&join));
    old
}

fn restart_all(cluster: &mut Cluster, flags: &str) {
    cluster.kill_all();
    cluster.nodes.iter_mut().for_each(|node| node.with(flags).start());
}

async fn expect_addresses_recorded(cluster: &Cluster) {
    let has_all = |status: &Status| {
        cluster.nodes.iter().all(|node| {
            status.member(node.id).is_some_and(|it| it.address == node.address().to_string())
        })
    };
    for node in &cluster.nodes {
        node.api.wait_for("the new addresses", |status| status.ready && has_all(status)).await;
    }
}

#[tokio::test]
async fn a_cluster_that_may_move_heals_each_time_all_addresses_change() {
    let mut cluster = cluster(3, "--may-move").await;
    let mut old_addresses = Vec::new();
    for round in 0..2 {
        write_samples(&cluster[round + 1].api, round * 5..(round + 1) * 5).await;
        old_addresses.extend(move_all(&mut cluster));
        cluster.start_all();
        expect_addresses_recorded(&cluster).await;
    }
    // The record is all that they need from now on.
    cluster.nodes.iter_mut().for_each(|node| node.join.clear());
    restart_all(&mut cluster, "--may-move=false");
    cluster.whole().await;
    expect_samples(&cluster[3].api, 0..10).await;
}

#[tokio::test]
async fn two_nodes_that_may_move_swap_addresses() {
    let mut cluster = cluster(3, "--may-move").await;
    write_samples(&cluster[1].api, 0..5).await;
    swap_addresses(&mut cluster, 2, 3);
    cluster.start_all();
    expect_addresses_recorded(&cluster).await;
    cluster[1].kill();
    write_samples(&cluster[2].api, 5..10).await;
    expect_samples(&cluster[3].api, 0..10).await;
}

#[tokio::test]
async fn nodes_that_moved_without_the_flag_name_it_and_heal_with_it() {
    for swaps in [false, true] {
        let mut cluster = cluster(3, "--request-timeout 500ms").await;
        write_samples(&cluster[1].api, 0..5).await;
        let _old_addresses = if swaps {
            swap_addresses(&mut cluster, 2, 3);
            Vec::new()
        } else {
            move_all(&mut cluster)
        };
        restart_all(&mut cluster, "");
        for id in [2, 3] {
            expect_problem(&cluster[id], &["--may-move"]).await;
            cluster[id].api.call("PUT /kv/a").send().await.expect(503);
        }

        restart_all(&mut cluster, "--may-move");
        expect_addresses_recorded(&cluster).await;
        expect_samples(&cluster[2].api, 0..5).await;
    }
}
