//! What the stories share: a cluster in which A leads, and short ways to direct it.

use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering::Relaxed;
pub use std::time::Duration;

use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
pub use tokio::time::{Instant, sleep};

pub(super) use super::interceptors::is;
pub use super::interceptors::{Frame, Interceptor};
use crate::format::{Batch, Body, HardState, LogId, Stamp, seal};
pub use crate::protocol::{Admission, Message, Rpc};
pub(super) use crate::rare::Rare;
use crate::testing::rig::{self, Cluster, Seen};
pub use crate::testing::rig::{Crash, Setup, address};
pub use crate::{Config, Consistency, ErrorKind, Index, MemberChange, MemberRole, Role};
use crate::{Error, Indexed, LogWrite, Metrics, RaftStorage, Result, Status, Term};

pub const A: u64 = 1;
pub const B: u64 = 2;
pub const C: u64 = 3;
pub const D: u64 = 4;
pub const E: u64 = 5;

pub const MILLI: Duration = Duration::from_millis(1);
/// The election timeout. A frame takes one millisecond.
pub const TIMEOUT: Duration = Duration::from_millis(100);
pub const FOR_EVER: Duration = Duration::from_secs(86_400);
pub const HEARTBEAT: Duration = Duration::from_millis(20);

pub fn config() -> Config {
    Config::default().election_timeout(TIMEOUT).heartbeat(HEARTBEAT).request_timeout(TIMEOUT * 20)
}

/// Each snapshot purges the whole log, and travels in several chunks.
pub fn compacting(setup: &mut Setup) {
    setup.config = setup.config.clone().snapshot_log_size(1).max_batch_size(1000);
    setup.ballast = 4000;
}

/// Runs a story with a few seeds, which draw the nodes' timers and clocks.
pub fn tell(story: impl AsyncFn(&Stage)) {
    (0..4).for_each(|seed| tell_once(seed, &story));
}

pub fn tell_once(seed: u64, story: impl AsyncFn(&Stage)) {
    forget_paths();
    let result = rig::run(seed, 40, None, async |cluster| {
        let stage = Stage { cluster, silenced: Mutex::default() };
        if AssertUnwindSafe(story(&stage)).catch_unwind().await.is_err() {
            stage.world.fail("the story's assertions hold", "see the panic above".into());
        }
    });
    if let Err(violation) = result {
        panic!("with seed {seed}, {violation}");
    }
}

pub fn forget_paths() {
    crate::rare::take_visits();
}

/// Whether any node took this branch since the story began or this was last asked.
pub fn reached(path: Rare) -> bool {
    crate::rare::take_visits()[path as usize] > 0
}

/// The call failed for this cause, and certainly had no effect.
#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: Result<T>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert!(
        error.kind() == kind && error.message().contains(words) && !error.is_outcome_unknown(),
        "{error:?}"
    );
}

pub struct Stage {
    cluster: Cluster,
    /// Holds back the vote requests of all but the favoured node.
    silenced: Mutex<Interceptor>,
}

impl Deref for Stage {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

/// Setting the scene.
impl Stage {
    pub async fn found(&self, size: u64) {
        self.found_with(size, |_| {}).await;
    }

    pub async fn found_with_config(&self, size: u64, config: Config) {
        self.found_with(size, |setup| setup.config = config.clone()).await;
    }

    pub async fn found_with(&self, size: u64, change: impl Fn(&mut Setup)) {
        for id in 1..=size {
            self.add(id, size, &change).await;
        }
        self.node(A).init().await.unwrap();
        self.settle(1..=size).await;
        assert!(self.leads(A));
        forget_paths();
    }

    /// Starts an empty node that asks hosts 1 to `join` to let it in.
    pub async fn add(&self, id: u64, join: u64, change: impl Fn(&mut Setup)) {
        let mut setup = Setup::new(id, join, config());
        change(&mut setup);
        self.add_host(id, setup);
        self.start(id).await;
    }

    pub async fn add_learner(&self, id: u64) {
        self.add(id, 1, |setup| setup.role = MemberRole::Learner).await;
        self.until("the learner joins", || self.view(id).role == Role::Learner).await;
        self.settle([A, id]).await;
    }

