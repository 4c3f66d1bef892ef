//! What earlier releases stored still opens. `scripts/write-fixtures` says what each fixture holds.

use std::fs;
use std::path::{Path, PathBuf};

use raft_kv_rig::{Api, Cluster};

use crate::support::*;

/// Each folder in `fixtures/`, with the flags of the node that wrote it.
fn fixtures() -> Vec<(PathBuf, String)> {
    let versions = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")).unwrap();
    let states = |version: PathBuf| {
        ["rocksdb", "memory"].map(|state| (version.join(state), format!("--state {state}")))
    };
    let all: Vec<_> = versions.flat_map(|version| states(version.unwrap().path())).collect();
    assert!(!all.is_empty());
    all
}

fn session_of(fixture: &Path) -> u64 {
    fs::read_to_string(fixture.join("session")).unwrap().trim().parse().unwrap()
}

async fn increment(api: &Api, session: u64, sequence: u64) -> u64 {
    let call = api.call("POST /incr/counter").in_session(session, sequence);
    call.settle().await.expect(200).number("value")
}

#[tokio::test]
async fn a_released_data_folder_opens_whole_and_feeds_a_new_member() {
    for (fixture, flags) in fixtures() {
        let mut cluster = Cluster::new(RAFT_KV, 2, &flags);
        copy_folder(&fixture.join("data"), &cluster[1].data_dir);
        cluster.start_all();
        let status = cluster.whole().await;
        assert!(status.snapshot_index.get() > 0);
        for api in [&cluster[1].api, &cluster[2].api] {
            assert_eq!(api.keys("").await, ["counter", "in-log", "in-snapshot", "in-wal"]);
            for (key, value) in [("in-snapshot", "one"), ("in-log", "two"), ("in-wal", "three")] {
                assert_eq!(api.get(key).await.unwrap(), value);
            }
            // One response is in the snapshot's table, and the other comes from the log.
            for sequence in [1, 2] {
                assert_eq!(increment(api, session_of(&fixture), sequence).await, sequence);
            }
            assert_eq!(api.get("counter").await.unwrap(), "2");
        }
    }
}

#[tokio::test]
async fn a_released_backup_restores_with_its_sessions() {
    for (fixture, flags) in fixtures() {
        let mut cluster = Cluster::new(RAFT_KV, 1, &flags);
        restore(&cluster[1], &fixture.join("backup")).succeeds();
        cluster.start_all();
        cluster.whole().await;
        let api = &cluster[1].api;
        assert_eq!(api.keys("").await, ["counter", "deleted-later", "in-snapshot"]);
        assert_eq!(api.get("in-snapshot").await.unwrap(), "one");
        assert_eq!(increment(api, session_of(&fixture), 1).await, 1);
        assert_eq!(api.get("counter").await.unwrap(), "1");
    }
}
