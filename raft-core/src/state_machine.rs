//! What a node needs from the state that it replicates.

use async_trait::async_trait;
use bytes::Bytes;

use crate::{
    BoxError, Context, DigestFuture, LogTime, Service, SessionId, Snapshot, StoredSnapshot,
};

/// The replicated state. Most services use `InMemory` from `raft-memstore` or
/// `RocksStateMachine` from `raft-rocksdb`, and write only their logic.
///
/// # Contract
///
/// - It is deterministic: the same commands give the same state and responses on every node,
///   however they are cut into batches. Take the time from [`Context`], never from a clock.
/// - Methods are called one at a time, in log order, and `restore` comes first. Only `query` and
///   `size` may run alongside others, and not alongside `restore`.
/// - `restore` comes again whenever a snapshot arrives from the leader, perhaps while the parts of
///   an earlier `snapshot` are still being read. Those must stay as they were.
/// - A query sees whole commands only, and at least those of every `apply` that has returned.
/// - Nothing needs to be durable. Every start restores the latest snapshot and replays the log,
///   unless the state resumes [`InPlace`].
/// - An error or a panic stops the node. A command that the service rejects is no error: say so in
///   its response. An [`Error`](crate::Error) of kind `Storage` or `Corrupt` keeps its kind; any
///   other error of `query` fails that query alone.
/// - No method blocks the thread that polls it for long.
/// - A query's future may be dropped at any time, so work that it gave to another thread can
///   overlap `restore`. Any other is dropped only as the node stops, and `close` follows.
/// - A state machine that wraps another forwards the provided methods too. A later release adds
///   only methods with a default.
///
/// `testing::check_state_machine` checks what can be checked from outside.
#[diagnostic::on_unimplemented(
    note = "wrap a `State` in `InMemory::new`, or a `Logic` in `RocksStateMachine::open`"
)]
#[async_trait]
pub trait StateMachine: Send + Sync + 'static {
    /// The service's types.
    type Service: Service;

    /// Names this kind of state, in 1 to 256 bytes. A node refuses a storage, a snapshot or a
    /// cluster with another name, so **the name is for good**. To change the layout of snapshots,
    /// put a version inside them.
    fn format(&self) -> String;

    /// Applies committed commands in order, and returns one response for each.
    async fn apply(
        &self,
        batch: Vec<(Context, <Self::Service as Service>::Command)>,
    ) -> Result<Vec<<Self::Service as Service>::Response>, BoxError>;

    /// Learns that a client session was closed or has expired. Release what it held.
    ///
    /// The context's index may also be that of the command before, or of other sessions' ends.
    async fn end_session(&self, _context: Context, _session: SessionId) -> Result<(), BoxError> {
        Ok(())
    }

    /// The earliest time at which the state needs [`on_deadline`](Self::on_deadline). It must
    /// follow from the state alone. The node asks after every change, so have the answer ready.
    ///
    /// The first deadline moves the cluster up to [stored version](crate::Status::stored_version)
    /// 2. While a member holds that back, none fires, and the leader's status says so.
    fn next_deadline(&self) -> Option<LogTime> {
        None
    }

    /// Learns that the log's time has passed the next deadline. Handle all that are due by
    /// [`Context::log_time`], or some: it is called again, up to 100 times a second.
    ///
    /// The leader logs an entry for this, so it comes at the same place on every node, on an idle
    /// cluster too. It is never early. A command may come first though its time is later.
    async fn on_deadline(&self, _context: Context) -> Result<(), BoxError> {
        Ok(())
    }

    /// Answers from the current state.
    async fn query(
        &self,
        query: <Self::Service as Service>::Query,
    ) -> Result<<Self::Service as Service>::Answer, BoxError>;

    /// Freezes the current state. Applying waits for this call, but goes on while the parts are
    /// written out, so return quickly and keep later commands out of them.
    async fn snapshot(&self) -> Result<Snapshot, BoxError>;

    /// Replaces the whole state with the snapshot's, or with the initial state if there is none.
    /// The snapshot may be removed once this returns.
    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError>;

    /// Freezes the current state, to compare it with the other members'. Applying waits for this
    /// call, but not for the future that it returns. `None` leaves this node unchecked.
    ///
    /// The future may be dropped, and may overlap `restore`. The node leaves a hundred times its
    /// duration between checks. An error, of either step, stops nothing.
    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        Ok(None)
    }

    /// About how many bytes a snapshot would have now, if that is cheap to tell. The node asks once
    /// a second, and an error stops it.
    ///
    /// When the size has halved, the node takes a snapshot and purges its log, so that deleted
    /// data leaves the storage.
    async fn size(&self) -> Result<Option<u64>, BoxError> {
        Ok(None)
    }

    /// Returns `Some(self)` if the state resumes in place. The answer never changes.
    fn in_place(&self) -> Option<&dyn InPlace> {
        None
    }

    /// Waits for work under way and releases locks, within 10 s. It is the last call, and also
    /// comes after an error, or with no `restore` before it.
    async fn close(&self) {}
}

