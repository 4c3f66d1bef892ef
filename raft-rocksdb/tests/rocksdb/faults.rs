//! A disk that fills up or fails to sync, made by `faulty_disk.c`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use raft_core::{ErrorKind, PartName, RaftStorage, SnapshotId};
use raft_memstore::MemNetwork;
use raft_rocksdb::RocksStorage;
use tempfile::tempdir;

use crate::child;
use crate::support::*;
use crate::table::{Query, filled, put, row, start};

/// Each fault's trigger file, and what its error says.
const FAULTS: [(&str, &str); 2] = [("sync", "Input/output error"), ("full", "No space left")];

/// Runs `body` for each fault in a child, with a new data folder and the fault's trigger file.
async fn on_faulty_disk(test: &str, body: impl AsyncFn(&Path, &Path, &str) -> Outcome) -> Outcome {
    if child::is_child() {
        let root = PathBuf::from(env::var("FAULTS")?);
        for (fault, cause) in FAULTS {
            body(&root.join("data").join(fault), &root.join(fault), cause).await?;
        }
        return Ok(());
    }
    let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let (library, faults) = (root.path().join("faulty_disk.so"), tempdir()?);
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rocksdb/faulty_disk.c");
    let built =
        Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library).status()?;
    assert!(built.success());
    let mut command = child::command(test)?;
    // The loader splits LD_PRELOAD at spaces, which the checkout's path may have.
    command.current_dir(&root).env("LD_PRELOAD", "./faulty_disk.so");
    command.env("FAULTS", faults.path().canonicalize()?);
    child::passes(command).await
}

#[tokio::test]
async fn a_failed_write_latches_and_the_folder_opens_whole() -> Outcome {
    let test = "faults::a_failed_write_latches_and_the_folder_opens_whole";
    on_faulty_disk(test, async |folder, trigger, cause| {
        let storage = RocksStorage::open(folder)?;
        append(&storage, records(1..=20, 5000)).await?;
        fs::write(trigger, "")?;
        let first = append(&storage, records(21..=21, 5000)).await.unwrap_err().to_string();
        fs::remove_file(trigger)?;
        assert!(first.contains(cause), "{first}");

        let later = append(&storage, records(22..=22, 5000)).await.unwrap_err();
        assert_eq!(later.to_string(), first);
        let later = storage.remove_snapshot(SnapshotId::new(1)).await.unwrap_err();
        assert_eq!(later.to_string(), first);
        storage.close().await;

        // Starting too early does no harm.
        fs::write(trigger, "")?;
        assert_eq!(RocksStorage::open(folder).unwrap_err().kind(), ErrorKind::Storage);
        fs::remove_file(trigger)?;

        let found = read_all(&RocksStorage::open(folder)?).await?;
        assert!(found == records(1..=20, 5000) || found == records(1..=21, 5000));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_failed_snapshot_latches() -> Outcome {
    on_faulty_disk("faults::a_failed_snapshot_latches", async |folder, trigger, cause| {
        let (storage, id) = (RocksStorage::open(folder)?, SnapshotId::new(1));
        fs::write(trigger, "")?;
        let written = storage.write_part(id, &PartName::new("part")?, 0, noise(1, 5000)).await;
        let first = written.and(storage.sync_snapshot(id).await).unwrap_err().to_string();
        fs::remove_file(trigger)?;
        assert!(first.contains(cause), "{first}");
        assert_eq!(storage.sync_snapshot(id).await.unwrap_err().to_string(), first);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_node_stops_and_has_every_acknowledged_write_after_a_restart() -> Outcome {
    let test = "faults::the_node_stops_and_has_every_acknowledged_write_after_a_restart";
    on_faulty_disk(test, async |folder, trigger, cause| {
        let network = MemNetwork::new();
        let (raft, mut rows) = filled(&network, folder).await?;
        rows.push(row(100, 1000));
        raft.propose(put(row(100, 1000))).await?;
        fs::write(trigger, "")?;
        raft.propose(put(row(101, 1000))).await.unwrap_err();
        let error = raft.stopped().await.unwrap_err();
        fs::remove_file(trigger)?;
        assert!(error.message().contains(cause), "{error}");

        let raft = start(&network, 1, folder, &small()).await?;
        let keys = rows.iter().map(|(key, _)| key.clone()).collect();
        assert!(raft.query(Query::Get(keys)).await? == rows);
        Ok(raft.shutdown().await?)
    })
    .await
}
