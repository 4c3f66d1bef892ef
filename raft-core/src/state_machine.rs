//! What a node needs from the state that it replicates.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;

use crate::{BoxError, DigestFuture, Index, Service, SessionId, Snapshot, StoredSnapshot};

/// The replicated state. Most services use `InMemory` from `raft-memstore` or
/// `RocksStateMachine` from `raft-rocksdb`, and write only their logic.
///
/// # Contract
///
/// - It is deterministic: the same commands give the same state and responses on every node,
///   however they are cut into batches. Take the time from [`Context`], never from a clock.
/// - `restore`, `apply`, `end_session`, `snapshot` and `digest` are called one at a time, in log
///   order, and `restore` comes first. `query` and `size` may run alongside any except `restore`.
/// - `restore` comes again whenever a snapshot arrives from the leader, perhaps while the parts of
///   an earlier `snapshot` are still being read. Those must stay as they were.
/// - A query sees whole commands only, and at least those of every `apply` that has returned.
/// - Nothing needs to be durable. Every start restores the latest snapshot and replays the log.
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

    /// Waits for work under way and releases locks, within 10 s. It is the last call, and also
    /// comes after an error, or with no `restore` before it.
    async fn close(&self) {}
}

/// What the log says about a command. It is the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context {
    index: Index,
    unix_millis: u64,
    session: Option<SessionId>,
}

impl Context {
    /// A context for testing a state machine without a node.
    pub fn new(index: Index, unix_millis: u64, session: Option<SessionId>) -> Self {
        Self { index, unix_millis, session }
    }

    /// The entry's place in the log. Each command has a greater index than the one before, with
    /// gaps where the node has its own entries.
    pub fn index(&self) -> Index {
        self.index
    }

    /// The leader's wall clock when it took the entry, to the millisecond. It can go backwards.
    pub fn time(&self) -> SystemTime {
        let since_epoch = Duration::from_millis(self.unix_millis);
        SystemTime::UNIX_EPOCH.checked_add(since_epoch).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// [`time`](Self::time), in milliseconds since 1970.
    pub fn unix_millis(&self) -> u64 {
        self.unix_millis
    }

    /// The client session that sent the command, if any.
    pub fn session(&self) -> Option<SessionId> {
        self.session
    }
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

    async fn close(&self) {
        (**self).close().await;
    }
}
