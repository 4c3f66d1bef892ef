//! What the handles, the network and the node's tasks have in common.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use futures::{FutureExt, future};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::events::History;
use crate::format::Batch;
use crate::link::LinkEvent;
use crate::node::digests::DigestEvent;
use crate::node::runtime::{Budget, Clock, Mailbox, Observable};
use crate::node::snapshots::Written;
use crate::protocol::{Envelope, Operation, Outgoing, ReadKind, Recipient};
use crate::snapshot::Held;
use crate::{
    Config, Error, ErrorKind, Index, Metrics, NodeId, Result, SnapshotId, Status, StorageUsage,
};

/// What a waiting call costs in the queue's budget, beyond its command.
pub const CALL_COST: usize = 256;

pub type Reply<T> = oneshot::Sender<Result<T>>;

/// The leader's answer to a request to move up, for all who wait for it.
pub type MoveUp = future::Shared<oneshot::Receiver<Result<NodeId>>>;

/// Everything that reaches the driver, but for writes, reads and the applier's results.
pub enum Event {
    Frame {
        envelope: Box<Envelope>,
        /// Forwarded commands that must not enter the log, by position.
        faults: Vec<(usize, Error)>,
        /// Held until the driver has handled the frame.
        _room: OwnedSemaphorePermit,
    },
    /// A frame came in a version that this release does not speak.
    Unreadable(Error),
    Link(LinkEvent),
    /// A task's message for a peer.
    Send(Box<Outgoing>),
    Fetched {
        reader: Reader,
        from: Index,
        batches: Vec<Batch>,
    },
    SnapshotWritten(SnapshotId, Written),
    StorageUsage(StorageUsage),
    StateSize(Option<u64>),
    Digest(DigestEvent),
    Downloaded(Downloaded),
    SnapshotRemoved(SnapshotId),
    Init {
        force: bool,
        reply: Reply<()>,
    },
    Operate(Operation, Reply<NodeId>),
    /// A caller waits for this entry to be applied.
    Wanted(Index),
    Snapshot {
        /// A checkpoint will not do.
        whole: bool,
        reply: Reply<Held>,
    },
    Shutdown,
    Failed(Error),
}

/// How a snapshot's download ended.
pub enum Downloaded {
    /// And synced.
    Complete,
    Cancelled,
    Damaged(Error),
}

/// Whom entries were read back for.
pub enum Reader {
    Applier,
    Peer(Recipient),
}

pub struct Shared {
    pub id: NodeId,
    pub config: Config,
    pub clock: Clock,
    pub events: Mailbox<Event>,
    pub reads: Mailbox<(ReadKind, Reply<Index>)>,
    /// Taken when a call is admitted, and given back by the driver when it is answered.
    pub budget: Budget,
    pub status: Observable<Status>,
    pub metrics: Mutex<Metrics>,
    /// No query can see an entry past this index. It moves before the state does.
    pub visible: AtomicU64,
    /// What the node had applied before it restarted. No read sees less.
    pub applied_before: AtomicU64,
    /// It has an entry's events before the status shows that entry as applied.
    pub history: Observable<History>,
    watchers: AtomicUsize,
    /// How the node stopped, once all that it held is free.
    pub end: Observable<Option<Result<()>>>,
    /// The latest request to move up, and its version.
    moving_up: Mutex<Option<(u8, MoveUp)>>,
    rng: Mutex<fastrand::Rng>,
}

impl Shared {
    pub fn new(id: NodeId, config: Config, clock: Clock, seed: u64) -> Self {
        let status = Observable::<Status>::default();
        status.update(|status| status.id = id);
        Self {
            id,
            clock,
            events: Mailbox::default(),
            reads: Mailbox::default(),
            budget: Budget::new(config.max_queue_size.bytes()),
            status,
            metrics: Mutex::default(),
            visible: AtomicU64::default(),
            applied_before: AtomicU64::default(),
            history: Observable::default(),
            watchers: AtomicUsize::default(),
            end: Observable::default(),
            moving_up: Mutex::default(),
            rng: Mutex::new(fastrand::Rng::with_seed(seed)),
            config,
        }
    }

    pub fn random(&self) -> u64 {
        self.rng.lock().u64(..)
    }

    pub fn notify(&self, event: Event) {
        self.events.send(event);
    }

