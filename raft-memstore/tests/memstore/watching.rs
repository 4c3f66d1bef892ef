//! Events, watches and timers, as a service uses them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::FutureExt;
use raft_core::testing::simulate;
use raft_core::{
    Consistency, Context, Emits, ErrorKind, Index, LogTime, Result, Service, SessionId,
};
use raft_memstore::{InMemory, State};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::support::{Cluster, MINUTE};

const SOUND: u8 = 0;
const LOCAL_EVENTS: u8 = 1;
const LOCAL_DEADLINES: u8 = 2;
/// Stands for anything that a node knows and the log does not.
static LOCAL: AtomicU64 = AtomicU64::new(0);

/// A command sets an alarm for so many milliseconds.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Alarms<const BUG: u8 = SOUND>(BTreeMap<u64, LogTime>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Event {
    Set(u64),
    Rang(u64),
    Left,
}

impl<const BUG: u8> Service for Alarms<BUG> {
    type Command = u64;
    type Response = ();
    type Query = ();
    type Answer = Vec<u64>;
}

impl<const BUG: u8> Emits for Alarms<BUG> {
    type Event = Event;
}

impl<const BUG: u8> State for Alarms<BUG> {
    type Service = Self;
    const FORMAT: &str = "alarms";

    fn apply(&mut self, context: Context, millis: u64) {
        let local = |bug| if BUG == bug { LOCAL.fetch_add(1, Relaxed) % 7 } else { 0 };
        self.0.insert(
            millis,
            context.log_time() + Duration::from_millis(millis + local(LOCAL_DEADLINES)),
        );
        Self::emit(context, &Event::Set(millis + local(LOCAL_EVENTS)));
    }

    fn query(&self, (): ()) -> Vec<u64> {
        self.0.keys().copied().collect()
    }

    fn end_session(&mut self, context: Context, _: SessionId) {
        Self::emit(context, &Event::Left);
    }

    fn next_deadline(&self) -> Option<LogTime> {
        self.0.values().min().copied()
    }

    fn on_deadline(&mut self, context: Context) {
        let due = self.0.extract_if(.., |_, deadline| *deadline < context.log_time());
        due.for_each(|(millis, _)| Self::emit(context, &Event::Rang(millis)));
    }
}

const NEVER: u64 = 1 << 40;

#[tokio::test(start_paused = true)]
async fn a_subscriber_sees_commands_deadlines_and_session_ends_and_resumes_on_another_member()
-> Result<()> {
    let cluster = Cluster::of(3);
    let nodes = cluster.found::<Alarms>().await?;
    nodes[0].propose(NEVER).await?;
    let mut events =
        nodes[1].subscribe(nodes[1].query_with((), Consistency::Linearizable).await?.cursor);
    let (session, began) = (nodes[0].session().await?, Instant::now());
    session.propose(5000).await?;
    session.close().await?;
    let first = events.recv().await?;
    assert_eq!(first.value, [Event::Set(5000)]);

    nodes[1].shutdown().await?;
    let mut rest = nodes[2].subscribe(first.cursor);
    assert_eq!(rest.recv().await?.value, [Event::Left]);
    assert_eq!(rest.recv().await?.value, [Event::Rang(5000)]);
    assert!((5000..5050).contains(&began.elapsed().as_millis()), "{:?}", began.elapsed());
    while events.recv().await.is_ok() {}
    assert_eq!(events.recv().await.unwrap_err().kind(), ErrorKind::Stopped);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_cursor_before_the_history_or_a_restart_is_too_old() -> Result<()> {
    let mut cluster = Cluster::of(1);
    cluster.config = cluster.config.event_history_size(1000);
    let node = cluster.found::<Alarms>().await?.remove(0);
    let (mut slow, mut last) = (node.subscribe(Index::new(0)), Index::new(0));
    for number in 0..20 {
        last = node.propose_indexed(NEVER + number).await?.index;
    }
    assert_eq!(slow.recv().await.unwrap_err().kind(), ErrorKind::TooOld);
    let before_last = Index::new(last.get() - 1);
    assert_eq!(node.subscribe(before_last).recv().await?.value, [Event::Set(NEVER + 19)]);

    let snapshot = node.snapshot().await?;
    node.propose(NEVER).await?;
    node.shutdown().await?;
    let node = cluster.start::<Alarms>(1).await?;
    assert_eq!(node.subscribe(before_last).recv().await.unwrap_err().kind(), ErrorKind::TooOld);
    assert_eq!(node.subscribe(snapshot).recv().await?.value, [Event::Set(NEVER)]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_watch_tells_only_changes_of_the_answer_and_waits_for_a_leader() -> Result<()> {
    let cluster = Cluster::of(3);
    let nodes = cluster.found::<Alarms>().await?;
    cluster.network.isolate("3");
    nodes[0].propose(NEVER).await?;
    let mut answers = nodes[2].watch_query(());
    assert!(timeout(MINUTE, answers.recv()).await.is_err());
    cluster.network.heal_all();
    assert_eq!(answers.recv().await?.value, [NEVER]);

    nodes[0].propose(NEVER).await?;
    assert!(timeout(MINUTE, answers.recv()).await.is_err());
    for number in 1..=2 {
        nodes[0].propose(NEVER + number).await?;
    }
    sleep(MINUTE).await;
    assert_eq!(answers.recv().await?.value.len(), 3);
    assert!(answers.recv().now_or_never().is_none());
    drop(nodes);
    assert_eq!(answers.recv().await.unwrap_err().kind(), ErrorKind::Stopped);
    Ok(())
}

#[test]
fn the_simulator_finds_events_and_deadlines_that_differ_between_nodes() {
    fn run<const BUG: u8>() -> bool {
        simulate(0..6, InMemory::<Alarms<BUG>>::default, |number| number % 900, |_| ()).is_ok()
    }
    assert_eq!(
        [run::<SOUND>(), run::<LOCAL_EVENTS>(), run::<LOCAL_DEADLINES>()],
        [true, false, false]
    );
}
