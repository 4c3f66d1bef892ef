//! The operations that do not depend on a service's types.

use std::fmt;
use std::sync::Arc;

use super::statuses::Statuses;
use crate::node::{DigestEvent, Event, Shared};
use crate::protocol::{Operation, ReadKind};
use crate::{
    Backup, Consistency, Error, ErrorKind, Index, MemberChange, Metrics, NodeId, Result, Status,
    Verification,
};

/// A node's status and operations. [`Raft`](crate::Raft) dereferences to it.
///
/// Operations on the cluster work on any member. A clone of a `Node` does not keep the node
/// running.
///
/// # Errors
///
/// Beside its own errors, any call can fail with [`Stopped`](ErrorKind::Stopped). A change of
/// members or of leader can also fail with [`NoLeader`](ErrorKind::NoLeader),
/// [`LeaderChanged`](ErrorKind::LeaderChanged), [`Timeout`](ErrorKind::Timeout) or
/// [`Overloaded`](ErrorKind::Overloaded). It names a goal, so it is safe to repeat.
///
/// # Cancel safety
///
/// Any call's future may be dropped, which does not undo it. A change of members may then be
/// finished, or stop halfway and leave a learner.
#[derive(Clone)]
pub struct Node {
    pub(crate) shared: Arc<Shared>,
}

