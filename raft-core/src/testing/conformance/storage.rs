//! The suite for a [`RaftStorage`].

use std::sync::atomic::{AtomicBool, Ordering};

use futures::FutureExt;

use super::parts;
use super::rule::{BrokenRule, Outcome, Rule, noise, pause};
use crate::{BoxError, Index, LogWrite, RaftStorage, Record, Stored};

const STARTS_EMPTY: Rule = Rule("a new storage is empty");
const APPENDS: Rule = Rule("records are read back as written, in order");
const READ_LIMITS: Rule = Rule("a read starts at its index and keeps to its size limit");
const TRUNCATES: Rule = Rule("truncating removes exactly the records after its index");
const PURGES: Rule = Rule("purging removes exactly the records through its index");
const KEEPS_VALUES: Rule = Rule("the state and the manifest stay until they are replaced");
const FIELD_ORDER: Rule = Rule("a write truncates, then purges, then appends");
const ATOMIC: Rule = Rule("a write is atomic");
const DURABLE: Rule = Rule("a write survives reopening");

/// Checks a [`RaftStorage`] against its contract.
///
/// `open` must open the same storage each time, and it must be empty the first time. The suite
/// closes and drops the storage before it opens it again, and leaves test data in it. It cannot
/// see whether a write is synced; only a power loss shows that.
///
/// ```
/// use raft_core::testing::{BrokenRule, check_storage};
/// use raft_core::{BoxError, RaftStorage};
///
/// async fn conforms(storage: impl RaftStorage + Clone) -> Result<(), BrokenRule> {
///     check_storage(async || Ok::<_, BoxError>(storage.clone())).await
/// }
/// ```
///
/// # Errors
///
/// The first rule that the storage breaks. A call that fails, or takes a minute, breaks the rule
/// that it was made for.
///
/// # Panics
///
/// Outside a tokio runtime with a time driver, or if the storage panics.
///
/// # Cancel safety
///
/// Dropping the future drops the storage without closing it.
pub async fn check_storage<S: RaftStorage, E: Into<BoxError>>(
    mut open: impl AsyncFnMut() -> Result<S, E>,
) -> Result<(), BrokenRule> {
    let mut storage = STARTS_EMPTY.call("opening", open()).await?;
    let mut model = Model::default();
    model.compare(STARTS_EMPTY, &storage).await?;
    let snapshots = STARTS_EMPTY.call("snapshots", storage.snapshots()).await?;
    STARTS_EMPTY.same("snapshots", &snapshots, &Vec::new())?;

    for (rule, writes) in script() {
        for write in writes {
            model.apply(write.clone());
            rule.call("write", storage.write(write)).await?;
            model.compare(rule, &storage).await?;
        }
        check_read_limits(&storage, &model).await?;
        storage = reopen(DURABLE, storage, &mut open).await?;
        model.compare(DURABLE, &storage).await?;
    }

    check_reads_during_writes(&storage).await?;
    drop(storage.write(generation(LAST_GENERATION + 1)).now_or_never());
    storage = reopen(ATOMIC, storage, &mut open).await?;
    check_dropped_write(&storage).await?;

    let written = parts::write(&storage).await?;
    storage = reopen(parts::DURABLE, storage, &mut open).await?;
    parts::check_reopened(&storage, written).await?;
    DURABLE.wait("close", storage.close()).await
}

async fn reopen<S: RaftStorage, E: Into<BoxError>>(
    rule: Rule,
    storage: S,
    open: &mut impl AsyncFnMut() -> Result<S, E>,
) -> Outcome<S> {
    rule.wait("close", storage.close()).await?;
    drop(storage);
    rule.call("reopening", open()).await
}

/// Writes to make in order, each with the rule that is to blame if the result is wrong.
fn script() -> Vec<(Rule, Vec<LogWrite>)> {
    let mut seed = 0;
    let mut data = |size| {
        seed += 1;
        noise(seed, size)
    };
    let values = [(Some(data(40)), None), (None, Some(data(300_000))), (Some(data(9)), None)]
        .map(|(state, manifest)| LogWrite { state, manifest, ..LogWrite::default() });
    let largest = Record::new(Index::new(5000), data(crate::Endpoint::MAX_FRAME_SIZE));
    let largest = LogWrite { records: vec![largest], ..LogWrite::default() };

    let mut write = |truncate: Option<u64>, purge: Option<u64>, indexes: &[u64]| LogWrite {
        truncate_after: truncate.map(Index::new),
        purge_through: purge.map(Index::new),
        records: indexes.iter().map(|&index| Record::new(Index::new(index), data(100))).collect(),
        ..LogWrite::default()
    };
    // These sort wrongly as text, in little-endian order or as signed numbers.
    let spread = [9, 10, 255, 256, 300, 1 << 32, 1 << 63];
    vec![
        (APPENDS, vec![write(None, None, &[1]), write(None, None, &[2, 3, 7])]),
        (APPENDS, vec![write(None, None, &spread), write(None, None, &[])]),
        (KEEPS_VALUES, values.into()),
        (TRUNCATES, [u64::MAX, 1 << 63, 299, 255].map(|at| write(Some(at), None, &[])).into()),
        (PURGES, [0, 1, 5, 2].map(|at| write(None, Some(at), &[])).into()),
        (FIELD_ORDER, vec![write(Some(9), None, &[10, 20]), write(Some(10), Some(7), &[15])]),
        // A snapshot from the leader replaces the whole log.
        (FIELD_ORDER, vec![write(Some(100), Some(100), &[]), write(None, None, &[101, 102])]),
        (FIELD_ORDER, vec![write(None, Some(1000), &[50, 101]), write(Some(0), None, &[1, 2])]),
        (APPENDS, vec![largest]),
        (PURGES, vec![write(None, Some(5000), &[])]),
    ]
}

