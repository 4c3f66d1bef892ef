//! Backups, and recovery from the loss of a majority.

use std::fs;
use std::path::Path;

use raft_kv_rig::Cluster;

use crate::support::*;

#[tokio::test]
async fn a_backup_becomes_a_new_cluster_with_a_new_database_id() {
    for (storage, flags) in [("rocksdb", ""), ("memory", "--state memory")] {
        let old = cluster(2, &format!("--storage {storage}")).await;
        write_samples(&old[1].api, 0..20).await;
        let backup = back_up(&old, 2).await;
        write_samples(&old[1].api, 20..21).await;

        let mut new = Cluster::new(RAFT_KV, 3, flags);
        let said = restore(&new[2], &backup).succeeds();
        new.start_all();
        let database = new.whole().await.database_id.unwrap();
        assert_ne!(Some(database), old.whole().await.database_id);
        expect_words(&said, &[&database.to_string(), flags]);
        assert_eq!(new[1].api.keys("").await.len(), 20);
        write_samples(&new[1].api, 20..25).await;
        expect_samples(&new[3].api, 0..25).await;
    }
}

#[tokio::test]
async fn a_member_seeded_from_a_backup_needs_only_the_logs_tail() {
    let mut cluster = cluster(1, "--snapshot-log-size 64KiB").await;
    write_samples(&cluster[1].api, 0..60).await;
    purge_log(&cluster[1]).await;
    let backup = back_up(&cluster, 1).await;
    write_samples(&cluster[1].api, 60..65).await;

    raft_kv("restore --seed").on_folder_of(cluster.add()).path("", &backup).succeeds();
    cluster.add();
    cluster.start_all();
    cluster.whole().await;
    expect_samples(&cluster[2].api, 0..65).await;
    for (id, installed) in [(2, 0), (3, 1)] {
        let metrics = cluster[id].api.call("GET /raft/v1/metrics").send().await.body;
        let line = format!("\nraft_snapshots_installed_total {installed}\n");
        expect_words(str::from_utf8(&metrics).unwrap(), &[&line]);
    }
}

#[tokio::test]
async fn restore_refuses_a_bad_backup_or_a_used_folder_and_changes_nothing() {
    let mut cluster = cluster(1, "").await;
    write_samples(&cluster[1].api, 0..5).await;
    let backup = back_up(&cluster, 1).await;
    write_samples(&cluster[1].api, 5..10).await;
    restore(&cluster[1], &backup).fails(5, &["locked"]);
    cluster[1].kill();
    restore(&cluster[1], &backup).fails(3, &[cluster[1].data_dir.to_str().unwrap()]);
    cluster[1].start();
    expect_samples(&cluster[1].api, 0..10).await;

    let (whole, bad) = (fs::read(&backup).unwrap(), cluster.path("bad"));
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    let fresh = cluster.add();
    for bytes in [&flipped, &whole[..whole.len() - 1], b"", b"{\"error\":\"unauthorized\"}"] {
        fs::write(&bad, bytes).unwrap();
        restore(fresh, &bad).fails(4, &[bad.to_str().unwrap()]);
    }
    restore(fresh, Path::new("no-such-backup")).fails(2, &["no-such-backup"]);
    raft_kv("restore").on_folder_of(fresh).path("", &backup).fails(2, &["--listen", "--seed"]);
    for command in ["recover --yes", "reincarnate", "inspect"] {
        raft_kv(command).on_folder_of(fresh).fails(3, &["missing", "--data-dir"]);
    }
    assert!(!fresh.data_dir.exists());

    // A node would take this folder, as it would the parent of other nodes' folders.
    fs::create_dir_all(fresh.data_dir.join("lost+found")).unwrap();
    for command in ["recover --yes", "reincarnate", "inspect"] {
        raft_kv(command).on_folder_of(fresh).fails(3, &["not a node's data folder"]);
    }
    assert_eq!(fs::read_dir(&fresh.data_dir).unwrap().count(), 1);

    fs::write(fresh.data_dir.join("thesis.txt"), "mine").unwrap();
    restore(fresh, &backup).fails(3, &["thesis.txt"]);
    assert_eq!(files_in(&fresh.data_dir).len(), 1);
}

#[tokio::test]
async fn a_recovered_survivor_goes_on_alone_and_never_mixes_with_the_old_members() {
    let mut cluster = cluster(3, "").await;
    write_samples(&cluster[1].api, 0..10).await;
    let old = cluster.whole().await.database_id.unwrap().to_string();
    // Not killed: a node may apply an entry before its own log has it.
    assert!(cluster[2].terminate().await.success());
    cluster.kill_all();

    let recover = |flags: &str| raft_kv(&format!("recover {flags}")).on_folder_of(&cluster[2]);
    for answer in ["", "no\n", "\n"] {
        let (said, complaint) = recover("").input(answer).env("RAFT_KV_YES", "true").ends(1);
        expect_words(str::from_utf8(&said).unwrap(), &[&old, "lost", "cannot be undone"]);
        expect_words(&complaint, &["nothing was changed", "--yes"]);
    }
    recover("--yes").path("--data-dir", &cluster[1].data_dir).fails(3, &["node 1, not 2"]);
    expect_words(&recover("").input("Yes\r\n").succeeds(), &[&old]);
    assert!(!recover("--yes").succeeds().contains(&old));

    cluster[2].start();
    let alone = cluster.whole().await;
    assert_eq!(alone.members.len(), 1);
    write_samples(&cluster[2].api, 10..15).await;

    // The majority was not lost after all. There are two clusters now, and both say so.
    cluster.start_all();
    cluster[1].api.put("only-in-the-old", "").await;
    let new = alone.database_id.unwrap().to_string();
    expect_problem(&cluster[2], &[&old, &new]).await;
    let old_leader = cluster[1].api.wait_for("a leader", |s| s.leader.is_some()).await.leader;
    expect_problem(&cluster[old_leader.unwrap().get()], &[&old, &new]).await;
    assert_eq!(cluster[1].api.get("sample/10").await, None);

    [1, 3].into_iter().for_each(|id| cluster[id].wipe());
    cluster.start_all();
    assert_eq!(cluster.whole().await.database_id, alone.database_id);
    expect_samples(&cluster[3].api, 0..15).await;
    assert_eq!(cluster[3].api.get("only-in-the-old").await, None);
}
