//! Volumes as platforms provide them: odd, small, and at times without power.

use std::fs;
use std::future::ready;
use std::path::{Path, PathBuf};

use futures::future::join_all;
use raft_kv_rig::{Api, Cluster, eventually};
use rustix::io::Errno;

use crate::support::*;

#[tokio::test]
async fn a_volume_with_a_snapshot_folder_counts_as_empty() {
    let cluster = Cluster::new(RAFT_KV, 1, "");
    let theirs = cluster[1].data_dir.join(".snapshot/hourly.0");
    fs::create_dir_all(&theirs).unwrap();
    let cluster = cluster.found().await;
    write_samples(&cluster[1].api, 0..1).await;
    assert!(theirs.exists());
}

#[tokio::test]
async fn a_file_system_without_hard_links_gets_copies() {
    for error in [Errno::PERM, Errno::OPNOTSUPP, Errno::NOSYS, Errno::XDEV] {
        let mut cluster = Cluster::new(RAFT_KV, 1, "--snapshot-log-size 8KiB");
        let host = Host::of(&mut cluster);
        host.refuse_hard_links(error);
        let mut cluster = cluster.found().await;
        write_samples(&cluster[1].api, 0..20).await;
        purge_log(&cluster[1]).await;
        assert!(cluster[1].terminate().await.success(), "{error}");

        cluster.add().variables.extend(host.variables());
        cluster.start_all();
        cluster.whole().await;
        for node in &cluster.nodes {
            expect_samples(&node.api, 0..20).await;
        }
    }
}

/// Which write is the first to find a nearly full disk full is a matter of chance.
#[tokio::test]
async fn a_node_stops_with_status_5_whichever_write_finds_the_disk_full() {
    for part in ["/1/log/", "/1/working/", "/1/snapshots/", ".sst", "MANIFEST"] {
        let flags = "--memory-budget 16MiB --snapshot-log-size 2MiB --request-timeout 1min";
        let mut cluster = Cluster::new(RAFT_KV, 1, flags);
        let host = Host::of(&mut cluster);
        let mut cluster = cluster.found().await;
        write_samples(&cluster[1].api, 0..3).await;
        host.fill_disk(part);
        let (value, mut acknowledged) = (noise(0, 256 << 10), 0);
        let put = |number| cluster[1].api.call(format!("PUT /kv/{number}")).body(value.clone());
        while put(acknowledged).try_send().await.is_ok_and(|reply| reply.status == 200) {
            acknowledged += 1;
            assert!(acknowledged < 1000, "it goes on though {part} is full");
        }
        expect_exit(&mut cluster[1], 5, &["No space left", "has room"]).await;

        // A supervisor starts it again before anybody has made room.
        host.fill_disk("/1/");
        cluster[1].start();
        expect_exit(&mut cluster[1], 5, &["No space left"]).await;

        host.fill_disk("");
        cluster[1].start();
        expect_samples(&cluster[1].api, 0..3).await;
        for number in 0..acknowledged {
            assert!(cluster[1].api.get(number.to_string()).await.as_ref() == Some(&value));
        }
    }
}

#[tokio::test]
async fn an_offline_command_on_a_full_disk_ends_with_status_5() {
    let mut cluster = cluster(1, "").await;
    write_samples(&cluster[1].api, 0..3).await;
    let backup = back_up(&cluster, 1).await;
    cluster[1].kill();
    let host = Host::of(&mut cluster);
    host.fill_disk("/1/");
    raft_kv("recover --yes").on_folder_of(&cluster[1]).on(&host).fails(5, &["No space left"]);
    host.fill_disk("/snapshots/");
    restore(cluster.add(), &backup).on(&host).fails(5, &["No space left"]);
}

#[tokio::test]
async fn all_nodes_open_without_a_write_that_a_power_loss_tore_but_not_with_a_damaged_earlier_one()
{
    let mut cluster = Cluster::new(RAFT_KV, 3, "--election-timeout 2s");
    let host = Host::of(&mut cluster);
    let mut cluster = cluster.found().await;
    write_samples(&cluster[1].api, 0..10).await;
    cluster.whole().await;

    // The write reaches every file, and the power fails before any sync returns.
    let last = noise(99, 200_000);
    host.hang_syncs_past(Some(last.len()));
    let put = cluster[1].api.call("PUT /kv/torn").body(last.clone());
    let putting = tokio::spawn(async move { put.try_send().await });
    let wals = eventually("the write to be in every file", || async {
        let wal = |node: &raft_kv_rig::Node| {
            let mut files = files_in(&node.data_dir.join("log")).into_iter();
            files.find(|file| fs::metadata(file).is_ok_and(|it| it.len() > last.len() as u64))
        };
        cluster.nodes.iter().map(wal).collect::<Option<Vec<_>>>().ok_or("one lacks it")
    })
    .await;
    cluster.kill_all();
    assert!(!putting.await.unwrap().is_ok_and(|reply| reply.status == 200));
    host.hang_syncs_past(None);

    let zero = |bytes: &mut [u8], sector: usize| bytes[sector * 512..][..512].fill(0);
    for (wal, lost) in wals.iter().zip([[100, 101, 102], [128, 200, 300], [192, 256, 390]]) {
        let mut bytes = fs::read(wal).unwrap();
        lost.into_iter().for_each(|sector| zero(&mut bytes, sector));
        fs::write(wal, bytes).unwrap();
    }
    let torn = fs::read(&wals[0]).unwrap();
    let mut damaged = torn.clone();
    zero(&mut damaged, 20);
    fs::write(&wals[0], damaged).unwrap();
    cluster[1].start();
    expect_exit(&mut cluster[1], 4, &[wals[0].to_str().unwrap(), "damaged"]).await;

    fs::write(&wals[0], torn).unwrap();
    cluster.start_all();
    for node in &cluster.nodes {
        expect_samples(&node.api, 0..10).await;
        assert_eq!(node.api.get("torn").await, None);
        expect_in_log(node, "power loss").await;
    }
}