/// What a storage should hold.
#[derive(Default)]
struct Model {
    records: Vec<Record>,
    stored: Stored,
}

impl Model {
    fn apply(&mut self, write: LogWrite) {
        self.records.retain(|record| {
            write.truncate_after.is_none_or(|last| record.index <= last)
                && write.purge_through.is_none_or(|purged| record.index > purged)
        });
        self.records.extend(write.records);
        self.stored.state = write.state.or(self.stored.state.take());
        self.stored.manifest = write.manifest.or(self.stored.manifest.take());
    }

    async fn compare(&self, rule: Rule, storage: &impl RaftStorage) -> Outcome {
        let records = read_all(rule, storage).await?;
        same_records(rule, "reading the whole log", &records, &self.records)?;
        rule.same("load", &rule.call("load", storage.load()).await?, &self.stored)
    }
}

async fn read_all(rule: Rule, storage: &impl RaftStorage) -> Outcome<Vec<Record>> {
    rule.call("read", storage.read(Index::new(0), usize::MAX)).await
}

fn same_records(rule: Rule, what: &str, found: &[Record], expected: &[Record]) -> Outcome {
    let indexes = |records: &[Record]| records.iter().map(|r| r.index).collect::<Vec<_>>();
    rule.same(what, &indexes(found), &indexes(expected))?;
    match found.iter().zip(expected).find(|(found, expected)| found != expected) {
        Some((Record { index, .. }, _)) => {
            Err(rule.broken(format!("{what} gave other bytes for record {index}")))
        }
        None => Ok(()),
    }
}

async fn check_read_limits(storage: &impl RaftStorage, model: &Model) -> Outcome {
    for from in [1, 3, 4, 256, u64::MAX].map(Index::new) {
        let rest = &model.records[model.records.partition_point(|record| record.index < from)..];
        for max_bytes in [0, 199, 200, 1000] {
            let mut size = 0;
            let fitting = rest.iter().take_while(|record| {
                size += record.data.len();
                size <= max_bytes
            });
            let expected = &rest[..fitting.count().max(1).min(rest.len())];
            let what = format!("read({from}, {max_bytes})");
            let found = READ_LIMITS.call(&what, storage.read(from, max_bytes)).await?;
            same_records(READ_LIMITS, &what, &found, expected)?;
        }
    }
    Ok(())
}

const LAST_GENERATION: u64 = 40;

/// Replaces everything: it truncates one half of the previous generation and purges the other.
fn generation(number: u64) -> LogWrite {
    let (base, data) = (10_000 + 4 * number, noise(number, 500));
    LogWrite {
        truncate_after: Some(Index::new(base)),
        purge_through: Some(Index::new(base)),
        records: (1..=8).map(|n| Record::new(Index::new(base + n), data.clone())).collect(),
        state: Some(data.clone()),
        manifest: Some(data),
    }
}

async fn check_reads_during_writes(storage: &impl RaftStorage) -> Outcome {
    let whole: Vec<_> = (0..=LAST_GENERATION).map(|number| generation(number).records).collect();
    ATOMIC.call("write", storage.write(generation(0))).await?;
    let done = AtomicBool::new(false);
    let writer = async {
        for number in 1..=LAST_GENERATION {
            ATOMIC.call("write", storage.write(generation(number))).await?;
            tokio::task::yield_now().await;
        }
        done.store(true, Ordering::Relaxed);
        Ok(())
    };
    let reader = async {
        for round in 1_u32.. {
            if done.load(Ordering::Relaxed) {
                break;
            }
            let seen = read_all(ATOMIC, storage).await?;
            ATOMIC.ensure(whole.contains(&seen), "a read saw part of a write under way")?;
            pause(round).await;
        }
        Ok(())
    };
    futures::future::try_join(writer, reader).await.map(drop)
}

async fn check_dropped_write(storage: &impl RaftStorage) -> Outcome {
    let records = read_all(ATOMIC, storage).await?;
    let stored = ATOMIC.call("load", storage.load()).await?;
    let whole = [LAST_GENERATION, LAST_GENERATION + 1].map(generation).into_iter().any(|write| {
        (&records, &stored.state, &stored.manifest)
            == (&write.records, &write.state, &write.manifest)
    });
    ATOMIC.ensure(whole, "part of a write took effect after its future was dropped")
}
