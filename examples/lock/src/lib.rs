//! A lock service. A lock belongs to a client session, so:
//!
//! - an acquire that is retried, because its answer was lost, still succeeds (Figure 6.2 of the
//!   dissertation shows how it would fail);
//! - the locks of a client that dies are released when its session expires.
//!
//! [`acquire`] waits for a lock without polling. [`while_leading`] runs work on the leader only, and [`Fence`] guards what that work touches.

use std::collections::BTreeMap;

use futures::StreamExt;
use raft_core::{Context, FencingToken, Index, Node, Raft, Result, Service, Session, SessionId};
use raft_memstore::State;
use serde::{Deserialize, Serialize};

/// Runs the manual's example of the simulator, which tests this service.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/testing.md")]
struct Manual;

/// The locks that are held, by name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Locks(BTreeMap<String, Holder>);

/// Who holds a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)] // Or an older node would drop a field that is added later.
pub struct Holder {
    /// The client's session.
    pub session: SessionId,
    /// Greater than that of every earlier holder, so a [`Fence`] can turn those away.
    pub ticket: Index,
}

/// What a client asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Takes the lock with this name, if it is free.
    Acquire(String),
    /// Gives it back.
    Release(String),
}

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The caller holds the lock, with this ticket.
    Acquired(Index),
    /// The lock is taken, if only by the caller itself.
    Busy(Holder),
    /// The lock is free now.
    Released,
    /// The caller does not hold the lock.
    NotHeld,
    /// The request came without a session, so nothing could ever release its lock.
    NeedsSession,
}

impl Service for Locks {
    type Command = Request;
    type Response = Outcome;
    type Query = String;
    type Answer = Option<Holder>;
}

impl State for Locks {
    type Service = Self;
    const FORMAT: &str = "locks";

    fn apply(&mut self, context: Context, request: Request) -> Outcome {
        let Some(session) = context.session() else { return Outcome::NeedsSession };
        match request {
            Request::Acquire(name) => {
                let caller = Holder { session, ticket: context.index() };
                let holder = *self.0.entry(name).or_insert(caller);
                if holder == caller {
                    Outcome::Acquired(holder.ticket)
                } else {
                    Outcome::Busy(holder)
                }
            }
            Request::Release(name) if self.0.get(&name).is_some_and(|h| h.session == session) => {
                self.0.remove(&name);
                Outcome::Released
            }
            Request::Release(_) => Outcome::NotHeld,
        }
    }

    fn query(&self, name: String) -> Option<Holder> {
        self.0.get(&name).copied()
    }

    fn end_session(&mut self, _: Context, session: SessionId) {
        self.0.retain(|_, holder| holder.session != session);
    }
}

/// Waits until `session` holds the lock, and returns its ticket.
///
/// # Errors
///
/// The session has ended, or the cluster did not answer.
pub async fn acquire(raft: &Raft<Locks>, session: &Session<Locks>, name: &str) -> Result<Index> {
    loop {
        match session.propose(Request::Acquire(name.into())).await? {
            Outcome::Acquired(ticket) => return Ok(ticket),
            Outcome::Busy(holder) if holder.session == session.id() => return Ok(holder.ticket),
            _ => {}
        }
        let mut holders = raft.watch_query(name.into());
        while holders.recv().await?.value.is_some() {}
    }
}

/// Runs `work` whenever this node leads, and drops it when that ends. Returns when the node stops.
///
/// A node can be deposed before it knows, so `work` must show its token to whatever it changes.
pub async fn while_leading<F: Future<Output = ()>>(node: Node, work: impl Fn(FencingToken) -> F) {
    let mut changes = node.changes();
    let mut status = changes.next().await;
    while let Some(token) = status.map(|status| status.fencing_token()) {
        let lead = async {
            if let Some(token) = token {
                work(token).await;
            }
            std::future::pending().await
        };
        let mut news =
            changes.by_ref().filter(|new| std::future::ready(new.fencing_token() != token));
        status = tokio::select! {
            biased;
            status = news.next() => status,
            never = lead => never,
        };
    }
}

/// Stands in front of a resource outside the cluster. It takes a lock's tickets or leaders' tokens.
#[derive(Debug)]
pub struct Fence<T> {
    newest: Option<T>,
}

impl<T> Default for Fence<T> {
    fn default() -> Self {
        Self { newest: None }
    }
}

impl<T: PartialOrd> Fence<T> {
    /// Whether the bearer may act: it may until a later one has.
    pub fn admit(&mut self, token: T) -> bool {
        let current = self.newest.as_ref().is_none_or(|newest| token >= *newest);
        if current {
            self.newest = Some(token);
        }
        current
    }
}