    pub async fn ask<T>(&self, event: impl FnOnce(Reply<T>) -> Event) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        if !self.events.send(event(reply)) {
            return Err(Error::stopped());
        }
        answer.await.unwrap_or_else(|_| Err(Error::stopped().with_outcome_unknown()))
    }

    /// Takes room for a call, and sends it. The driver gives the room back.
    pub fn admit<T>(&self, cost: usize, mailbox: &Mailbox<T>, call: T) -> Result<()> {
        self.take_room(cost)?;
        if mailbox.send(call) {
            return Ok(());
        }
        self.budget.give_back(cost);
        Err(Error::stopped())
    }

    pub fn take_room(&self, cost: usize) -> Result<()> {
        if self.budget.try_take(cost) {
            return Ok(());
        }
        rare!(Overloaded);
        let (id, limit) = (self.id, self.config.max_queue_size);
        let message = format!("node {id} is overloaded: {limit} of calls are waiting; retry later");
        Err(Error::new(ErrorKind::Overloaded, message))
    }

    pub async fn read(&self, kind: ReadKind) -> Result<Index> {
        let (reply, answer) = oneshot::channel();
        self.admit(CALL_COST, &self.reads, (kind, reply))?;
        answer.await.unwrap_or_else(|_| Err(Error::stopped()))
    }

    pub async fn read_stale(&self, least: Index) -> Result<Index> {
        let least = least.max(self.applied_before.load(Ordering::Relaxed).into());
        let fresh_enough = |status: &Status| match status.applied_index {
            _ if status.stopped => Some(Err(Error::stopped())),
            applied => (applied >= least).then_some(Ok(applied)),
        };
        if let Some(result) = self.status.read(fresh_enough) {
            return result;
        }
        self.notify(Event::Wanted(least));
        let waiting = self.status.wait(fresh_enough);
        tokio::time::timeout(self.config.request_timeout.0, waiting).await.unwrap_or_else(|_| {
            let message = format!("node {} has not applied entry {least} yet", self.id);
            Err(Error::new(ErrorKind::Timeout, message))
        })
    }

    /// Has a follower apply entries as soon as they are committed, until `news` has come.
    pub async fn watching<T>(&self, news: impl Future<Output = T>) -> T {
        struct Watcher<'a>(&'a AtomicUsize);
        impl Drop for Watcher<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        self.watchers.fetch_add(1, Ordering::Relaxed);
        let _watcher = Watcher(&self.watchers);
        news.await
    }

    pub fn is_watched(&self) -> bool {
        self.watchers.load(Ordering::Relaxed) > 0
    }

    /// Fails unless the cluster has moved up to this version of the service. That entry is then
    /// committed, so it comes before whatever is proposed next.
    pub async fn require_service_version(&self, needed: u32) -> Result<()> {
        let reached = || self.status.read(|status| status.service_version);
        if reached() < needed {
            // This node may only be behind.
            self.read(ReadKind::Quorum).await?;
        }
        let reached = reached();
        if reached >= needed {
            return Ok(());
        }
        let message = format!(
            "the command needs version {needed} of the service, but the cluster is at {reached}; \
             it moves up once every member runs the new version"
        );
        Err(Error::new(ErrorKind::Refused, message))
    }

    /// Moves the cluster's stored formats up to `needed`, or says who holds them back. That entry
    /// is then applied here, so it comes before whatever is proposed or snapshotted next.
    pub async fn require_stored_version(&self, needed: u8) -> Result<()> {
        if self.status.read(|status| status.stored_version) >= needed {
            return Ok(());
        }
        let moved = self.move_up(needed).await.unwrap_or_else(|_| Err(Error::stopped()));
        // Whatever became of the move, the call that needs it has not begun.
        moved.map_err(|error| Error::new(error.kind(), error.message()))?;
        self.read(ReadKind::Quorum).await.map(drop)
    }

    /// Callers share one request. One for each would fill the leader's queue of changes, and keep
    /// out the removal of the very member that holds the move back.
    pub fn move_up(&self, needed: u8) -> MoveUp {
        let mut latest = self.moving_up.lock();
        if let Some((version, answer)) = &*latest
            && *version == needed
            && answer.clone().now_or_never().is_none()
        {
            return answer.clone();
        }
        let (reply, answer) = oneshot::channel();
        self.notify(Event::Operate(Operation::MoveUp(needed), reply));
        latest.insert((needed, answer.shared())).1.clone()
    }

    /// Counts a failed write or read, and names the leader in its error.
    pub fn refusal(&self, error: Error) -> Error {
        *self.metrics.lock().refusals.entry(error.kind()).or_default() += 1;
        error.with_leader(self.status.read(|status| status.leader))
    }
}
