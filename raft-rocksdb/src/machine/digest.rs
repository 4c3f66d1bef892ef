//! A hash of every key and value, which leaves out how RocksDB has laid them out in files.

use std::time::Duration;

use raft_core::{Digest, Result};
use rocksdb::ReadOptions;
use xxhash_rust::xxh3::Xxh3;

use super::database::Database;
use crate::error::{At, failed};

/// After each such amount, it looks whether the digest is still wanted.
const STEP_SIZE: usize = 1 << 20;

/// Nothing may be applied until `frozen` is called. Members of different releases compare the
/// result, so the hash and what goes into it never change.
pub(super) fn take(
    database: &Database,
    frozen: impl FnOnce(),
    is_abandoned: impl Fn() -> bool,
) -> Result<Digest> {
    let mut options = ReadOptions::default();
    options.fill_cache(false);
    // An iterator is a consistent view and, unlike a snapshot, holds no compaction back.
    let mut cursor = database.db.raw_iterator_opt(options);
    frozen();

    let (mut hasher, mut step) = (Xxh3::new(), 0);
    cursor.seek_to_first();
    while let Some((key, value)) = cursor.item() {
        for bytes in [key, value] {
            hasher.update(&(bytes.len() as u64).to_le_bytes());
            hasher.update(bytes);
            step += 8 + bytes.len();
        }
        if step >= STEP_SIZE {
            step = 0;
            if is_abandoned() || database.is_retired_within(Duration::ZERO) {
                return Err(failed(database.path(), "it was closed or replaced during a digest"));
            }
        }
        cursor.next();
    }
    // An iterator that fails just ends.
    cursor.status().at(database.path())?;
    Ok(Digest::new(hasher.digest128()))
}
