//! The check of a snapshot, before the log is purged behind it.

use std::path::Path;

use raft_core::{ErrorKind, Raft, RaftStorage};
use raft_memstore::{MemNetwork, MemStorage};
use raft_rocksdb::{RocksStateMachine, RocksStorage};
use tempfile::tempdir;

use crate::support::*;
use crate::table::{EVERYTHING, Rows, Table, config, put, row};

/// A node that takes a snapshot only when it is asked to.
async fn start(folder: &Path, storage: impl RaftStorage) -> raft_core::Result<Raft<Table>> {
    let builder = Raft::builder(1).storage(storage).network(MemNetwork::new().node("a"));
    let builder = builder.config(config().snapshot_log_size(1 << 30));
    builder.state_machine(RocksStateMachine::open_with(folder, Table, &small())?).start().await
}

/// Founds a cluster, and writes values that each fill a write buffer, and so a table.
async fn fill(raft: &Raft<Table>) -> Outcome<Rows> {
    raft.init().await?;
    let rows: Rows = (0..5).map(|n| row(n, 1_500_000)).collect();
    for row in &rows {
        raft.propose(put(row.clone())).await?;
    }
    Ok(rows)
}

/// Flips a bit of a value in the oldest table, which is whole once a later one has begun.
async fn damage_a_table(folder: &Path) -> Outcome<String> {
    let tables = || files(&folder.join("working"), ".sst");
    until("there are two tables", || tables().len() > 1).await;
    let table = tables().swap_remove(0);
    flip_a_middle_bit(&table)?;
    Ok(table.file_name().ok_or("no name")?.to_string_lossy().into())
}

async fn assert_rejected(raft: &Raft<Table>, table: &str) -> Outcome {
    let before = raft.status();
    let error = raft.snapshot().await.expect_err("a damaged table passed");
    assert_eq!(error.kind(), ErrorKind::StateMachine, "{error}");
    assert!(error.message().contains(table) && error.message().contains("restart"), "{error}");
    until("it is reported", || raft.status().snapshot_problem.is_some()).await;
    assert_eq!(raft.status().snapshot_index, before.snapshot_index);
    Ok(raft.shutdown().await?)
}

#[tokio::test]
async fn a_damaged_new_table_costs_the_snapshot_and_a_restart_heals_it() -> Outcome {
    let folder = tempdir()?;
    let raft = start(folder.path(), RocksStorage::open(&folder)?).await?;
    let rows = fill(&raft).await?;
    assert_rejected(&raft, &damage_a_table(folder.path()).await?).await?;

    let raft = start(folder.path(), RocksStorage::open(&folder)?).await?;
    assert!(raft.query(EVERYTHING).await? == rows);
    raft.snapshot().await?;
    Ok(raft.shutdown().await?)
}

#[tokio::test]
async fn a_table_that_was_written_over_gets_no_fresh_checksum() -> Outcome {
    let folder = tempdir()?;
    let raft = start(folder.path(), RocksStorage::open(&folder)?).await?;
    fill(&raft).await?;
    let index = raft.snapshot().await?;
    until("it is published", || raft.status().snapshot_index == index).await;
    let table = damage_a_table(folder.path()).await?;
    raft.propose(put(row(9, 10))).await?;
    assert_rejected(&raft, &table).await
}

/// What this process has passed to `read` or `write`, as `"rchar"` or `"wchar"`.
#[cfg(target_os = "linux")]
fn traffic(name: &str) -> Outcome<u64> {
    let counts = std::fs::read_to_string("/proc/self/io")?;
    let count = counts.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    Ok(count.ok_or("no such count")?.parse()?)
}

/// How much a second snapshot of 7.5 MB of tables adds to that count.
#[cfg(target_os = "linux")]
async fn cost_of_a_snapshot(raft: Raft<Table>, name: &str) -> Outcome<u64> {
    fill(&raft).await?;
    raft.snapshot().await?;
    raft.propose(put(row(9, 10))).await?;
    let before = traffic(name)?;
    raft.snapshot().await?;
    let cost = traffic(name)? - before;
    raft.shutdown().await?;
    Ok(cost)
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_check_copies_no_table_though_the_storage_cannot_link() -> Outcome {
    let test = "trials::the_check_copies_no_table_though_the_storage_cannot_link";
    crate::child::isolated(test, async {
        let folder = tempdir()?;
        let raft = start(folder.path(), MemStorage::new()).await?;
        let written = cost_of_a_snapshot(raft, "wchar").await?;
        assert!(written < 1_000_000, "{written} bytes");
        Ok(())
    })
    .await
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_check_reads_a_table_only_once() -> Outcome {
    crate::child::isolated("trials::the_check_reads_a_table_only_once", async {
        let folder = tempdir()?;
        let raft = start(folder.path(), MemStorage::new()).await?;
        // One reading is the copy that this storage takes.
        let read = cost_of_a_snapshot(raft, "rchar").await?;
        assert!((7_500_000..11_000_000).contains(&read), "{read} bytes");
        Ok(())
    })
    .await
}
