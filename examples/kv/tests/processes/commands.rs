//! The client's commands.

use std::fs;

use raft_kv::MAX_VALUE_SIZE;
use raft_kv_rig::Cluster;

use crate::support::{RAFT_KV, cluster, noise, raft_kv};

#[tokio::test]
async fn the_commands_store_read_count_list_and_delete() {
    let cluster = cluster(2, "--storage memory").await;
    let run = |words: &str| raft_kv(words).via(&cluster[2]);
    let version = run("put a/text -5").succeeds();
    assert_eq!(run("get a/text").succeeds(), "-5");
    assert_eq!(run("get a/text --print-version").succeeds(), version);
    assert_eq!(
        run(&format!("get a/text --consistency stale --min-index {version}")).succeeds(),
        "-5"
    );
    assert_eq!(run("incr a/text").succeeds(), "-4\n");
    run(&format!("put a/text x --if-match {version}")).fails(1, &["has version"]);
    run("put a/text x --if-missing").fails(1, &["has version"]);

    let binary = noise(1, 100_000);
    fs::write(cluster.path("file"), &binary).unwrap();
    run("put a/file").path("--file", &cluster.path("file")).succeeds();
    run("put b/piped --if-missing").input(&binary).succeeds();
    assert!(run("get a/file").ends(0).0 == binary);
    assert!(cluster[1].api.get("b/piped").await == Some(binary));
    run("incr a/file").fails(1, &["decimal number"]);
    run("put large").input(vec![0; MAX_VALUE_SIZE + 1]).fails(2, &["8 MiB"]);
    run(&format!("put {} x", "k".repeat(4097))).fails(2, &["4097 bytes"]);
    run("put a --file no-such-file").fails(2, &["no-such-file"]);

    assert_eq!(run("list").succeeds(), "a/file\na/text\nb/piped\n");
    assert_eq!(run("list a/ -0").succeeds(), "a/file\0a/text\0");
    assert_eq!(run("list --after a/file --limit 1").succeeds(), "a/text\n");
    assert_eq!(run("delete a/text").succeeds(), "");
    run("get a/text").fails(1, &["does not exist"]);
}

#[tokio::test]
async fn list_goes_on_past_a_full_page() {
    let cluster = cluster(1, "--storage memory").await;
    let keys: Vec<_> = (0..1100).map(|number| format!("{number:04000}")).collect();
    for some in keys.chunks(50) {
        futures::future::join_all(some.iter().map(|key| cluster[1].api.put(key, ""))).await;
    }
    assert!(raft_kv("list").via(&cluster[1]).succeeds().lines().eq(&keys));
}

#[tokio::test]
async fn a_command_says_when_the_cluster_is_away() {
    let cluster = Cluster::new(RAFT_KV, 1, "");
    let address = cluster[1].address().to_string();
    raft_kv("put a b --timeout 200ms").env("RAFT_KV_CLUSTER", &address).fails(6, &[&address]);
}