    pub async fn restart(&self, id: u64) {
        self.crash(id, Crash::PowerLoss);
        self.start(id).await;
    }

    /// Stops a node, and puts it in `term` with one more entry for each of `entries`' terms.
    pub async fn rewrite(&self, id: u64, term: u64, entries: &[u64]) {
        let last = self.view(id).last_log_index.get();
        self.crash(id, Crash::PowerLoss);
        let state = self.disk(id).lock().state.clone().unwrap();
        let record = |(index, term): (u64, &u64)| {
            Batch::single(index.into(), Term::new(*term), Stamp::default(), Body::Noop).record()
        };
        let write = LogWrite {
            records: (last + 1..).zip(entries).map(record).collect(),
            state: Some(seal(&HardState { term: term.into(), vote: None, ..state })),
            ..LogWrite::default()
        };
        self.storage(id).write(write).await.unwrap();
    }

    /// Isolates a follower until A has purged what it needs. Returns A's snapshot's index.
    pub async fn leave_behind(&self, id: u64) -> Index {
        // A must first see that an earlier transfer is over, or it keeps the log for that.
        sleep(HEARTBEAT * 2).await;
        self.isolate(id);
        self.put(A).await;
        self.put(A).await;
        let index = self.node(A).snapshot().await.unwrap();
        assert!(self.view(A).first_log_index > self.view(id).last_log_index.next());
        index
    }

    /// For stories that fork the history or forge frames.
    pub fn suspend_rules(&self) {
        self.world.lawless.store(true, Relaxed);
    }
}

/// Directing the network.
impl Stage {
    pub fn watch(&self, matches: impl Fn(&Frame) -> bool + Send + 'static) -> Interceptor {
        Interceptor::install(self, true, matches)
    }

    pub fn hold(&self, matches: impl Fn(&Frame) -> bool + Send + 'static) -> Interceptor {
        Interceptor::install(self, false, matches)
    }

    pub fn watch_campaigns(&self, id: u64) -> Interceptor {
        self.watch(move |frame| frame.from == id && is!(frame, Rpc::VoteRequest { .. }))
    }

    /// No node offers to relay, so that a cut link stays cut.
    pub fn forbid_relays(&self) {
        self.hold(|frame| {
            let Message::Admission(Admission::Presence(it)) = frame.message() else { return false };
            it.relays_to.is_some()
        });
    }

    /// Hands frames over now, whatever is cut or held, and lets them take effect.
    pub async fn replay(&self, frames: &[Frame]) {
        frames.iter().for_each(|frame| frame.deliver(self));
        sleep(5 * MILLI).await;
    }

    /// Leaves only the links within `side`, and those within the rest.
    pub fn split(&self, side: &[u64]) {
        self.heal();
        for other in self.ids().into_iter().filter(|id| !side.contains(&id.get())) {
            side.iter().for_each(|id| self.cut(*id, other));
        }
    }

    /// From now on, only this node's campaigns are heard.
    pub fn favour(&self, id: u64) {
        let interceptor =
            self.hold(move |frame| frame.from != id && is!(frame, Rpc::VoteRequest { .. }));
        std::mem::replace(&mut *self.silenced.lock(), interceptor).cancel();
    }

    pub async fn elect(&self, id: u64) {
        self.favour(id);
        self.until("the favoured node is elected", || self.leader() == Some(id.into())).await;
        self.silenced.lock().cancel();
    }
}

/// Calling and looking.
impl Stage {
    pub async fn put(&self, id: u64) -> Indexed<Seen> {
        self.write(id, 0).await.unwrap()
    }

    /// Returns once the write has reached the node.
    pub async fn begin_write(&self, id: u64, size: usize) -> JoinHandle<Result<Indexed<Seen>>> {
        let cluster = self.cluster.clone();
        let write = tokio::spawn(async move { cluster.write(id, size).await });
        sleep(MILLI).await;
        write
    }

    /// Begins a write at each heartbeat, whether or not the last has ended, until it is aborted.
    pub fn keep_writing(&self, id: u64, size: usize) -> JoinHandle<()> {
        let cluster = self.cluster.clone();
        tokio::spawn(async move {
            let mut writes = tokio::task::JoinSet::new();
            loop {
                let cluster = cluster.clone();
                writes.spawn(async move { cluster.write(id, size).await });
                sleep(HEARTBEAT).await;
            }
        })
    }

