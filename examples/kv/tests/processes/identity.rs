//! An operator's mistake with a node's folder or id loses no data (§3.8).

use std::fs;

use raft_core::Role;
use raft_kv_rig::{Cluster, Node};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_node_that_lost_its_data_heals_and_votes_again() {
    for storage in ["rocksdb", "memory"] {
        let mut cluster = cluster(3, &format!("--storage {storage}")).await;
        write_samples(&cluster[1].api, 0..10).await;
        // Each is needed for the next one's healing, and in the end no first copy is left.
        for id in 1..=3 {
            cluster[id].wipe();
            cluster[id].start();
            cluster.whole().await;
        }
        for node in &cluster.nodes {
            expect_samples(&node.api, 0..10).await;
        }
    }
}

/// A voter that is only silent may come back, so advising `recover` could split the cluster.
async fn expect_to_wait_for_the_others(node: &Node) {
    let problem = expect_problem(node, &["no leader"]).await;
    assert!(!problem.contains("recover"), "{problem}");
}

#[tokio::test]
async fn a_wiped_node_neither_makes_up_a_quorum_nor_founds_a_second_cluster() {
    let mut cluster = cluster(3, "--request-timeout 500ms").await;
    cluster[3].kill();
    write_samples(&cluster[1].api, 0..10).await;
    // Only node 1 has the samples now. Nodes 2 and 3 must not go on without it.
    cluster[1].kill();
    cluster[2].wipe();
    cluster[2].start();
    cluster[3].start();
    expect_to_wait_for_the_others(&cluster[3]).await;
    for id in [2, 3] {
        cluster[id].api.wait_for("it to listen", |_| true).await;
        cluster[id].api.call("PUT /kv/a").send().await.expect(503);
    }
    let forced = cluster[2].api.call("POST /raft/v1/init").json(json!({"force": true}));
    forced.settle().await.expect_error(409, "already_initialized");

    cluster[1].start();
    cluster.whole().await;
    expect_samples(&cluster[2].api, 0..10).await;
}

#[tokio::test]
async fn recover_is_advised_once_a_majority_is_back_without_its_data() {
    let mut cluster = cluster(3, "").await;
    cluster.kill_all();
    [1, 2].into_iter().for_each(|id| cluster[id].wipe());
    cluster.start_all();
    expect_problem(&cluster[3], &["{1, 2}", "without their storage", "`recover`"]).await;
}

#[tokio::test]
async fn another_clusters_data_is_refused_on_both_sides_and_left_untouched() {
    let (mut ours, mut theirs) = tokio::join!(cluster(3, ""), cluster(3, ""));
    write_samples(&ours[1].api, 0..5).await;
    write_samples(&theirs[1].api, 5..10).await;
    let ids = [ours.whole().await, theirs.whole().await];
    let ids = ids.map(|status| status.database_id.unwrap().to_string());
    theirs.kill_all();
    let before = raft_kv("inspect").on_folder_of(&theirs[3]).succeeds();

    ours[3].kill();
    ours[3].data_dir = theirs[3].data_dir.clone();
    ours[3].start();
    expect_problem(&ours[3], &[&ids[0], &ids[1]]).await;
    expect_problem(&ours[ours.leader().await], &[&ids[0], &ids[1]]).await;
    write_samples(&ours[1].api, 10..15).await;
    assert_eq!(ours[1].api.get("sample/5").await, None);
    assert!(ours[3].terminate().await.success());

    assert_eq!(raft_kv("inspect").on_folder_of(&theirs[3]).succeeds(), before);
    theirs.start_all();
    expect_samples(&theirs[3].api, 5..10).await;
    assert_eq!(theirs[3].api.keys("").await.len(), 5);
}

