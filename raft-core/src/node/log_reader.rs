//! Reading a storage's log: all of it at start-up, and pieces of it later.

use std::sync::Arc;

use crate::format::{Batch, Bookmark, HardState, Manifest, unseal};
use crate::protocol::{Loaded, Log};
use crate::{Config, Error, Index, RaftStorage, Record, Result};

const SCAN_SIZE: usize = 4 << 20;
/// The margin behind a snapshot is measured in steps of this fraction of itself.
const MARKS_PER_MARGIN: u64 = 16;

pub fn new_log(state: &HardState, snapshot: Option<&Manifest>, config: &Config) -> Log {
    let membership = snapshot.map(|manifest| manifest.membership.clone()).unwrap_or_default();
    Log::new(state.base, membership, config.snapshot_log_size.0 / MARKS_PER_MARGIN)
}

/// Reads and checks the state, the manifest and every record. `None` for an unused storage.
pub async fn load(storage: &dyn RaftStorage, config: &Config) -> Result<Option<Loaded>> {
    load_unnamed(storage, config).await.map_err(|error| error.context(storage.name()))
}

async fn load_unnamed(storage: &dyn RaftStorage, config: &Config) -> Result<Option<Loaded>> {
    let stored = storage.load().await.map_err(Error::storage)?;
    let Some(sealed) = stored.state else {
        let records = storage.read(Index::default(), 1).await.map_err(Error::storage)?;
        if records.is_empty() && stored.manifest.is_none() {
            return Ok(None);
        }
        return Err(Error::corrupt("it has a log or a snapshot, but the node's state is missing"));
    };
    let state: HardState = unseal("the node's state", &sealed)?;
    let manifest = stored.manifest.map(|bytes| unseal("the snapshot's manifest", &bytes));
    let snapshot: Option<Arc<Manifest>> = manifest.transpose()?;

    let mut log = new_log(&state, snapshot.as_deref(), config);
    loop {
        let from = log.last().index.next();
        let records = storage.read(from, SCAN_SIZE).await.map_err(Error::storage)?;
        if records.is_empty() {
            break;
        }
        for record in records {
            let batch = decode(record)?;
            if !batch.follows(log.last()) {
                let last = log.last().index;
                return Err(Error::corrupt(format!(
                    "the log is damaged: {batch:?} follows entry {last}"
                )));
            }
            log.load(batch, config.log_cache_size.bytes());
        }
    }

    let covered = snapshot.as_ref().map(|manifest| manifest.last).unwrap_or_default();
    if !log.contains(covered) || log.last().term > state.term {
        let (first, last) = (state.base.index.next(), log.last().index);
        return Err(Error::corrupt(format!(
            "the log is damaged: entries {first} to {last} do not fit term {} and a snapshot at {}",
            state.term, covered.index,
        )));
    }
    if snapshot.as_ref().is_some_and(|manifest| Some(manifest.database) != state.database) {
        return Err(Error::corrupt("its snapshot belongs to another database than its log"));
    }
    log.forget_memberships_before(covered.index);
    let bookmark = Bookmark::find(&sealed).filter(|it| log.contains(it.applied));
    Ok(Some(Loaded { state, log, snapshot, bookmark: bookmark.unwrap_or_default() }))
}

fn decode(record: Record) -> Result<Batch> {
    let place = |error: Error| error.context(format_args!("at entry {}", record.index));
    let batch = Batch::decode(record.data).map_err(place)?;
    if batch.last() != record.index {
        return Err(place(Error::corrupt(format!("the log is damaged: it holds {batch:?}"))));
    }
    Ok(batch)
}

/// Batches from exactly `from`, through `through` at most. Empty if they were purged meanwhile.
pub async fn fetch(
    storage: &dyn RaftStorage,
    from: Index,
    through: Index,
    max_size: usize,
) -> Result<Vec<Batch>> {
    let (mut batches, mut next, mut size) = (Vec::new(), from, 0);
    for record in storage.read(from, max_size).await.map_err(Error::storage)? {
        let batch = decode(record).map_err(|error| error.context(storage.name()))?;
        size += batch.size();
        if batch.first() != next || batch.last() > through || (size > max_size && next > from) {
            break;
        }
        next = batch.last().next();
        batches.push(batch);
    }
    Ok(batches)
}