/// A state on disk that a start takes up where it is, instead of restoring a snapshot (§5.2).
///
/// The node takes a checkpoint every ten election timeouts while commands arrive, and purges its
/// log behind that. It asks for a [`snapshot`](StateMachine::snapshot) only for a follower or a
/// backup. **The state's files are then the only copy on this node**, as precious as its storage,
/// and the first release cannot open that storage.
///
/// # Contract
///
/// - Both methods are called one at a time with `apply` and the rest. `resume` comes first.
/// - Nothing applied after a checkpoint survives a crash or `close`. One long transaction from
///   checkpoint to checkpoint achieves that.
/// - `restore` removes the checkpoint, even if the snapshot's parts hold one. After a crash in the
///   middle of it, `resume` finds the old checkpoint with its state, or none.
/// - A checkpoint comes right before each `snapshot`, and no other until its parts have been read.
#[async_trait]
pub trait InPlace: Send + Sync {
    /// Makes the state durable together with `mark`, in one atomic step. The mark names the last
    /// entry and holds the client sessions, so it may have many megabytes.
    async fn checkpoint(&self, mark: Bytes) -> Result<(), BoxError>;

    /// Goes back to the last checkpoint, and returns its mark. If there is none, it returns `None`
    /// and `restore` follows.
    async fn resume(&self) -> Result<Option<Bytes>, BoxError>;
}

#[async_trait]
impl<T: StateMachine + ?Sized> StateMachine for Box<T> {
    type Service = T::Service;

    fn format(&self) -> String {
        (**self).format()
    }

    async fn apply(
        &self,
        batch: Vec<(Context, <Self::Service as Service>::Command)>,
    ) -> Result<Vec<<Self::Service as Service>::Response>, BoxError> {
        (**self).apply(batch).await
    }

    async fn end_session(&self, context: Context, session: SessionId) -> Result<(), BoxError> {
        (**self).end_session(context, session).await
    }

    fn next_deadline(&self) -> Option<LogTime> {
        (**self).next_deadline()
    }

    async fn on_deadline(&self, context: Context) -> Result<(), BoxError> {
        (**self).on_deadline(context).await
    }

    async fn query(
        &self,
        query: <Self::Service as Service>::Query,
    ) -> Result<<Self::Service as Service>::Answer, BoxError> {
        (**self).query(query).await
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        (**self).snapshot().await
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        (**self).restore(snapshot).await
    }

    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        (**self).digest().await
    }

    async fn size(&self) -> Result<Option<u64>, BoxError> {
        (**self).size().await
    }

    fn in_place(&self) -> Option<&dyn InPlace> {
        (**self).in_place()
    }

    async fn close(&self) {
        (**self).close().await;
    }
}