impl Node {
    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.shared.id
    }

    /// This node's view of the cluster.
    pub fn status(&self) -> Status {
        self.shared.status.read(Status::clone)
    }

    /// The current status, then a new one whenever anything in it has changed, until the node
    /// stops. A slow reader skips to the latest.
    pub fn watch(&self) -> Statuses {
        Statuses::new(self.shared.clone(), |old, new| old != new)
    }

    /// Like [`watch`](Self::watch), but only for changes of role, term, leader or membership.
    /// Use it with [`Status::fencing_token`] to start and stop work that only a leader does.
    ///
    /// ```
    #[doc = example!()]
    /// let mut changes = raft.changes();
    /// while let Some(status) = changes.next().await {
    ///     match status.fencing_token() {
    ///         Some(token) => println!("leading in term {}", token.term),
    ///         None => println!("not leading"),
    ///     }
    /// #   raft.shutdown().await?;
    /// }
    /// # Ok(()) }
    /// ```
    pub fn changes(&self) -> Statuses {
        Statuses::new(self.shared.clone(), |old, new| {
            let roles = |s: &Status| (s.role, s.term, s.leader, s.joint, s.stopped);
            roles(old) != roles(new) || old.members != new.members
        })
    }

    /// Counters and latencies.
    pub fn metrics(&self) -> Metrics {
        let mut metrics = self.shared.metrics.lock().clone();
        metrics.queue_bytes = self.shared.budget.used() as u64;
        metrics
    }

    /// Founds a cluster of this node and those at its join addresses. Call it once ever, on one
    /// node. It returns when all that asked for a vote are voters.
    ///
    /// The join addresses are what keeps a member that lost its disk from founding a second
    /// cluster, so list the other members in them. In case all of those lost theirs too, it first
    /// listens for an existing cluster until this node has run for about two election timeouts.
    ///
    /// # Errors
    ///
    /// [`AlreadyInitialized`](ErrorKind::AlreadyInitialized) if any of them has a cluster or is
    /// founding one, [`Unreachable`](ErrorKind::Unreachable) if one does not answer, and
    /// [`Mismatch`](ErrorKind::Mismatch) if they differ in state format or share an id. After
    /// [`Timeout`](ErrorKind::Timeout) with an unknown outcome the cluster exists, and the rest
    /// may still join it.
    pub async fn init(&self) -> Result<()> {
        self.shared.ask(|reply| Event::Init { force: false, reply }).await
    }

    /// Like [`init`](Self::init), but goes on without the nodes that do not answer. If those
    /// have a cluster already, there will be two.
    ///
    /// # Errors
    ///
    /// As for `init`.
    pub async fn force_init(&self) -> Result<()> {
        self.shared.ask(|reply| Event::Init { force: true, reply }).await
    }

    /// Adds a member, or changes its role, address, priority or metadata. A node that gains a
    /// vote first catches up as a learner, and stays one if it cannot.
    ///
    /// ```
    #[doc = example!()]
    /// # let _second = start(2, "b").await?;
    /// raft.set_member(MemberChange::new(2).address("b")).await?;
    /// assert_eq!(raft.status().member(2).unwrap().role, MemberRole::Voter);
    /// raft.remove_member(2).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Unreachable`](ErrorKind::Unreachable) if the node does not answer or keep up,
    /// [`Mismatch`](ErrorKind::Mismatch) if it has another id, database or state format,
    /// [`UnknownMember`](ErrorKind::UnknownMember) if it is new and no address is given,
    /// [`InvalidRequest`](ErrorKind::InvalidRequest) for a bad address or too much metadata, and
    /// [`Refused`](ErrorKind::Refused) if the voters would be none or lack a live majority.
    pub async fn set_member(&self, change: MemberChange) -> Result<()> {
        self.change(Operation::SetMember(change)).await
    }

    /// Removes a member. Its id returns only through [`set_member`](Self::set_member). A leader
    /// that is removed hands over at once.
    ///
    /// # Errors
    ///
    /// [`UnknownMember`](ErrorKind::UnknownMember) if it never was one, and
    /// [`Refused`](ErrorKind::Refused) if the voters would be none or lack a live majority.
    pub async fn remove_member(&self, id: impl Into<NodeId>) -> Result<()> {
        self.change(Operation::Remove(id.into())).await
    }

    /// Makes exactly these members the voters, atomically. The rest become learners.
    ///
    /// # Errors
    ///
    /// As for [`set_member`](Self::set_member).
    pub async fn set_voters(&self, ids: impl IntoIterator<Item: Into<NodeId>>) -> Result<()> {
        self.change(Operation::SetVoters(ids.into_iter().map(Into::into).collect())).await
    }

    /// Hands leadership to a voter, or to the best follower, and returns the new leader (§3.10).
    /// Writes wait meanwhile.
    ///
    /// # Errors
    ///
    /// [`UnknownMember`](ErrorKind::UnknownMember) or [`Refused`](ErrorKind::Refused) if there
    /// is no such voter, and [`Unreachable`](ErrorKind::Unreachable) if it does not answer.
    pub async fn transfer_leadership(&self, to: Option<NodeId>) -> Result<NodeId> {
        self.operate(Operation::Transfer(to)).await
    }

    /// Takes a snapshot of all that this node has applied, and returns its index once it is
    /// durable. It takes as long as writing the state out does. A state that resumes
    /// [in place](crate::InPlace) takes a checkpoint instead.
    ///
    /// # Errors
    ///
    /// [`NoLeader`](ErrorKind::NoLeader) if nothing has been applied yet, and
    /// [`StateMachine`](ErrorKind::StateMachine) if the snapshot would not restore.
    pub async fn snapshot(&self) -> Result<Index> {
        Ok(self
            .shared
            .ask(|reply| Event::Snapshot { whole: false, reply })
            .await?
            .manifest
            .last
            .index)
    }

    /// A backup that holds every write acknowledged before this call. Writes go on meanwhile.
    ///
    /// ```
    #[doc = example!()]
    /// let mut file = Vec::new(); // or a `tokio::fs::File`
    /// raft.backup().await?.write_to(&mut file).await?;
    ///
    /// let storage = MemStorage::new();
    /// offline::restore_cluster(&storage, 1, "a", &file[..]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`read_barrier`](Self::read_barrier) and [`snapshot`](Self::snapshot).
    pub async fn backup(&self) -> Result<Backup> {
        self.read_barrier(Consistency::Linearizable).await?;
        Ok(Backup::new(self.shared.ask(|reply| Event::Snapshot { whole: true, reply }).await?))
    }

    /// Compares the states of all members that answer, at one index that follows every write
    /// acknowledged before this call. It takes as long as hashing the state does, and writes go on
    /// meanwhile. Members also do this by themselves: see [`Status::divergence`].
    ///
    /// ```
    #[doc = example!()]
    /// let found = raft.verify().await?;
    /// assert!(found.equal && found.unchecked.is_empty(), "{found}");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NoLeader`](ErrorKind::NoLeader) or [`Timeout`](ErrorKind::Timeout) if no leader takes the
    /// call, and [`Refused`](ErrorKind::Refused) if no member gives a digest or the leader's
    /// release has none.
    pub async fn verify(&self) -> Result<Verification> {
        self.shared.ask(|reply| Event::Digest(DigestEvent::Verify(reply))).await
    }

    /// Waits until this node's state is fresh enough for a read, and returns an index that it
    /// has applied. Use it to read the state directly, without a query.
    ///
    /// # Errors
    ///
    /// [`NoLeader`](ErrorKind::NoLeader) or [`Timeout`](ErrorKind::Timeout) after
    /// `request_timeout`, and [`Overloaded`](ErrorKind::Overloaded).
    pub async fn read_barrier(&self, consistency: Consistency) -> Result<Index> {
        let result = match consistency {
            Consistency::Linearizable => self.shared.read(ReadKind::Quorum).await,
            Consistency::Lease => self.shared.read(ReadKind::Lease).await,
            Consistency::Stale(index) => self.shared.read_stale(index).await,
        };
        result.map_err(|error| self.shared.refusal(error))
    }

    /// Waits, with no deadline, until this node knows a leader.
    ///
    /// # Errors
    ///
    /// [`Stopped`](ErrorKind::Stopped) if the node stops first.
    pub async fn wait_for_leader(&self) -> Result<NodeId> {
        self.wait(|status| status.leader).await
    }

    /// Waits, with no deadline, until this node has applied the entry at `index`.
    ///
    /// # Errors
    ///
    /// [`Stopped`](ErrorKind::Stopped) if the node stops first.
    pub async fn wait_for_applied(&self, index: Index) -> Result<()> {
        self.shared.notify(Event::Wanted(index));
        self.wait(|status| (status.applied_index >= index).then_some(())).await
    }

    /// Stops the node in bounded time. A leader first hands over, and every waiting call gets an
    /// answer. The storage and the address are free when this returns, unless a backend hung.
    ///
    /// # Errors
    ///
    /// As for [`stopped`](Self::stopped).
    pub async fn shutdown(&self) -> Result<()> {
        self.shared.notify(Event::Shutdown);
        self.stopped().await
    }

    /// Waits until the node has stopped, without asking it to.
    ///
    /// # Errors
    ///
    /// The failure of storage, network or state machine that stopped it;
    /// [`Mismatch`](ErrorKind::Mismatch) if the cluster has moved up to a newer
    /// [version](crate::Service::VERSION) of the service; or
    /// [`Timeout`](ErrorKind::Timeout) if a backend did not close within 10 s.
    pub async fn stopped(&self) -> Result<()> {
        self.shared.end.wait(Clone::clone).await
    }

    pub(super) async fn wait<T>(&self, found: impl Fn(&Status) -> Option<T>) -> Result<T> {
        let settled = |status: &Status| match found(status) {
            Some(value) => Some(Ok(value)),
            None => status.stopped.then(|| Err(Error::stopped())),
        };
        self.shared.status.wait(settled).await
    }

    /// Returns the leader at the operation's end.
    async fn operate(&self, operation: Operation) -> Result<NodeId> {
        let result = self.shared.ask(|reply| Event::Operate(operation, reply)).await;
        result.map_err(|error| error.with_leader(self.shared.status.read(|status| status.leader)))
    }

    /// A change names a goal and not a step, so it is safe to repeat until it is reached.
    async fn change(&self, operation: Operation) -> Result<()> {
        let clock = &self.shared.clock;
        let deadline = clock.now() + self.shared.config.change_timeout.0;
        let mut unknown = false;
        loop {
            let Err(error) = self.operate(operation.clone()).await else { return Ok(()) };
            unknown |= error.is_outcome_unknown();
            let interrupted = matches!(error.kind(), ErrorKind::LeaderChanged | ErrorKind::Timeout);
            if !interrupted || clock.now() >= deadline {
                return Err(error.unknown_if(unknown));
            }
        }
    }
}

#[cfg(feature = "testing")]
impl Node {
    /// A handle with no node behind it, for testing a network alone.
    pub(crate) fn detached(id: NodeId) -> Self {
        let shared = Shared::new(id, crate::Config::default(), crate::node::Clock::real(), 0);
        shared.events.close();
        shared.reads.close();
        Self { shared: Arc::new(shared) }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}
