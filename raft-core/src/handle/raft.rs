//! Writes and reads.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join_all;

use super::session::encode_command;
use crate::format::{Item, SessionLimits};
use crate::node::{Event, ServiceState};
use crate::{
    Builder, Consistency, Error, ErrorKind, Indexed, Node, NodeId, OpenedSession, RequestId,
    Result, Service, Session, SessionHost, SessionId,
};

/// A running node of a replicated service. Clones are cheap, and share the node.
///
/// It dereferences to [`Node`], which has status, membership, snapshots and shutdown. Dropping
/// the last clone shuts the node down in the background.
///
/// Every call works on any member. The [crate's docs](crate) have a whole program, whose counter
/// the examples here use.
///
/// # Cancel safety
///
/// Any call's future may be dropped. That withdraws nothing: a write may still be applied, and a
/// session that was being opened may stay until it expires.
pub struct Raft<S: Service> {
    owner: Arc<Owner<S>>,
    timeout: Option<Duration>,
}

struct Owner<S: Service> {
    node: Node,
    service: Arc<ServiceState<S>>,
}

impl<S: Service> Drop for Owner<S> {
    fn drop(&mut self) {
        self.node.shared.notify(Event::Shutdown);
    }
}

impl<S: Service> Raft<S> {
    /// Begins to set up the node with this id.
    pub fn builder(id: impl Into<NodeId>) -> Builder<S> {
        Builder::new(id.into())
    }

    pub(crate) fn new(node: Node, service: Arc<ServiceState<S>>) -> Self {
        Self { owner: Arc::new(Owner { node, service }), timeout: None }
    }

    pub(super) fn service(&self) -> &Arc<ServiceState<S>> {
        &self.owner.service
    }

