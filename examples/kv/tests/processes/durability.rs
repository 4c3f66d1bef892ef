//! What was acknowledged is there after any crash.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::{self, StreamExt};
use raft_kv::MAX_VALUE_SIZE;
use raft_kv_rig::{Api, Cluster, Node, encode, eventually};

use crate::support::*;

/// Source files from the checkout, this program cut into files, and the extremes of size.
fn real_files() -> BTreeMap<String, Bytes> {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let sources = ["raft-core/src", "raft-http/src", "examples/kv/src"];
    let sources = sources.iter().flat_map(|folder| files_in(&checkout.join(folder)));
    let mut files: BTreeMap<_, _> = sources
        .map(|path| {
            let name = path.strip_prefix(&checkout).unwrap().display().to_string();
            (name, fs::read(path).unwrap().into())
        })
        .collect();
    let program = Bytes::from(fs::read(RAFT_KV).unwrap());
    for part in 0..250 {
        let start = program.len() / 300 * part;
        let content = program.slice(start..start + part * part / 2);
        files.insert(format!("bin/raft-kv (part {part}) 100%.ø"), content);
    }
    files.insert("largest".into(), noise(0, MAX_VALUE_SIZE));
    files
}

async fn expect_on_every_node(cluster: &Cluster, files: &BTreeMap<String, Bytes>) {
    for node in &cluster.nodes {
        let check = |(key, value): (&String, &Bytes)| {
            let (key, value) = (key.clone(), value.clone());
            async move { assert!(node.api.get(&key).await == Some(value), "{key} on {}", node.id) }
        };
        stream::iter(files).for_each_concurrent(8, check).await;
    }
}

#[tokio::test]
async fn every_acknowledged_value_survives_a_sigkill_of_all_nodes_under_load() {
    const FLAGS: &str = "--snapshot-log-size 1MiB";
    // Unoptimized and short of CPU, a leader can spend an election timeout on the largest value.
    let mut cluster = cluster(3, &format!("{FLAGS} {STEADY}")).await;
    let files = real_files();
    assert!(files.len() >= 300);
    let uploads = stream::iter(files.iter().zip(cluster.nodes.iter().cycle()));
    uploads
        .for_each_concurrent(8, async |((key, value), node)| _ = node.api.put(key, value).await)
        .await;
    expect_synced_on_followers(&cluster).await;
    for node in &mut cluster.nodes {
        node.flags.clear();
        node.with(FLAGS);
    }

    let acknowledged = RefCell::new(files);
    for crash in 0..2 {
        let apis: Vec<_> = cluster.nodes.iter().map(|node| node.api.clone()).collect();
        let writer = |id: usize| write_until_killed(&apis[id % 3], crash * 100 + id, &acknowledged);
        let enough = acknowledged.borrow().len() + 150;
        let kill = async {
            let count = || acknowledged.borrow().len();
            eventually("load", || async { (count() >= enough).then_some(()).ok_or(count()) }).await;
            cluster.kill_all();
        };
        tokio::join!(join_all((0..12).map(writer)), kill);
        cluster.start_all();
        cluster.whole().await;
    }
    expect_on_every_node(&cluster, &acknowledged.take()).await;
}

async fn write_until_killed(api: &Api, id: usize, acknowledged: &RefCell<BTreeMap<String, Bytes>>) {
    for number in 0.. {
        let (key, value) = (format!("load/{id}/{number}"), noise(number, 100 * id));
        match api.call(format!("PUT /kv/{}", encode(&key))).body(value.clone()).try_send().await {
            Ok(reply) if reply.status == 200 => _ = acknowledged.borrow_mut().insert(key, value),
            Ok(reply) => assert!(matches!(reply.status, 503 | 504), "{reply:?}"),
            Err(_) => return,
        }
    }
}

#[tokio::test]
async fn a_node_that_missed_the_purged_log_catches_up_whatever_its_backends() {
    for state in ["rocksdb", "memory"] {
        let mut cluster = Cluster::new(RAFT_KV, 3, &format!("--state {state}"));
        cluster.nodes.iter_mut().for_each(|node| _ = node.with("--snapshot-log-size 8KiB"));
        cluster[3].with("--storage memory");
        let mut cluster = cluster.found().await;
        for (round, absent) in [(0, 2), (1, 3)] {
            cluster[absent].kill();
            write_samples(&cluster[1].api, round * 30..(round + 1) * 30).await;
            join_all(cluster.running().map(purge_log)).await;
            cluster[absent].start();
            cluster.whole().await;
            expect_samples(&cluster[absent].api, 0..(round + 1) * 30).await;
        }
    }
}

#[tokio::test]
async fn a_node_that_restarts_alone_has_what_it_had_applied() {
    for state in ["rocksdb", "memory"] {
        let mut cluster = cluster(3, &format!("--state {state}")).await;
        // What a crash may lose is defined by time, and a busy machine may miss that once.
        for attempt in 1.. {
            let key = format!("before-crash-{attempt}");
            cluster[1].api.put(&key, "a").await;
            cluster[3].api.get(&key).await.unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
            cluster.kill_all();
            let status = first_stale_read_alone(&mut cluster[3], &key).await;
            cluster.start_all();
            if status == 200 {
                break;
            }
            assert!(attempt < 10, "what was applied a second before a crash is never there");
        }

        cluster[1].api.put("before-the-stop", "a").await;
        cluster[3].api.get("before-the-stop").await.unwrap();
        assert!(cluster[3].terminate().await.success());
        cluster.kill_all();
        assert_eq!(first_stale_read_alone(&mut cluster[3], "before-the-stop").await, 200);
    }
}

/// The very first answer counts: a 404 would say that the key does not exist.
async fn first_stale_read_alone(node: &mut Node, key: &str) -> u16 {
    node.start();
    node.api.call(format!("GET /kv/{key}?consistency=stale")).settle().await.status
}
