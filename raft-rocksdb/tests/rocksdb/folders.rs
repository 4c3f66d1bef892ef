//! Which folders are taken, and which are refused.

use std::fs;

use raft_core::{ErrorKind, RaftStorage, StateMachine};
use raft_rocksdb::{RocksOptions, RocksStateMachine, RocksStorage};
use tempfile::tempdir;

use crate::support::{Outcome, append, files, records};
use crate::table::Table;

/// Both backends must refuse the folder, and name it.
fn assert_refused(path: &std::path::Path, kind: ErrorKind, cause: &str) {
    for error in [RocksStorage::open(path).err(), RocksStateMachine::open(path, Table).err()] {
        let error = error.expect("a refusal");
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.message().contains(&*path.to_string_lossy()), "{error}");
        assert!(error.message().contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_locked_folder_is_refused_until_it_is_closed() -> Outcome {
    let folder = tempdir()?;
    let (storage, machine) =
        (RocksStorage::open(&folder)?, RocksStateMachine::open(&folder, Table)?);
    machine.restore(None).await?;
    assert_refused(folder.path(), ErrorKind::Storage, "locked");
    storage.close().await;
    machine.close().await;
    assert!(storage.load().await.unwrap_err().to_string().contains("closed"));
    RocksStorage::open(&folder)?;
    RocksStateMachine::open(&folder, Table)?;
    Ok(())
}

#[test]
fn a_folder_with_other_files_is_refused_and_left_alone() -> Outcome {
    let folder = tempdir()?;
    let thesis = folder.path().join("thesis.tex");
    fs::write(&thesis, "years of work")?;
    assert_refused(folder.path(), ErrorKind::Mismatch, "thesis.tex");
    assert_refused(&thesis, ErrorKind::Storage, "not a folder");
    assert_eq!(files(folder.path(), ""), [thesis]);
    Ok(())
}

#[test]
fn an_unknown_format_version_is_refused() -> Outcome {
    let folder = tempdir()?;
    drop(RocksStorage::open(&folder)?);
    fs::write(folder.path().join("FORMAT"), "raft-rocksdb 2\n")?;
    assert_refused(folder.path(), ErrorKind::Mismatch, "version \"2\"");
    Ok(())
}

#[test]
fn mount_points_nested_folders_and_odd_names_work() -> Outcome {
    let folder = tempdir()?;
    for name in ["lost+found", ".snapshot", ".zfs", ".Trash-1000"] {
        fs::create_dir(folder.path().join(name))?;
    }
    let _nested = RocksStateMachine::open(folder.path().join("state"), Table)?;
    let _outer = RocksStorage::open(&folder)?;
    RocksStorage::open(folder.path().join("new/données; v=1.0/"))?;
    Ok(())
}

#[test]
fn a_creation_that_was_cut_short_is_done_again() -> Outcome {
    let folder = tempdir()?;
    drop(RocksStorage::open(&folder)?);
    fs::rename(folder.path().join("log"), folder.path().join("log.new"))?;
    fs::remove_file(folder.path().join("log.new/CURRENT"))?;
    RocksStorage::open(&folder)?;
    Ok(())
}

#[tokio::test]
async fn the_state_machine_removes_only_its_own_leftovers() -> Outcome {
    let folder = tempdir()?;
    drop(RocksStateMachine::open(&folder, Table)?);
    let working = folder.path().join("working");
    fs::create_dir(working.join("scratch-crashed"))?;
    fs::write(working.join("scratch-crashed/000001.sst"), "stale")?;
    fs::write(working.join("notes"), "an operator's")?;
    let machine = RocksStateMachine::open(&folder, Table)?;
    machine.restore(None).await?;
    machine.restore(None).await?;
    machine.close().await;
    assert_eq!(files(&working, ""), [working.join("notes")]);
    Ok(())
}

#[test]
fn a_tiny_memory_budget_is_refused_before_anything_is_written() -> Outcome {
    let folder = tempdir()?;
    let options = RocksOptions::new().memory_budget(256);
    let error = RocksStorage::open_with(&folder, &options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidConfig);
    assert!(files(folder.path(), "").is_empty());
    Ok(())
}

#[tokio::test]
async fn no_write_succeeds_once_the_folder_is_deleted_or_replaced() -> Outcome {
    for replaced in [false, true] {
        let folder = tempdir()?;
        let storage = RocksStorage::open(&folder)?;
        append(&storage, records(1..=1, 10)).await?;
        fs::remove_dir_all(&folder)?;
        if replaced {
            fs::create_dir_all(folder.path().join("log"))?;
        }
        let error = append(&storage, records(2..=2, 10)).await.unwrap_err();
        assert!(error.to_string().contains("deleted"), "{error}");
    }
    Ok(())
}