    /// A clone whose writes and queries end within `timeout`, the query's own time included. They
    /// then fail with [`Timeout`](ErrorKind::Timeout), and a write's outcome is unknown. Each wait
    /// for the cluster still ends after `request_timeout`. It also bounds the opening of a
    /// [`session`](Self::session), and that session's calls.
    ///
    /// ```
    #[doc = example!()]
    /// let hasty = raft.with_call_timeout(std::time::Duration::from_secs(2));
    /// assert_eq!(hasty.query(()).await?, 0);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_call_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self.clone() }
    }

    /// Replicates a command, and returns its response once a majority has synced it and the
    /// leader has applied it. It is applied at most once; a [`session`](Self::session) makes
    /// that exactly once.
    ///
    /// ```
    #[doc = example!()]
    /// match raft.propose(5).await {
    ///     Ok(total) => assert_eq!(total, 5),
    ///     Err(error) if error.is_outcome_unknown() => println!("it may yet count: {error}"),
    ///     Err(error) => println!("it did not count, so a retry is safe: {error}"),
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`TooLarge`](ErrorKind::TooLarge), [`InvalidRequest`](ErrorKind::InvalidRequest) if the
    /// command does not survive encoding, [`Refused`](ErrorKind::Refused) if it needs a
    /// [version](Service::VERSION) that some member lacks, [`Overloaded`](ErrorKind::Overloaded),
    /// [`NoLeader`](ErrorKind::NoLeader), [`LeaderChanged`](ErrorKind::LeaderChanged),
    /// [`Timeout`](ErrorKind::Timeout) or [`Stopped`](ErrorKind::Stopped). Ask
    /// [`Error::is_outcome_unknown`] before a retry.
    ///
    /// On a follower, a command that was applied can still fail, with an unknown outcome: with
    /// `TooLarge` if its response is over 16 MiB, and with
    /// [`StateMachine`](ErrorKind::StateMachine) if that does not survive encoding.
    pub async fn propose(&self, command: S::Command) -> Result<S::Response> {
        Ok(self.propose_indexed(command).await?.value)
    }

    /// Like [`propose`](Self::propose), and also tells the command's index.
    ///
    /// # Errors
    ///
    /// As for `propose`.
    pub async fn propose_indexed(&self, command: S::Command) -> Result<Indexed<S::Response>> {
        self.submit_command(Item::Command(self.encode(command)?)).await
    }

    /// Makes one try at a command whose session and number come from outside. However many
    /// copies arrive, one is applied, and each gets its response and index.
    ///
    /// ```
    #[doc = example!()]
    /// let session = raft.open_session().await?;
    /// let request = RequestId::new(session.id, 1);
    /// let first = raft.propose_in_session(request, 5).await?;
    /// assert_eq!(raft.propose_in_session(request, 5).await?, first);
    /// assert_eq!(raft.query(()).await?, 5);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`propose`](Self::propose). With [`SessionExpired`](ErrorKind::SessionExpired) and
    /// [`ResponseForgotten`](ErrorKind::ResponseForgotten) this copy was not applied, though an
    /// earlier one may have been.
    pub async fn propose_in_session(
        &self,
        request: RequestId,
        command: S::Command,
    ) -> Result<Indexed<S::Response>> {
        self.submit_command(Item::SessionCommand(request, self.encode(command)?)).await
    }

    /// Answers a query from a state that has every write acknowledged before this call.
    ///
    /// ```
    #[doc = example!()]
    /// raft.propose(5).await?;
    /// assert_eq!(raft.query(()).await?, 5);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Node::read_barrier`]; or the error that the state machine gave.
    /// A read is always safe to retry.
    pub async fn query(&self, query: S::Query) -> Result<S::Answer> {
        Ok(self.query_with(query, Consistency::Linearizable).await?.value)
    }

    /// Like [`query`](Self::query) with a choice of freshness, and also tells the read's index.
    ///
    /// ```
    #[doc = example!()]
    /// let written = raft.propose_indexed(5).await?;
    /// // It needs no quorum round, and still sees that write.
    /// let read = raft.query_with((), Consistency::Stale(written.index)).await?;
    /// assert_eq!(read.value, 5);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for `query`.
    pub async fn query_with(
        &self,
        query: S::Query,
        consistency: Consistency,
    ) -> Result<Indexed<S::Answer>> {
        match self.timeout {
            None => self.read(query, consistency).await,
            Some(limit) => Box::pin(self.within(limit, false, self.read(query, consistency))).await,
        }
    }

    /// Opens a client session, whose commands are applied exactly once through any failover.
    /// It keeps this node running, as a clone does, and takes over this clone's call timeout.
    ///
    /// ```
    #[doc = example!()]
    /// let session = raft.session().await?;
    /// assert_eq!(session.propose(5).await?, 5);
    /// session.close().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Session::open`].
    pub async fn session(&self) -> Result<Session<S>> {
        let host = Arc::new(Self { timeout: None, ..self.clone() });
        Session::open_with_call_timeout(host, self.timeout).await
    }

    /// Opens a session for a client elsewhere, to use with
    /// [`propose_in_session`](Self::propose_in_session). It expires once unused for
    /// `session_timeout`.
    ///
    /// # Errors
    ///
    /// As for [`propose`](Self::propose); [`Overloaded`](ErrorKind::Overloaded) also if
    /// `max_sessions` are open.
    pub async fn open_session(&self) -> Result<OpenedSession> {
        // A fresh id for each try, so that no late copy can reopen a session that has ended.
        let session = SessionId::new(self.shared.random() >> 11);
        self.submit_control(Item::Open(session, SessionLimits::of(&self.shared.config))).await?;
        Ok(OpenedSession::new(session, self.shared.config.session_timeout.0))
    }

    /// Counts as a use of the session.
    ///
    /// # Errors
    ///
    /// As for [`propose`](Self::propose), and [`SessionExpired`](ErrorKind::SessionExpired).
    pub async fn keep_session_alive(&self, session: SessionId) -> Result<()> {
        self.submit_control(Item::KeepAlive(session)).await
    }

    /// Ends the session now.
    ///
    /// # Errors
    ///
    /// As for [`propose`](Self::propose), and [`SessionExpired`](ErrorKind::SessionExpired).
    pub async fn close_session(&self, session: SessionId) -> Result<()> {
        self.submit_control(Item::Close(session)).await
    }

    fn encode(&self, command: S::Command) -> Result<bytes::Bytes> {
        encode_command::<S>(&command).map_err(|error| self.shared.refusal(error))
    }

    async fn read(&self, query: S::Query, consistency: Consistency) -> Result<Indexed<S::Answer>> {
        let applied = self.read_barrier(consistency).await?;
        self.owner.service.query(&self.shared, query, applied).await
    }

    /// Callers box it, to keep the futures of all other calls small.
    async fn within<T>(
        &self,
        limit: Duration,
        writes: bool,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
            let message = format!("the call did not end within its timeout of {limit:?}");
            Err(self.shared.refusal(Error::new(ErrorKind::Timeout, message).unknown_if(writes)))
        })
    }

    async fn submit_command(&self, item: Item) -> Result<Indexed<S::Response>> {
        let (service, shared) = (&self.owner.service, &self.shared);
        let Indexed { value, index, .. } = match self.timeout {
            None => service.submit(shared, item).await?,
            Some(limit) => Box::pin(self.within(limit, true, service.submit(shared, item))).await?,
        };
        let missing = || Error::new(ErrorKind::Internal, "the leader sent no response");
        Ok(Indexed::new(value.ok_or_else(|| missing().with_outcome_unknown())?, index))
    }

    async fn submit_control(&self, item: Item) -> Result<()> {
        let submitting = self.owner.service.submit(&self.shared, item);
        match self.timeout {
            None => submitting.await.map(drop),
            Some(limit) => self.within(limit, true, submitting).await.map(drop),
        }
    }
}

#[async_trait]
impl<S: Service> SessionHost for Raft<S> {
    type Service = S;

    async fn open(&self) -> Result<OpenedSession> {
        self.open_session().await
    }

    async fn keep_alive(&self, session: SessionId) -> Result<()> {
        self.keep_session_alive(session).await
    }

    async fn close(&self, session: SessionId) -> Result<()> {
        self.close_session(session).await
    }

    async fn submit(
        &self,
        request: RequestId,
        command: bytes::Bytes,
    ) -> Result<Indexed<S::Response>> {
        self.submit_command(Item::SessionCommand(request, command)).await
    }

    async fn submit_in_order(
        &self,
        commands: Vec<(RequestId, bytes::Bytes)>,
    ) -> Result<Vec<Result<Indexed<S::Response>>>> {
        let items: Vec<_> =
            commands.into_iter().map(|(id, it)| Item::OrderedCommand(id, it)).collect();
        // Once for all, so that they then reach the queue in order.
        let moved =
            self.shared.require_stored_version(items.first().map_or(1, Item::version)).await;
        moved.map_err(|error| self.shared.refusal(error.context("an ordered session")))?;
        Ok(join_all(items.into_iter().map(|item| self.submit_command(item))).await)
    }
}

impl<S: Service> Clone for Raft<S> {
    fn clone(&self) -> Self {
        Self { owner: self.owner.clone(), timeout: self.timeout }
    }
}

impl<S: Service> Deref for Raft<S> {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.owner.node
    }
}

impl<S: Service> fmt::Debug for Raft<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Raft").field("id", &self.id()).finish_non_exhaustive()
    }
}
