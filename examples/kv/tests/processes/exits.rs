//! However a node ends, the process has the status that the manual gives.
//!
//! Exit handlers destroy RocksDB's global locks, and a thread that is still closing a database then
//! aborts the process. That race is rare, so here the handlers themselves abort.

use std::fs;

use raft_kv_rig::Cluster;

use crate::support::*;

async fn one_node() -> (Cluster, Host) {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    let host = Host::of(&mut cluster);
    host.abort_in_exit_handlers();
    let cluster = cluster.found().await;
    write_samples(&cluster[1].api, 0..3).await;
    (cluster, host)
}

#[tokio::test]
async fn no_end_of_a_node_or_an_offline_command_runs_the_exit_handlers() {
    let (mut cluster, host) = one_node().await;
    assert!(cluster[1].terminate().await.success());

    let offline = |words: &str| raft_kv(words).on_folder_of(&cluster[1]).on(&host);
    offline("inspect").succeeds();
    offline("log").succeeds_unread();
    offline("recover").input("no\n").fails(1, &["nothing was changed"]);

    let node = &mut cluster[1];
    node.with("--state memory").start();
    expect_exit(node, 3, &["--state"]).await;

    node.with("--state rocksdb").start();
    write_samples(&node.api, 3..4).await;
    host.fill_disk("/1/log/");
    let _ = node.api.call("PUT /kv/a").try_send().await;
    expect_exit(node, 5, &["No space left"]).await;

    host.fill_disk("");
    node.start();
    expect_samples(&node.api, 0..4).await;
    fs::rename(&node.data_dir, node.data_dir.with_extension("moved")).unwrap();
    expect_exit(node, 4, &["moved"]).await;
}

#[tokio::test]
async fn a_node_whose_disk_hangs_still_ends_on_sigterm() {
    let (mut cluster, host) = one_node().await;
    host.hang_syncs_past(Some(0));
    assert_eq!(cluster[1].terminate().await.code(), Some(6));
    expect_in_log(&cluster[1], "did not close in time").await;

    host.hang_syncs_past(None);
    cluster[1].start();
    expect_samples(&cluster[1].api, 0..3).await;
}
