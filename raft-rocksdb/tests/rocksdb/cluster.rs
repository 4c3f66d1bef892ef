//! Real nodes on RocksDB.

use std::os::unix::fs::MetadataExt;

use raft_core::{BoxError, Context, Error, ErrorKind, Raft, Service};
use raft_memstore::{MemNetwork, MemStorage};
use raft_rocksdb::{Logic, ReadKeys, RocksStateMachine, WriteKeys};
use tempfile::tempdir;

use crate::support::*;
use crate::table::{Command, EVERYTHING, Query, Table, config, filled, row, start};

#[tokio::test]
async fn a_restart_applies_nothing_twice_with_or_without_a_snapshot() -> Outcome {
    let (network, folder) = (MemNetwork::new(), tempdir()?);
    for run in 0..4 {
        let raft = start(&network, 1, folder.path(), &small()).await?;
        if run == 0 {
            raft.init().await?;
        }
        if run == 2 {
            raft.read_barrier(raft_core::Consistency::Linearizable).await?;
            raft.snapshot().await?;
        }
        raft.propose(Command::Grow(vec!["runs".into()])).await?;
        let rows = raft.query(Query::Get(vec!["runs".into()])).await?;
        assert_eq!(rows[0].1.len(), run + 1);
        raft.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn taking_and_restoring_a_snapshot_copies_no_table() -> Outcome {
    let (network, folder) = (MemNetwork::new(), tempdir()?);
    let inodes = |name| -> Vec<_> {
        let tables = files(&folder.path().join(name), ".sst").into_iter();
        tables.filter_map(|file| Some(file.metadata().ok()?.ino())).collect()
    };
    let assert_shared = || {
        let (stored, working) = (inodes("snapshots"), inodes("working"));
        assert!(!stored.is_empty() && stored.iter().all(|inode| working.contains(inode)));
    };
    let (raft, rows) = filled(&network, folder.path()).await?;
    assert_shared();
    raft.shutdown().await?;

    let raft = start(&network, 1, folder.path(), &small()).await?;
    assert_shared();
    assert!(raft.query(EVERYTHING).await? == rows);
    Ok(raft.shutdown().await?)
}

#[tokio::test]
async fn new_nodes_catch_up_from_the_tables_on_either_storage() -> Outcome {
    let (network, folders) = (MemNetwork::new(), [tempdir()?, tempdir()?, tempdir()?]);
    let (leader, rows) = filled(&network, folders[0].path()).await?;
    until("the log is purged", || leader.status().first_log_index.get() > 5).await;
    let linking = start(&network, 2, folders[1].path(), &small()).await?;
    let copying = Raft::builder(3)
        .storage(MemStorage::new())
        .state_machine(RocksStateMachine::open(&folders[2], Table)?)
        .network(network.node("3"))
        .config(config())
        .join(["1"])
        .start()
        .await?;
    let index = leader.status().applied_index;
    for node in [&linking, &copying] {
        until("the node has caught up", || node.status().applied_index >= index).await;
        assert!(node.query(EVERYTHING).await? == rows);
    }
    for node in [linking, copying, leader] {
        node.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn snapshots_taken_under_writes_replay_to_the_exact_state() -> Outcome {
    let (network, folder) = (MemNetwork::new(), tempdir()?);
    let keys = || (0..3).map(|n| row(n, 0).0).collect::<Vec<_>>();
    let mut count = 0;
    for run in 0..4 {
        let raft = start(&network, 1, folder.path(), &small()).await?;
        if run == 0 {
            raft.init().await?;
        }
        raft.propose(Command::Grow(keys())).await?;
        count += 1;
        let node = raft.clone();
        let snapshot = tokio::spawn(async move { node.snapshot().await });
        while !snapshot.is_finished() {
            raft.propose(Command::Grow(keys())).await?;
            count += 1;
        }
        snapshot.await??;
        let rows = raft.query(Query::Get(keys())).await?;
        assert_eq!(rows.iter().map(|(_, value)| value.len()).collect::<Vec<_>>(), [count; 3]);
        raft.shutdown().await?;
    }
    Ok(())
}

/// Fails each query with the kind of error that it names.
struct Failing;

impl Service for Failing {
    type Command = ();
    type Response = ();
    type Query = ErrorKind;
    type Answer = ();
}

impl Logic for Failing {
    type Service = Self;
    const FORMAT: &str = "failing";

    fn apply(&self, _: &mut impl WriteKeys, _: Context, (): ()) -> Result<(), BoxError> {
        Ok(())
    }

    fn query(&self, _: &impl ReadKeys, kind: &ErrorKind) -> Result<(), BoxError> {
        Err(Error::new(*kind, "no such queue").into())
    }
}

#[tokio::test]
async fn a_failed_query_stops_the_node_only_if_the_disk_failed() -> Outcome {
    let folder = tempdir()?;
    let raft = Raft::builder(1)
        .storage(MemStorage::new())
        .network(MemNetwork::new().node("a"))
        .state_machine(RocksStateMachine::open(&folder, Failing)?)
        .start()
        .await?;
    raft.init().await?;
    let error = raft.query(ErrorKind::InvalidRequest).await.unwrap_err();
    assert!(error.kind() == ErrorKind::StateMachine && error.message().contains("no such queue"));
    raft.propose(()).await?;

    assert_eq!(raft.query(ErrorKind::Corrupt).await.unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(raft.stopped().await.unwrap_err().kind(), ErrorKind::Corrupt);
    Ok(())
}