#[tokio::test]
async fn a_folder_is_refused_if_it_is_in_use_or_of_another_node_or_state() {
    let mut cluster = cluster(1, "").await;
    write_samples(&cluster[1].api, 0..3).await;
    let folder = cluster[1].data_dir.clone();
    let name = folder.to_str().unwrap();
    cluster.add().data_dir = folder.clone();
    cluster[2].start();
    expect_exit(&mut cluster[2], 5, &[name, "locked"]).await;

    cluster[1].kill();
    cluster[2].start();
    expect_exit(&mut cluster[2], 3, &[name, "node 1", "--id"]).await;
    cluster[1].with("--state memory").start();
    expect_exit(&mut cluster[1], 3, &[name, "in-memory", "--state"]).await;
    cluster[1].with("--state rocksdb").start();
    expect_samples(&cluster[1].api, 0..3).await;
}

#[tokio::test]
async fn a_node_with_another_state_format_cannot_join() {
    let mut cluster = cluster(1, "").await;
    cluster.add().with("--storage memory").start();
    expect_problem(&cluster[2], &["in-memory", "rocksdb"]).await;
    assert_eq!(cluster[1].api.status().await.unwrap().members.len(), 1);
}

/// A process with node 2's id, at an address of its own.
fn twin_of_node_2(cluster: &Cluster, folder: &str) -> Node {
    let mut twin = Node::new(RAFT_KV.as_ref(), 2, cluster.path(folder));
    twin.join.clone_from(&cluster[2].join);
    twin
}

#[tokio::test]
async fn a_second_process_with_a_members_id_is_refused() {
    let mut cluster = cluster(3, "").await;
    let members = cluster.whole().await.members;
    cluster[2].kill();
    copy_folder(&cluster[2].data_dir, &cluster.path("copy"));
    cluster[2].start();

    for (round, folder) in [(0, "empty"), (1, "copy")] {
        let mut twin = twin_of_node_2(&cluster, folder);
        twin.start();
        expect_problem(&twin, &[&cluster[2].address().to_string()]).await;
        write_samples(&cluster[2].api, round * 5..(round + 1) * 5).await;
        let (leader, refused) = (cluster.whole().await, twin.api.status().await.unwrap());
        assert_eq!(leader.members, members);
        assert!(refused.role != Role::Leader && refused.last_log_index < leader.last_log_index);
    }
}

/// Copies node 3's folder, lets the node acknowledge more, and puts the copy back.
async fn roll_back_node_3(cluster: &mut Cluster) {
    let (folder, copy) = (cluster[3].data_dir.clone(), cluster.path("copy"));
    cluster[3].kill();
    copy_folder(&folder, &copy);
    cluster[3].start();
    write_samples(&cluster[1].api, 0..10).await;
    expect_synced_on_followers(cluster).await;
    cluster[3].wipe();
    fs::rename(&copy, &folder).unwrap();
}

#[tokio::test]
async fn a_leader_reports_an_old_copy_of_a_folder_and_goes_on() {
    let mut cluster = cluster(3, STEADY).await;
    roll_back_node_3(&mut cluster).await;
    cluster[3].start();
    expect_problem(&cluster[1], &["node 3", "copy"]).await;
    write_samples(&cluster[1].api, 10..15).await;
    expect_samples(&cluster[3].api, 0..15).await;
}

#[tokio::test]
async fn an_old_copy_with_a_new_incarnation_has_no_vote_until_it_has_caught_up() {
    let mut cluster = cluster(3, "--request-timeout 2s").await;
    roll_back_node_3(&mut cluster).await;
    raft_kv("reincarnate").on_folder_of(&cluster[3]).succeeds();
    cluster[2].kill();
    cluster[3].start();
    expect_to_wait_for_the_others(&cluster[1]).await;
    cluster[1].api.call("PUT /kv/a").send().await.expect(503);

    cluster[2].start();
    cluster.whole().await;
    cluster[2].kill();
    write_samples(&cluster[3].api, 10..15).await;
    expect_samples(&cluster[3].api, 0..15).await;
}