/// A running node may add a file meanwhile.
async fn delete(folder: &Path) {
    eventually("the folder to be gone", || ready(fs::remove_dir_all(folder))).await;
}

#[tokio::test]
async fn a_node_whose_folder_is_deleted_acknowledges_no_more_writes() {
    let mut cluster = cluster(1, "").await;
    write_samples(&cluster[1].api, 0..1).await;
    delete(&cluster[1].data_dir).await;
    let reply = cluster[1].api.call("PUT /kv/lost").try_send().await;
    assert!(!reply.is_ok_and(|reply| reply.status == 200));
    expect_exit(&mut cluster[1], 4, &["deleted", "while the node ran"]).await;
}

#[tokio::test]
async fn an_idle_node_stops_when_its_folder_or_the_catalog_of_its_log_is_deleted() {
    for only_the_file in [false, true] {
        let mut cluster = cluster(1, "").await;
        let log = cluster[1].data_dir.join("log");
        if only_the_file {
            fs::remove_file(log.join("CURRENT")).unwrap();
        } else {
            delete(&cluster[1].data_dir).await;
        }
        expect_exit(&mut cluster[1], 4, &[log.to_str().unwrap(), "deleted"]).await;
    }
}

#[tokio::test]
async fn a_script_that_deletes_the_log_files_of_every_node_costs_no_write() {
    let mut cluster = cluster(3, "").await;
    write_samples(&cluster[1].api, 0..5).await;
    for node in &cluster.nodes {
        let is_wal = |file: &PathBuf| file.extension() == Some("log".as_ref());
        let wals = files_in(&node.data_dir.join("log")).into_iter().filter(is_wal);
        wals.for_each(|wal| fs::remove_file(wal).unwrap());
        expect_in_log(node, "keep clean-up scripts away").await;
    }
    write_samples(&cluster[1].api, 5..10).await;
    cluster.kill_all();
    cluster.start_all();
    for node in &cluster.nodes {
        expect_samples(&node.api, 0..10).await;
    }
}

/// The bytes of the files below a folder that a node is changing.
fn disk_use(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_use(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

#[tokio::test]
async fn deleted_data_leaves_the_disk_and_the_backups_with_no_command() {
    const MIB: u64 = 1 << 20;
    let check = async |state: &str, restarts: bool| {
        let flags = format!("--state {state} --memory-budget 16MiB --snapshot-log-size 8MiB");
        let mut cluster = cluster(2, &format!("{flags} --election-timeout 2s")).await;
        let api = cluster[1].api.clone();
        write_samples(&api, 0..1).await;
        for number in 0..24 {
            api.put(format!("large/{number}"), noise(number, MIB as usize)).await;
        }
        assert!(fs::metadata(back_up(&cluster, 1).await).unwrap().len() > 24 * MIB);
        let measured = |name: &'static str, wanted: fn(u64) -> bool| {
            let api = Api::new(cluster[1].address());
            async move {
                let read = || async {
                    let bytes = api.metric(name).await as u64;
                    wanted(bytes).then_some(()).ok_or(bytes)
                };
                eventually(name, read).await
            }
        };
        measured("raft_snapshot_bytes", |bytes| bytes > 24 * MIB).await;
        measured("raft_log_bytes", |bytes| bytes > 4 * MIB).await;
        measured("raft_state_bytes", |bytes| bytes > 24 * MIB).await;
        let emptied = ["raft_snapshot_bytes", "raft_log_bytes", "raft_state_bytes"]
            .map(|name| measured(name, |bytes| bytes < 2 * MIB));

        for number in 0..24 {
            api.call(format!("DELETE /kv/large/{number}")).settle().await.expect(200);
        }
        // This snapshot has the last entry already, and may still have the values.
        back_up(&cluster, 1).await;
        if restarts {
            cluster.kill_all();
            cluster.start_all();
        }
        for node in &cluster.nodes {
            let used = || Some(disk_use(&node.data_dir)).filter(|bytes| *bytes > 3 * MIB);
            eventually("the space to be back", || ready(used().map_or(Ok(()), Err))).await;
        }
        join_all(emptied).await;
        assert!(fs::metadata(back_up(&cluster, 1).await).unwrap().len() < MIB);
        expect_samples(&cluster[2].api, 0..1).await;
    };
    tokio::join!(check("rocksdb", false), check("rocksdb", true));
    check("memory", false).await;
}