    /// How many commands a read sees. The rig fails the story if that is stale.
    pub async fn get(&self, id: u64, consistency: Consistency) -> Result<u64> {
        Ok(self.read(id, consistency, 0, 0).await?.value.position)
    }

    pub async fn backup(&self, id: u64) -> Vec<u8> {
        let backup = self.node(id).backup().await.unwrap();
        backup.try_collect::<Vec<_>>().await.unwrap().concat()
    }

    /// How many commands have taken effect anywhere.
    pub fn applied(&self) -> u64 {
        self.world.history.lock().len()
    }

    #[track_caller]
    pub fn view(&self, id: u64) -> Status {
        self.status(id).expect("the node runs")
    }

    pub fn metrics(&self, id: u64) -> Metrics {
        self.node(id).metrics()
    }

    pub fn leads(&self, id: u64) -> bool {
        self.status(id).is_some_and(|status| status.role == Role::Leader)
    }

    /// Nobody has been elected since the founding.
    #[track_caller]
    pub fn assert_undisturbed(&self) {
        assert_eq!((self.view(A).role, self.view(A).term.get()), (Role::Leader, 1));
    }

    pub fn voters(&self, id: u64) -> Vec<u64> {
        let members = self.view(id).members.into_iter();
        members
            .filter(|it| it.role == MemberRole::Voter && !it.rejoining)
            .map(|it| it.id.get())
            .collect()
    }

    /// What `leader` takes `follower` to have synced.
    pub fn synced(&self, leader: u64, follower: u64) -> Index {
        let followers = self.view(leader).followers;
        followers.iter().find(|it| it.id.get() == follower).unwrap().synced_index
    }

    /// The last entry of each batch on the host's disk.
    pub fn log(&self, id: u64) -> Vec<LogId> {
        let records = self.disk(id).lock().records.clone();
        records.into_values().map(|data| Batch::decode(data).unwrap().id()).collect()
    }

    pub fn terms_after(&self, id: u64, index: Index) -> Vec<u64> {
        self.log(id).iter().filter(|it| it.index > index).map(|it| it.term.get()).collect()
    }
}

/// Waiting. The story fails if what it waits for does not come.
impl Stage {
    pub async fn until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        let deadline = Instant::now() + TIMEOUT * 200;
        while !holds() {
            if Instant::now() >= deadline {
                self.give_up(what).await;
            }
            sleep(MILLI).await;
        }
    }

    /// Until these nodes follow one leader, and have applied its whole log.
    pub async fn settle(&self, ids: impl IntoIterator<Item = u64> + Clone) {
        self.until("the nodes converge", || {
            let Some(leader) = self.leader().and_then(|id| self.status(id)) else { return false };
            let goal = (leader.term, Some(leader.id), leader.last_log_index, false);
            let mut views = ids.clone().into_iter().map(|id| self.view(id));
            views.all(|it| (it.term, it.leader, it.applied_index, it.joint) == goal)
        })
        .await;
    }

    /// Each of these nodes writes and reads, within the 20 election timeouts that are promised.
    pub async fn assert_served(&self, ids: &[u64]) {
        let deadline = Instant::now() + TIMEOUT * 20;
        for &id in ids {
            let calls = async || {
                self.write(id, 0).await?;
                self.get(id, Consistency::Linearizable).await
            };
            while !matches!(tokio::time::timeout(TIMEOUT * 2, calls()).await, Ok(Ok(_))) {
                if Instant::now() >= deadline {
                    self.give_up(&format!("node {id} serves")).await;
                }
                sleep(HEARTBEAT).await;
            }
        }
    }

    pub async fn until_problem(&self, id: u64, words: &str) {
        let what = format!("node {id} reports {words:?}");
        self.until(&what, || self.view(id).problem.is_some_and(|it| it.contains(words))).await;
    }

    pub async fn until_failure(&self, id: u64) -> Error {
        self.until("the node stops", || self.process(id).is_none()).await;
        self.failure(id).expect("it stopped by itself")
    }
}
