//! The state machine, with no node around it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Arc, Barrier};

use raft_core::testing::check_state_machine;
use raft_core::{BoxError, Bytes, Context, Digest, Index, SessionId, StateMachine};
use raft_rocksdb::{Logic, ReadKeys, RocksStateMachine, WriteKeys};
use tempfile::{TempDir, tempdir};

use crate::support::*;
use crate::table::{Command, EVERYTHING, Query, Rows, Table, batch, put, row};

async fn empty<L: Logic>(logic: L) -> Outcome<(TempDir, Arc<RocksStateMachine<L>>)> {
    let folder = tempdir()?;
    let machine = RocksStateMachine::open_with(&folder, logic, &small())?;
    machine.restore(None).await?;
    Ok((folder, Arc::new(machine)))
}

/// Moves the state into table files. A checkpoint does that, and the next one waits for it.
async fn flush(machine: &RocksStateMachine<Table>) -> Outcome {
    drop((machine.snapshot().await?, machine.snapshot().await?));
    Ok(())
}

/// Short keys from few bytes, so that they collide and are each other's prefixes.
fn random_command(random: &mut fastrand::Rng) -> Command {
    let (choice, value) = (random.u8(..8), noise(random.u64(..), random.usize(..4)));
    let kinds = [random.u8(..3), random.u8(..3)];
    let mut key = || (0..random.u8(..3)).map(|_| [0, 1, 255][random.usize(..3)]).collect::<Bytes>();
    match choice {
        0..3 => Command::Put(key(), value),
        3..5 => Command::Delete(key()),
        5 => Command::Read(Query::Get(vec![key(), key()])),
        _ => {
            let [start, end] = kinds.map(|kind| match kind {
                0 => Bound::Included(key()),
                1 => Bound::Excluded(key()),
                _ => Bound::Unbounded,
            });
            Command::Read(Query::Range(start, end))
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms() -> Outcome {
    let (folder, mut count) = (tempdir()?, 0);
    let create = async || {
        count += 1;
        let options = small().compression(count == 1);
        RocksStateMachine::open_with(folder.path().join(count.to_string()), Table, &options)
    };
    let mut random = fastrand::Rng::with_seed(1);
    let commands: Vec<_> = (0..60).map(|_| random_command(&mut random)).collect();
    let some_keys = Query::Get([&[][..], &[0], &[1], &[255]].map(Bytes::from_static).into());
    Ok(check_state_machine(create, commands, [EVERYTHING, some_keys]).await?)
}

#[tokio::test]
async fn the_same_logic_gives_the_same_results_on_a_btree_map() -> Outcome {
    let (_folder, machine) = empty(Table).await?;
    let (mut map, mut random) = (BTreeMap::new(), fastrand::Rng::with_seed(2));
    for round in 0..300 {
        let commands = batch((0..random.u8(1..20)).map(|_| random_command(&mut random)));
        let on_map = |(context, command)| Table.apply(&mut map, context, command);
        let expected = commands.iter().cloned().map(on_map).collect::<Result<Vec<_>, _>>()?;
        assert_eq!(machine.apply(commands.clone()).await?, expected, "{commands:?}");
        if round % 30 == 0 {
            flush(&machine).await?;
        }
        if let Command::Read(query) = random_command(&mut random) {
            assert_eq!(machine.query(query.clone()).await?, Table.query(&map, &query)?);
        }
    }
    Ok(())
}

#[tokio::test]
async fn the_logic_learns_that_a_session_ended() -> Outcome {
    let (_folder, machine) = empty(Table).await?;
    let context = Context::new(Index::new(4), 0, Some(SessionId::new(9)));
    machine.apply(vec![(context, Command::Grow(Vec::new()))]).await?;
    assert_eq!(machine.query(EVERYTHING).await?, [("session 9".into(), "4".into())]);
    machine.end_session(context, SessionId::new(9)).await?;
    assert_eq!(machine.query(EVERYTHING).await?, []);
    Ok(())
}

#[tokio::test]
async fn a_batch_that_fails_or_panics_writes_nothing() -> Outcome {
    let (_folder, machine) = empty(Table).await?;
    let error = machine.apply(batch([put(row(1, 10)), Command::Fail])).await.unwrap_err();
    assert_eq!(error.to_string(), "the command at entry 2 failed: told to fail");
    let commands = [put(row(1, 10)), Command::Panic, put(row(2, 10))];
    let error = machine.apply(batch(commands)).await.unwrap_err();
    assert_eq!(error.to_string(), "the command at entry 2 panicked: told to panic");
    assert_eq!(machine.query(EVERYTHING).await?, []);
    Ok(())
}

#[tokio::test]
async fn a_value_outside_the_cache_is_found_and_is_then_served_without_a_thread() -> Outcome {
    let (_folder, machine) = empty(Table).await?;
    machine.apply(batch((0..200).map(|n| put(row(n, 1000))))).await?;
    flush(&machine).await?;
    for (key, value) in (0..200).map(|n| row(n, 1000)) {
        let query = || machine.query(Query::CarelessGet(key.clone()));
        assert_eq!(query().await?, [(key.clone(), value.clone())]);
        let cached = futures::FutureExt::now_or_never(query()).ok_or("the query had to wait")?;
        assert_eq!(cached?, [(key, value)]);
    }
    Ok(())
}

#[tokio::test]
async fn a_failed_read_is_an_error_even_if_the_logic_ignores_it() -> Outcome {
    let (folder, machine) = empty(Table).await?;
    machine.apply(batch([put(row(1, 100_000))])).await?;
    flush(&machine).await?;
    let mut tables = files(folder.path(), ".sst").into_iter();
    let table = tables.find(|file| !file.to_string_lossy().contains("checkpoint"));
    flip_a_middle_bit(&table.ok_or("no table")?)?;
    for query in [Query::CarelessGet(row(1, 0).0), EVERYTHING] {
        let applied = machine.apply(batch([Command::Read(query.clone())])).await;
        for error in [machine.query(query).await.unwrap_err(), applied.unwrap_err()] {
            assert!(error.to_string().contains("is damaged"), "{error}");
        }
    }
    Ok(())
}

/// [`Table`] with every query read twice. Once, it waits for the test: at the end of a command, or
/// else between those two reads.
struct Paused {
    in_apply: bool,
    meeting: Arc<Barrier>,
    armed: std::sync::atomic::AtomicBool,
}

impl Paused {
    fn new(in_apply: bool) -> (Self, Arc<Barrier>) {
        let meeting = Arc::new(Barrier::new(2));
        (Self { in_apply, meeting: meeting.clone(), armed: true.into() }, meeting)
    }

    fn pause_once(&self, here: bool) {
        if here && self.armed.swap(false, std::sync::atomic::Ordering::Relaxed) {
            self.meeting.wait();
            self.meeting.wait();
        }
    }
}

impl Logic for Paused {
    type Service = Table;
    const FORMAT: &str = Table::FORMAT;

    fn apply(
        &self,
        keys: &mut impl WriteKeys,
        context: Context,
        command: Command,
    ) -> Result<Rows, BoxError> {
        let rows = Table.apply(keys, context, command);
        self.pause_once(self.in_apply);
        rows
    }

    fn query(&self, keys: &impl ReadKeys, query: &Query) -> Result<Rows, BoxError> {
        let mut rows = Table.query(keys, query)?;
        self.pause_once(!self.in_apply);
        rows.extend(Table.query(keys, query)?);
        Ok(rows)
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn queries_do_not_wait_for_a_batch_and_do_not_see_it() -> Outcome {
    let (logic, meeting) = Paused::new(true);
    let (_folder, machine) = empty(logic).await?;
    let applier = machine.clone();
    let applying = tokio::spawn(async move { applier.apply(batch([put(row(1, 10))])).await });
    meeting.wait();
    let point = tokio::time::timeout(PATIENCE, machine.query(Query::Get(vec![row(1, 0).0]))).await;
    let range = tokio::time::timeout(PATIENCE, machine.query(EVERYTHING)).await;
    meeting.wait();
    assert_eq!((point??, range??), (vec![], vec![]));
    applying.await?.map(drop)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_write_between_two_reads_of_a_query_does_not_show() -> Outcome {
    for query in [Query::Get(vec!["key".into()]), EVERYTHING] {
        let (logic, meeting) = Paused::new(false);
        let (_folder, machine) = empty(logic).await?;
        let grow = || machine.apply(batch([Command::Grow(vec!["key".into()])]));
        grow().await?;
        let reader = machine.clone();
        let reading = tokio::spawn(async move { reader.query(query).await });
        meeting.wait();
        let grown = grow().await;
        meeting.wait();
        grown?;
        let rows = reading.await??;
        assert_eq!(rows[0], rows[1]);
    }
    Ok(())
}

#[tokio::test]
async fn overwriting_the_same_keys_keeps_the_disk_use_bounded() -> Outcome {
    let (folder, machine) = empty(Table).await?;
    let rows: Vec<_> = (0..20).map(|n| row(n, 50_000)).collect();
    for _ in 0..100 {
        machine.apply(batch(rows.iter().cloned().map(put))).await?;
    }
    until("old values are gone", || disk_use(folder.path()) < 30_000_000).await;
    assert!(machine.query(EVERYTHING).await? == rows);
    Ok(())
}

#[tokio::test]
async fn deleted_values_leave_the_disk_with_no_further_write() -> Outcome {
    // Few large values, many small ones, and values that were overwritten first.
    for (count, size, rounds) in [(8, 1 << 20, 1), (40_000, 100, 1), (30, 100_000, 4)] {
        let (folder, machine) = empty(Table).await?;
        for _ in 0..rounds {
            machine.apply(batch((0..=count).map(|n| put(row(n, size))))).await?;
            flush(&machine).await?;
        }
        assert!(machine.size().await? > Some(count * size as u64));
        machine.apply(batch((0..count).map(|n| Command::Delete(row(n, 0).0)))).await?;
        let most = size as u64 + 300_000;
        until("the space is back", || disk_use(folder.path()) < most).await;
        assert!(machine.size().await?.is_some_and(|size| size < most));
        assert!(machine.query(EVERYTHING).await? == [row(count, size)]);
    }
    Ok(())
}

async fn digest_of(rows: &[(&'static str, &'static str)]) -> Outcome<Digest> {
    let (_folder, machine) = empty(Table).await?;
    machine.apply(batch(rows.iter().map(|&(key, value)| put((key.into(), value.into()))))).await?;
    machine.digest().await?.ok_or("no digest")?.await
}

#[tokio::test]
async fn a_digest_is_of_the_keys_and_values_at_its_moment_and_of_nothing_else() -> Outcome {
    let expected = digest_of(&[("a", "bc"), ("d", "")]).await?;
    let framed = b"\x01\0\0\0\0\0\0\0a\x02\0\0\0\0\0\0\0bc\x01\0\0\0\0\0\0\0d\0\0\0\0\0\0\0\0";
    assert_eq!(expected, Digest::new(xxhash_rust::xxh3::xxh3_128(framed)), "releases must agree");
    for other in [&[("ab", "c"), ("d", "")][..], &[("a", "bc")], &[("a", "bC"), ("d", "")]] {
        assert_ne!(digest_of(other).await?, expected);
    }

    let (_folder, machine) = empty(Table).await?;
    let set = |key: &'static str, value: &'static str| put((key.into(), value.into()));
    machine.apply(batch([set("d", "old"), set("gone", "soon"), set("a", "bc")])).await?;
    flush(&machine).await?;
    machine.apply(batch([set("d", ""), Command::Delete("gone".into())])).await?;
    let digest = machine.digest().await?.ok_or("no digest")?;
    machine.apply(batch([set("later", "")])).await?;
    assert_eq!(digest.await?, expected);
    Ok(())
}

/// A thread that closed the database later could abort the process as it exits.
#[tokio::test]
async fn dropping_closes_the_database_though_a_digest_is_under_way() -> Outcome {
    let (folder, machine) = empty(Table).await?;
    machine.apply(batch((0..100).map(|n| put(row(n, 100_000))))).await?;
    let _pending = machine.digest().await?;
    drop(machine);
    assert_eq!(files(&folder.path().join("working"), ""), [] as [std::path::PathBuf; 0]);
    Ok(())
}

#[tokio::test]
async fn closing_frees_the_folder_though_a_digest_and_a_snapshot_are_pending() -> Outcome {
    let (folder, machine) = empty(Table).await?;
    machine.apply(batch((0..100).map(|n| put(row(n, 100_000))))).await?;
    let _pending = (machine.snapshot().await?, machine.digest().await?);
    machine.close().await;
    RocksStateMachine::open(&folder, Table)?;
    Ok(())
}
