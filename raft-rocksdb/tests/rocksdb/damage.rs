//! Damaged folders. RocksDB can spin for ever on one, so these tests run in a child.

use std::fs::{self, File};
use std::path::Path;
use std::time::UNIX_EPOCH;

use raft_core::{Error, ErrorKind, LogWrite, RaftStorage};
use raft_memstore::MemNetwork;
use raft_rocksdb::RocksStorage;
use tempfile::{TempDir, tempdir};

use crate::child::isolated;
use crate::support::*;
use crate::table::{filled, start};

const RECORDS: u64 = 100;
const SIZE: usize = 500;

fn copy_of(folder: &Path) -> Outcome<TempDir> {
    let copy = tempdir()?;
    for file in files(folder, "") {
        let target = copy.path().join(file.strip_prefix(folder)?);
        fs::create_dir_all(target.parent().ok_or("no parent")?)?;
        match fs::copy(&file, target) {
            // RocksDB removes obsolete files in the background.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            copied => drop(copied?),
        }
    }
    Ok(copy)
}

/// A folder as a crash leaves it, with its records in the WAL, and as a clean stop does.
async fn crashed_and_stopped() -> Outcome<(TempDir, TempDir)> {
    let stopped = tempdir()?;
    let storage = RocksStorage::open(&stopped)?;
    append(&storage, records(1..=RECORDS, SIZE)).await?;
    let crashed = copy_of(stopped.path())?;
    storage.close().await;
    Ok((crashed, stopped))
}

/// Does what a starting node does.
async fn open_and_read(folder: &Path) -> Result<Vec<raft_core::Record>, Error> {
    let storage = RocksStorage::open(folder)?;
    read_all(&storage).await.map_err(|error| error.downcast().expect("one of our errors"))
}

/// Damages a copy of the largest file that matches. Every start after that must fail and name it.
async fn assert_refused(
    folder: &TempDir,
    pattern: &str,
    damage: impl FnOnce(&Path) -> Outcome,
) -> Outcome {
    let copy = copy_of(folder.path())?;
    damage(&largest(copy.path(), pattern))?;
    for _ in 0..2 {
        let error = open_and_read(copy.path()).await.map(|log| log.len()).expect_err(pattern);
        assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
        assert!(error.message().contains(pattern), "{error}");
    }
    Ok(())
}

fn cut(file: &Path, bytes: usize) -> Outcome {
    edit(file, |all| all.truncate(all.len() - bytes))
}

#[tokio::test]
async fn a_damaged_wal_is_refused() -> Outcome {
    isolated("damage::a_damaged_wal_is_refused", async {
        let (crashed, _) = crashed_and_stopped().await?;
        let wal = fs::read(largest(crashed.path(), ".log"))?;
        let record = 7 + usize::from(u16::from_le_bytes([wal[4], wal[5]]));
        let late = wal.len() - 5 * record;
        // Left to itself, RocksDB drops records after the first two, and spins on the third.
        for (byte, bits) in
            [(6, 4), (late + 5, 0x10), (record + 6, 4), (100, 1), (wal.len() - 1, 1)]
        {
            assert_refused(&crashed, ".log", |file| edit(file, |wal| wal[byte] ^= bits)).await?;
        }
        assert_refused(&crashed, ".log", |file| edit(file, |wal| wal[late..late + 7].fill(0)))
            .await?;
        assert_refused(&crashed, ".log", |file| {
            files(file.parent().ok_or("no parent")?, ".log")
                .iter()
                .try_for_each(fs::remove_file)?;
            Ok(())
        })
        .await
    })
    .await
}

#[tokio::test]
async fn a_wal_that_is_deleted_under_a_running_storage_costs_no_write() -> Outcome {
    for (before, notices) in
        [0, 5].into_iter().flat_map(|n| ["look", "write", "stop"].map(|it| (n, it)))
    {
        let folder = tempdir()?;
        let storage = RocksStorage::open(&folder)?;
        let mut vote = LogWrite::default();
        vote.state = Some("vote".into());
        storage.write(vote).await?;
        append(&storage, records(1..=before, SIZE)).await?;
        // Otherwise the deletion may fall within the same tick of the file system's clock.
        File::open(folder.path().join("log"))?.set_modified(UNIX_EPOCH)?;
        storage.usage().await?;
        files(&folder.path().join("log"), ".log").iter().try_for_each(fs::remove_file)?;

        let last = before + u64::from(notices == "write");
        match notices {
            "look" => drop(storage.usage().await?),
            "write" => append(&storage, records(last..=last, SIZE)).await?,
            _ => storage.close().await,
        }
        let crashed = copy_of(folder.path())?;
        let reopened = RocksStorage::open(&crashed)?;
        assert!(read_all(&reopened).await? == records(1..=last, SIZE), "{before}, {notices}");
        assert_eq!(reopened.load().await?.state, Some("vote".into()));
    }
    Ok(())
}

