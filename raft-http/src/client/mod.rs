//! The remote client (§6.1, §6.2).

mod host;
mod router;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raft_core::{Consistency, DatabaseId, Error, ErrorKind, Indexed, Result, Service, Session};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::Credentials;
use crate::address::Address;
use host::Encoded;
use router::Router;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const LONGEST_BACKOFF: Duration = Duration::from_millis(250);

/// Calls a cluster whose nodes [serve clients](crate::Server::serve_clients).
///
/// It finds the members and the leader, follows them as they change, and retries with backoff. It
/// only ever talks to the database that it first saw. Clones are cheap, and share connections and
/// a client session. Dropping a call's future is safe; a write is then applied at most once.
///
/// ```no_run
/// # struct Counter;
/// # impl raft_core::Service for Counter {
/// #     type Command = i64; type Response = i64; type Query = (); type Answer = i64;
/// # }
/// # async fn example() -> raft_core::Result<()> {
/// let client = raft_http::Client::<Counter>::connect(["127.0.0.1:7001"]).await?;
/// let total = client.propose(5).await?; // Exactly once, through any failover.
/// assert!(client.query(()).await? >= total);
/// # Ok(()) }
/// ```
pub struct Client<S: Service> {
    router: Arc<Router>,
    /// Opened by the first write.
    session: Arc<Mutex<Option<Session<Encoded<S>>>>>,
    database_id: DatabaseId,
    timeout: Duration,
}

impl<S: Service> Client<S> {
    /// Finds the cluster from any of its nodes' addresses or DNS names, with no credentials.
    ///
    /// # Errors
    ///
    /// As for [`ClientBuilder::connect`].
    pub async fn connect(addresses: impl IntoIterator<Item: Into<String>>) -> Result<Self> {
        ClientBuilder::new(addresses).connect().await
    }

    /// The database that this client is bound to.
    pub fn database_id(&self) -> DatabaseId {
        self.database_id
    }

    /// Applies a command exactly once, and returns its response. The client opens a session for
    /// this, and another if that one expires.
    ///
    /// # Errors
    ///
    /// The last try's error, once the timeout is over or the cause is lasting. The command was not
    /// applied unless [`Error::is_outcome_unknown`] says that it may be.
    pub async fn propose(&self, command: S::Command) -> Result<S::Response> {
        Ok(self.propose_indexed(command).await?.value)
    }

    /// Like [`propose`](Self::propose), and also tells the command's index.
    ///
    /// # Errors
    ///
    /// As for `propose`.
    pub async fn propose_indexed(&self, command: S::Command) -> Result<Indexed<S::Response>> {
        let deadline = Instant::now() + self.timeout;
        let command = S::encode_command(&command).map_err(|cause| unencodable("command", cause))?;
        loop {
            let session = retry(deadline, || self.shared_session()).await?;
            let session =
                session.with_call_timeout(deadline.saturating_duration_since(Instant::now()));
            match session.propose_indexed(command.clone()).await {
                Err(error) if error.kind() == ErrorKind::SessionExpired => {
                    self.session.lock().await.take_if(|current| current.id() == session.id());
                    // A new session would not recognize a copy that the old one applied.
                    if error.is_outcome_unknown() || Instant::now() >= deadline {
                        return Err(error);
                    }
                }
                settled => return settled,
            }
        }
    }

    /// Answers a query from a state that has every write acknowledged before this call.
    ///
    /// # Errors
    ///
    /// The last try's error, once the timeout is over or the cause is lasting.
    pub async fn query(&self, query: S::Query) -> Result<S::Answer> {
        Ok(self.query_with(query, Consistency::Linearizable).await?.value)
    }

    /// Like [`query`](Self::query) with a choice of freshness, and also tells the read's index.
    ///
    /// # Errors
    ///
    /// As for `query`.
    pub async fn query_with(
        &self,
        query: S::Query,
        consistency: Consistency,
    ) -> Result<Indexed<S::Answer>> {
        let deadline = Instant::now() + self.timeout;
        let query: Bytes = S::encode_query(&query).map_err(|cause| unencodable("query", cause))?;
        retry(deadline, || host::query::<S>(&self.router, query.clone(), consistency)).await
    }

