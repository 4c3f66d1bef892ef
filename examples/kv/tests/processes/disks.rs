//! Disks that fill, and bytes that rot.

use std::fs;
use std::path::{Path, PathBuf};

use raft_kv_rig::{Cluster, Node};

use crate::support::*;

/// Starts the node so that no file of its can grow past 256 KiB or so.
fn start_with_a_small_disk(node: &mut Node) {
    node.start_in_shell("ulimit -f 512");
}

/// The files under `folder` that hold a sample, and where in each.
fn places_of(number: u64, folder: &Path) -> Vec<(PathBuf, Vec<u8>, usize)> {
    // A file's own framing may cut a sample in two, so try both ends.
    let sample = sample(number);
    let ends = [&sample[..16], &sample[sample.len() - 16..]];
    let find = |path| {
        let bytes = fs::read(&path).unwrap();
        let at = bytes.windows(16).position(|window| ends.contains(&window))?;
        Some((path, bytes, at))
    };
    let places: Vec<_> = files_in(folder).into_iter().filter_map(find).collect();
    assert!(!places.is_empty(), "sample {number} is nowhere in {}", folder.display());
    places
}

fn flip_a_bit_of(number: u64, folder: &Path) {
    for (path, mut bytes, at) in places_of(number, folder) {
        bytes[at] ^= 1;
        fs::write(path, bytes).unwrap();
    }
}

#[tokio::test]
async fn a_node_whose_disk_fills_stops_and_opens_whole_once_there_is_room() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    start_with_a_small_disk(&mut cluster[1]);
    let mut cluster = cluster.found().await;
    let mut acknowledged = 0;
    loop {
        let put = cluster[1].api.call(format!("PUT /kv/sample/{acknowledged}"));
        match put.body(sample(acknowledged)).try_send().await {
            Ok(reply) if reply.status == 200 => acknowledged += 1,
            Ok(reply) => assert!(matches!(reply.status, 503 | 504), "{reply:?}"),
            Err(_) => break,
        }
        assert!(acknowledged < 1000, "the disk never filled");
    }
    expect_exit(&mut cluster[1], 5, &["File too large", "has room", "start this node again"]).await;

    assert!(acknowledged > 50);
    cluster[1].start();
    write_samples(&cluster[1].api, acknowledged..acknowledged + 5).await;
    expect_samples(&cluster[1].api, 0..acknowledged + 5).await;
}

#[tokio::test]
async fn a_command_says_when_its_writes_outcome_is_unknown() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    start_with_a_small_disk(&mut cluster[1]);
    let cluster = cluster.found().await;
    let put = raft_kv("put large --timeout 5s").via(&cluster[1]).input(noise(0, 1 << 20));
    put.fails(7, &["may have been applied"]);
}

#[tokio::test]
async fn a_cluster_goes_on_when_its_leaders_disk_fills() {
    let mut cluster = Cluster::new(RAFT_KV, 3, "");
    start_with_a_small_disk(&mut cluster[1]);
    let mut cluster = cluster.found().await;
    cluster[2].api.put("large", noise(0, 1 << 20)).await;
    expect_exit(&mut cluster[1], 5, &["File too large"]).await;
    write_samples(&cluster[2].api, 0..5).await;

    cluster[1].start();
    expect_samples(&cluster[1].api, 0..5).await;
    assert!(cluster[1].api.get("large").await == Some(noise(0, 1 << 20)));
}

#[tokio::test]
async fn a_damaged_log_is_named_and_the_advice_heals_the_node() {
    let mut cluster = cluster(3, "").await;
    for (first, crashed) in [(0, true), (10, false)] {
        write_samples(&cluster[1].api, first..first + 10).await;
        expect_synced_on_followers(&cluster).await;
        if crashed {
            cluster[3].kill();
        } else {
            assert!(cluster[3].terminate().await.success());
        }
        let folder = cluster[3].data_dir.clone();
        flip_a_bit_of(first + 5, &folder.join("log"));
        cluster[3].start();
        expect_exit(&mut cluster[3], 4, &[folder.to_str().unwrap(), "damaged", "aside"]).await;

        fs::rename(&folder, cluster.path(&format!("aside-{first}"))).unwrap();
        cluster[3].start();
        cluster.whole().await;
        expect_samples(&cluster[3].api, 0..first + 10).await;
    }
}

#[tokio::test]
async fn a_damaged_snapshot_is_named() {
    for state in ["rocksdb", "memory"] {
        let mut cluster = cluster(1, &format!("--state {state}")).await;
        write_samples(&cluster[1].api, 0..10).await;
        cluster[1].api.call("POST /raft/v1/snapshot").settle().await.expect(200);
        cluster[1].kill();
        flip_a_bit_of(5, &cluster[1].data_dir.join("snapshots"));
        cluster[1].start();
        expect_exit(&mut cluster[1], 4, &["snapshot", "damaged", "restore"]).await;
    }
}

#[tokio::test]
async fn a_last_record_that_a_crash_cut_off_is_no_damage() {
    let mut cluster = cluster(1, "").await;
    write_samples(&cluster[1].api, 0..10).await;
    cluster[1].kill();
    for (path, bytes, at) in places_of(9, &cluster[1].data_dir.join("log")) {
        fs::write(path, &bytes[..at]).unwrap();
    }
    cluster[1].start();
    expect_samples(&cluster[1].api, 0..9).await;
    assert_eq!(cluster[1].api.get("sample/9").await, None);
}