#[tokio::test]
async fn a_last_record_cut_off_by_a_crash_still_opens() -> Outcome {
    isolated("damage::a_last_record_cut_off_by_a_crash_still_opens", async {
        let (crashed, _) = crashed_and_stopped().await?;
        for lost in [1, SIZE / 2, SIZE + 32] {
            let copy = copy_of(crashed.path())?;
            cut(&largest(copy.path(), ".log"), lost)?;
            assert!(open_and_read(copy.path()).await? == records(1..=RECORDS - 1, SIZE));
            append(&RocksStorage::open(&copy)?, records(RECORDS..=RECORDS, SIZE)).await?;
            assert!(open_and_read(copy.path()).await? == records(1..=RECORDS, SIZE));
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn damaged_tables_and_catalogs_are_refused() -> Outcome {
    isolated("damage::damaged_tables_and_catalogs_are_refused", async {
        let (_, stopped) = crashed_and_stopped().await?;
        for pattern in [".sst", "MANIFEST", "CURRENT"] {
            assert_refused(&stopped, pattern, flip_a_middle_bit).await?;
            assert_refused(&stopped, pattern, |file| cut(file, 5)).await?;
        }
        for pattern in [".sst", "MANIFEST", "CURRENT"] {
            assert_refused(&stopped, pattern, |file| Ok(fs::remove_file(file)?)).await?;
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_node_with_a_damaged_snapshot_does_not_start() -> Outcome {
    isolated("damage::a_node_with_a_damaged_snapshot_does_not_start", async {
        let (network, folder) = (MemNetwork::new(), tempdir()?);
        filled(&network, folder.path()).await?.0.shutdown().await?;
        let damages: [fn(&Path) -> Outcome; 3] =
            [flip_a_middle_bit, |file| cut(file, 5), |file| Ok(fs::remove_file(file)?)];
        for (pattern, damage) in
            [".sst", "MANIFEST"].into_iter().flat_map(|p| damages.map(|d| (p, d)))
        {
            let copy = copy_of(folder.path())?;
            // The previous snapshot may not have been removed yet, and has the same names.
            let snapshots = copy.path().join("snapshots");
            let file = largest(&snapshots, pattern);
            let name = file.file_name().ok_or("no name")?.to_string_lossy();
            files(&snapshots, &name).iter().try_for_each(|file| damage(file))?;
            let error = start(&network, 1, copy.path(), &small()).await.unwrap_err();
            assert!(error.message().contains(&*name), "{error}");
        }

        let copy = copy_of(folder.path())?;
        fs::remove_dir_all(copy.path().join("log"))?;
        assert_eq!(RocksStorage::open(&copy).unwrap_err().kind(), ErrorKind::Corrupt);
        Ok(())
    })
    .await
}

/// A crashed folder whose last write has `data`, and where that write begins in the WAL.
async fn crashed_after(data: Vec<u8>) -> Outcome<(TempDir, usize)> {
    let folder = tempdir()?;
    let storage = RocksStorage::open(&folder)?;
    append(&storage, records(1..=3, SIZE)).await?;
    let start = fs::read(largest(folder.path(), ".log"))?.len();
    let mut last = records(4..=4, 0);
    last[0].data = data.into();
    append(&storage, last).await?;
    Ok((copy_of(folder.path())?, start))
}

#[tokio::test]
async fn a_last_write_that_a_power_loss_left_with_zeros_still_opens() -> Outcome {
    isolated("damage::a_last_write_that_a_power_loss_left_with_zeros_still_opens", async {
        let (crashed, start) = crashed_after(vec![7; 80_000]).await?;
        let size = size_of(&largest(crashed.path(), ".log")) as usize;
        for from in [start, start.next_multiple_of(512), 32 << 10, 36 << 10, 64 << 10, 68 << 10] {
            // The later sectors are lost as well, or reached the disk first.
            for zeros in [from..size, from..(from + 1).next_multiple_of(4096)] {
                let copy = copy_of(crashed.path())?;
                edit(&largest(copy.path(), ".log"), |wal| wal[zeros.clone()].fill(0))?;
                assert!(open_and_read(copy.path()).await? == records(1..=3, SIZE), "{zeros:?}");
                append(&RocksStorage::open(&copy)?, records(4..=4, SIZE)).await?;
                assert!(open_and_read(copy.path()).await? == records(1..=4, SIZE), "{zeros:?}");
            }
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn zeros_that_no_power_loss_leaves_are_refused() -> Outcome {
    isolated("damage::zeros_that_no_power_loss_leaves_are_refused", async {
        let (crashed, _) = crashed_after(vec![7; 8000]).await?;
        assert_refused(&crashed, ".log", |file| edit(file, |wal| wal[4100..4600].fill(0))).await?;
        // The last write proves that the three before it were synced.
        for hole in [0..512, 512..1024, 1024..4096] {
            assert_refused(&crashed, ".log", |file| edit(file, |wal| wal[hole].fill(0))).await?;
        }
        assert_refused(&crashed, ".log", |file| {
            fs::write(file.with_file_name("999999.log"), "")?;
            edit(file, |wal| wal[4096..].fill(0))
        })
        .await?;
        // These zeros are the record's own, and the write was whole.
        let (crashed, start) = crashed_after(vec![0; 8000]).await?;
        assert_refused(&crashed, ".log", |file| edit(file, |wal| wal[start + 9] ^= 1)).await
    })
    .await
}