    /// Opens a session of the caller's own. Unlike the client's, it is not replaced when it
    /// expires, so a state machine can tie things to it, such as locks.
    ///
    /// # Errors
    ///
    /// As for [`query`](Self::query).
    pub async fn session(&self) -> Result<Session<S>> {
        let session = retry(Instant::now() + self.timeout, || host::open(&self.router)).await?;
        Ok(session.with_call_timeout(self.timeout))
    }

    /// Ends the client's session now. A program that is about to exit calls this, so that the
    /// cluster need not wait for it to expire. A later write through a clone opens another.
    ///
    /// # Errors
    ///
    /// As for [`Session::close`].
    pub async fn close(self) -> Result<()> {
        let session = self.session.lock().await.take();
        match session {
            Some(session) => session.with_call_timeout(self.timeout).close().await,
            None => Ok(()),
        }
    }

    async fn shared_session(&self) -> Result<Session<Encoded<S>>> {
        let mut slot = self.session.lock().await;
        match &*slot {
            Some(session) => Ok(session.clone()),
            None => Ok(slot.insert(host::open(&self.router).await?).clone()),
        }
    }
}

impl<S: Service> Clone for Client<S> {
    fn clone(&self) -> Self {
        Self { router: self.router.clone(), session: self.session.clone(), ..*self }
    }
}

impl<S: Service> fmt::Debug for Client<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("database_id", &self.database_id).finish_non_exhaustive()
    }
}

/// Sets up a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    addresses: Vec<String>,
    credentials: Credentials,
    database_id: Option<DatabaseId>,
    timeout: Duration,
}

impl ClientBuilder {
    /// Starts from any of the nodes' addresses or DNS names. An item may be a list with commas.
    /// Names are resolved anew whenever the client looks for the cluster.
    pub fn new(addresses: impl IntoIterator<Item: Into<String>>) -> Self {
        Self {
            addresses: addresses.into_iter().map(Into::into).collect(),
            credentials: Credentials::new(),
            database_id: None,
            timeout: Duration::from_secs(30),
        }
    }

    /// What the client shows to the nodes.
    pub fn credentials(self, credentials: Credentials) -> Self {
        Self { credentials, ..self }
    }

    /// Accepts only this database. The default is the first one found.
    pub fn database_id(self, database_id: DatabaseId) -> Self {
        Self { database_id: Some(database_id), ..self }
    }

    /// How long connecting, and then each call, keeps trying. The default is 30 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self }
    }

    /// Finds a member of the cluster.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](ErrorKind::InvalidConfig) for a bad address or `https://` without TLS,
    /// [`Unauthorized`](ErrorKind::Unauthorized), [`Mismatch`](ErrorKind::Mismatch) if the nodes
    /// have another database, or what each address answered once the timeout is over.
    pub async fn connect<S: Service>(self) -> Result<Client<S>> {
        let Self { addresses, credentials, database_id, timeout } = self;
        let seeds = Address::parse_list(&addresses, &credentials)
            .map_err(|cause| Error::new(ErrorKind::InvalidConfig, cause.to_string()))?;
        let router = Router::new(seeds, credentials, database_id);
        let database_id = retry(Instant::now() + timeout, || router.target()).await?.database_id;
        router.follow();
        Ok(Client { router, session: Arc::default(), database_id, timeout })
    }
}

fn unencodable(what: &str, cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidRequest, format!("the {what} does not encode: {cause}"))
}

/// Repeats a call that changes no state of the service, so its failure leaves no doubt.
async fn retry<T, F>(deadline: Instant, mut attempt: impl FnMut() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut last = Error::new(ErrorKind::Timeout, "the cluster did not answer in time");
    let mut backoff = FIRST_BACKOFF;
    while let Ok(result) = timeout_at(deadline, attempt()).await {
        last = match result {
            Ok(value) => return Ok(value),
            Err(error) => Error::new(error.kind(), error.message()).with_leader(error.leader()),
        };
        if !last.is_transient() || Instant::now() + backoff >= deadline {
            break;
        }
        sleep(backoff).await;
        backoff = (backoff * 2).min(LONGEST_BACKOFF);
    }
    Err(last)
}
