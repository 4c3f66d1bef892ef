//! Test data, and ways to look at files and damage them.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use raft_core::{BoxError, Bytes, Index, LogWrite, RaftStorage, Record};
use raft_rocksdb::RocksOptions;

pub type Outcome<T = ()> = Result<T, BoxError>;

/// Only catches hangs, so it suits a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Small write buffers, so that little data makes many files.
pub fn small() -> RocksOptions {
    RocksOptions::new().memory_budget(16 << 20)
}

/// Incompressible bytes that differ for each seed.
pub fn noise(seed: u64, size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub fn records(indexes: RangeInclusive<u64>, size: usize) -> Vec<Record> {
    indexes.map(|index| Record::new(Index::new(index), noise(index, size))).collect()
}

/// Makes one write for each record.
pub async fn append(storage: &impl RaftStorage, records: Vec<Record>) -> std::io::Result<()> {
    for record in records {
        let mut write = LogWrite::default();
        write.records.push(record);
        storage.write(write).await?;
    }
    Ok(())
}

pub async fn purge(storage: &impl RaftStorage, through: u64) -> std::io::Result<()> {
    let mut write = LogWrite::default();
    write.purge_through = Some(Index::new(through));
    storage.write(write).await
}

pub async fn read_all(storage: &impl RaftStorage) -> std::io::Result<Vec<Record>> {
    storage.read(Index::new(0), usize::MAX).await
}

/// Every file below `folder` whose name contains `pattern`, in order.
pub fn files(folder: &Path, pattern: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.path().is_dir() {
            found.extend(files(&entry.path(), pattern));
        } else if entry.file_name().to_string_lossy().contains(pattern) {
            found.push(entry.path());
        }
    }
    found.sort();
    found
}

pub fn size_of(file: &Path) -> u64 {
    file.metadata().map_or(0, |metadata| metadata.len())
}

pub fn largest(folder: &Path, pattern: &str) -> PathBuf {
    files(folder, pattern).into_iter().max_by_key(|file| size_of(file)).expect("such a file")
}

pub fn disk_use(folder: &Path) -> u64 {
    files(folder, "").iter().map(|file| size_of(file)).sum()
}

pub fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Outcome {
    let mut bytes = fs::read(file)?;
    change(&mut bytes);
    Ok(fs::write(file, bytes)?)
}

pub fn flip_a_middle_bit(file: &Path) -> Outcome {
    let middle = size_of(file) as usize / 2;
    edit(file, |bytes| bytes[middle] ^= 1)
}

pub async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
