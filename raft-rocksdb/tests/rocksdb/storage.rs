//! The storage, with no node around it.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use raft_core::testing::check_storage;
use raft_core::{Index, LogWrite, PartName, RaftStorage, Record, SnapshotId};
use raft_memstore::MemStorage;
use raft_rocksdb::RocksStorage;
use tempfile::tempdir;

use crate::child::{self, Running};
use crate::support::*;

#[tokio::test]
async fn conforms() -> Outcome {
    let folder = tempdir()?;
    Ok(check_storage(async || RocksStorage::open(&folder)).await?)
}

#[tokio::test]
async fn purged_space_comes_back_and_the_rest_is_not_rewritten() -> Outcome {
    let folder = tempdir()?;
    let storage = RocksStorage::open_with(&folder, &small())?;
    append(&storage, records(1..=100, 200_000)).await?;
    purge(&storage, 30).await?;
    until("some space is back", || disk_use(folder.path()) < 17_000_000).await;
    let tables = files(folder.path(), ".sst").into_iter();
    let tables: Vec<_> = tables.filter(|file| size_of(file) > 200_000).collect();

    purge(&storage, 80).await?;
    until("more space is back", || disk_use(folder.path()) < 7_000_000).await;
    assert!(read_all(&storage).await? == records(81..=100, 200_000));
    assert!(tables[tables.len() - 2].exists(), "a file of live records was rewritten");

    purge(&storage, 100).await?;
    until("all space is back", || disk_use(folder.path()) < 200_000).await;
    Ok(())
}

#[tokio::test]
async fn an_old_vote_does_not_keep_the_wal_growing() -> Outcome {
    let folder = tempdir()?;
    let storage = RocksStorage::open_with(&folder, &small())?;
    let mut vote = LogWrite::default();
    vote.state = Some("vote".into());
    storage.write(vote).await?;
    append(&storage, records(1..=100, 200_000)).await?;
    let wal_size = || files(folder.path(), ".log").iter().map(|file| size_of(file)).sum::<u64>();
    until("the WAL is short", || wal_size() < 6_000_000).await;
    Ok(())
}

/// Purges delete files behind RocksDB's back, which must never bring a record back or lose one.
#[tokio::test]
async fn random_writes_agree_with_the_memory_storage() -> Outcome {
    let (folder, model) = (tempdir()?, MemStorage::new());
    let mut storage = RocksStorage::open_with(&folder, &small())?;
    let (mut random, mut last) = (fastrand::Rng::with_seed(1), 0_u64);
    for step in 0..400 {
        let mut write = LogWrite::default();
        if random.u8(..6) == 0 {
            last = last.saturating_sub(random.u64(..30));
            write.truncate_after = Some(Index::new(last));
        }
        if random.u8(..6) == 0 {
            write.purge_through = Some(Index::new((last + 5).saturating_sub(random.u64(..40))));
        }
        for _ in 0..random.u8(..4) {
            last += random.u64(1..4);
            write.records.push(Record::new(Index::new(last), noise(step, random.usize(1..3000))));
        }
        model.write(write.clone()).await?;
        storage.write(write).await?;
        if step % 50 == 49 {
            storage.close().await;
            storage = RocksStorage::open_with(&folder, &small())?;
        }
        assert!(read_all(&storage).await? == read_all(&model).await?, "step {step}");
    }
    Ok(())
}

#[tokio::test]
async fn a_killed_process_loses_no_acknowledged_write() -> Outcome {
    const SIZE: usize = 30_000;
    if let Some(folder) = std::env::var_os("FOLDER").filter(|_| child::is_child()) {
        let storage = RocksStorage::open_with(folder, &small())?;
        let last = read_all(&storage).await?.last().map_or(0, |record| record.index.get());
        for index in last + 1..last + 10_000 {
            append(&storage, records(index..=index, SIZE)).await?;
            println!("\nwritten {index}");
            if index % 25 == 0 {
                purge(&storage, index.saturating_sub(60)).await?;
            }
        }
        return Ok(());
    }
    let folder = tempdir()?;
    for kill_after in [3, 76, 151, 240] {
        let mut command = child::command("storage::a_killed_process_loses_no_acknowledged_write")?;
        let mut child =
            Running(command.env("FOLDER", folder.path()).stdout(Stdio::piped()).spawn()?);
        let mut lines = BufReader::new(child.0.stdout.take().ok_or("no pipe")?).lines();
        let index = |line: String| line.strip_prefix("written ")?.parse::<u64>().ok();
        let written =
            lines.by_ref().map_while(Result::ok).filter_map(index).find(|&n| n >= kill_after);
        drop(child);
        let written =
            lines.map_while(Result::ok).filter_map(index).last().or(written).ok_or("no write")?;

        let found = read_all(&RocksStorage::open_with(&folder, &small())?).await?;
        let (first, last) = (found[0].index.get(), found[found.len() - 1].index.get());
        assert!(last >= written && first <= last.saturating_sub(60) + 1, "{first}..{last}");
        assert!(found == records(first..=last, SIZE));
    }
    Ok(())
}

#[tokio::test]
async fn a_failed_change_fails_every_later_call() -> Outcome {
    let folder = tempdir()?;
    let storage = RocksStorage::open(&folder)?;
    let (id, part) = (SnapshotId::new(1), PartName::new("part")?);
    let first = storage.write_part(id, &part, 5, "past the end".into()).await.unwrap_err();
    let later = append(&storage, records(1..=1, 10)).await.unwrap_err();
    assert_eq!(later.to_string(), first.to_string());
    Ok(())
}

#[cfg(feature = "raw-options")]
#[tokio::test]
async fn raw_options_apply_but_cannot_switch_durability_off() -> Outcome {
    use raft_rocksdb::rocksdb::{DBCompactionStyle, DBRecoveryMode, Env};

    let folder = tempdir()?;
    let options = small().tune_log(|raw| {
        raw.set_max_open_files(77);
        raw.set_env(&Env::mem_env().unwrap());
        raw.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
        raw.set_manual_wal_flush(true);
        raw.set_paranoid_checks(false);
        raw.set_recycle_log_file_num(4);
        raw.set_compaction_style(DBCompactionStyle::Fifo);
    });
    drop(RocksStorage::open_with(&folder, &options)?);
    let used = std::fs::read_to_string(files(folder.path(), "OPTIONS").last().ok_or("no file")?)?;
    for setting in [
        "max_open_files=77",
        "wal_recovery_mode=kTolerateCorruptedTailRecords",
        "manual_wal_flush=false",
        "paranoid_checks=true",
        "recycle_log_file_num=0",
        "compaction_style=kCompactionStyleLevel",
    ] {
        assert!(used.contains(setting), "{setting}");
    }
    Ok(())
}
