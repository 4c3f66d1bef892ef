//! The remote client (§6.1, §6.2).

mod host;
mod router;
mod watching;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raft_core::{Consistency, DatabaseId, Error, ErrorKind, Indexed, Result, Service, Session};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::Credentials;
use crate::address::Address;
use crate::text::misconfigured;
use host::Encoded;
use router::Router;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const LONGEST_BACKOFF: Duration = Duration::from_millis(250);

/// Calls a cluster whose nodes [serve clients](crate::Server::serve_clients).
///
/// It finds the members and the leader, follows them as they change, and retries with backoff. It
/// only ever talks to the database that it first saw. Clones are cheap, and share connections and
/// a client session. Dropping a call's future is safe; a write is then applied at most once.
///
/// ```
/// # use raft_core::{Context, Raft, Service};
/// # use raft_memstore::{InMemory, MemStorage, State};
/// # #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// # struct Counter(i64);
/// # impl Service for Counter {
/// #     type Command = i64; type Response = i64; type Query = (); type Answer = i64;
/// # }
/// # impl State for Counter {
/// #     type Service = Self;
/// #     const FORMAT: &str = "counter";
/// #     fn apply(&mut self, _: Context, amount: i64) -> i64 { self.0 += amount; self.0 }
/// #     fn query(&self, (): ()) -> i64 { self.0 }
/// # }
/// # #[tokio::main] async fn main() -> raft_core::Result<()> {
/// use raft_http::{Client, HttpNetwork};
///
/// // On each node:
/// let network = HttpNetwork::bind("127.0.0.1:0").await?;
/// let (server, address) = (network.server(), network.address());
/// let raft = Raft::builder(1)
///     .storage(MemStorage::new())
///     .network(network)
///     .state_machine(InMemory::new(Counter(0)))
///     .start()
///     .await?;
/// server.serve_clients(&raft);
/// # raft.init().await?;
///
/// // In any process:
/// let client = Client::<Counter>::connect([address]).await?;
/// assert_eq!(client.propose(5).await?, 5); // Exactly once, through any failover.
/// assert_eq!(client.query(()).await?, 5);
/// client.release_session().await?;
/// # raft.shutdown().await?;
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
    /// Dropping the future is safe.
    ///
    /// # Errors
    ///
    /// As for [`ClientBuilder::connect`].
    pub async fn connect(addresses: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        Self::builder().connect(addresses).await
    }

    /// Begins to set up a client with credentials, a timeout or a database to insist on.
    pub fn builder() -> ClientBuilder<S> {
        ClientBuilder {
            credentials: Credentials::new(),
            database_id: None,
            timeout: DEFAULT_TIMEOUT,
            service: PhantomData,
        }
    }

    /// The database that this client is bound to.
    pub fn database_id(&self) -> DatabaseId {
        self.database_id
    }

    /// A clone whose calls keep trying for `timeout`, in place of the builder's.
    #[must_use]
    pub fn with_call_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self.clone() }
    }

    /// Applies a command exactly once, and returns its response. The client opens a session for
    /// this, and another if that one expires. If the future is dropped, the command is applied at
    /// most once.
    ///
    /// The state machine sees that session like any other, but it can end at any time while the
    /// client goes on. To tie locks or claims to a session, use [`session`](Self::session).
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
        let needs_another = S::session_needed(&command).is_some();
        let command = S::encode_command(&command).map_err(|cause| unencodable("command", cause))?;
        loop {
            let session = retry(deadline, || self.shared_session()).await?;
            let session =
                session.with_call_timeout(deadline.saturating_duration_since(Instant::now()));
            match session.propose_indexed(command.clone()).await {
                Err(error) if error.kind() == ErrorKind::SessionExpired => {
                    let keep_own = || host::keep_alive(&self.router, session.id());
                    if needs_another && retry(deadline, keep_own).await.is_ok() {
                        return Err(error);
                    }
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

    /// Answers a query from a state that has every write acknowledged before this call. Dropping
    /// the future is safe.
    ///
    /// # Errors
    ///
    /// The last try's error, once the timeout is over or the cause is lasting.
    pub async fn query(&self, query: S::Query) -> Result<S::Answer> {
        Ok(self.query_with(query, Consistency::Linearizable).await?.value)
    }

    /// Like [`query`](Self::query) with a choice of freshness, and also tells the read's index.
    /// Stale reads go to the same node as all other calls.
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
    /// expires, so a state machine can tie things to it, such as locks. If the future is dropped,
    /// a session that it opened expires by itself.
    ///
    /// # Errors
    ///
    /// As for [`query`](Self::query).
    pub async fn session(&self) -> Result<Session<S>> {
        let session = retry(Instant::now() + self.timeout, || host::open(&self.router)).await?;
        Ok(session.with_call_timeout(self.timeout))
    }

    /// Ends the session that [`propose`](Self::propose) uses, for every clone. A program that is
    /// about to exit calls this, so that the cluster need not wait for it to expire. Writes under
    /// way may fail, and a later one opens another session. If the future is dropped, the session
    /// still ends or expires.
    ///
    /// # Errors
    ///
    /// As for [`Session::close`].
    pub async fn release_session(&self) -> Result<()> {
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
///
/// ```no_run
/// # struct Counter;
/// # impl raft_core::Service for Counter {
/// #     type Command = i64; type Response = i64; type Query = (); type Answer = i64;
/// # }
/// # async fn example() -> raft_core::Result<()> {
/// use raft_http::{Client, Credentials};
///
/// let client = Client::<Counter>::builder()
///     .credentials(Credentials::new().tls_files("app.pem", "app.key", "ca.pem")?)
///     .timeout(std::time::Duration::from_secs(5))
///     .connect(["node1.example:7001", "node2.example:7001"])
///     .await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct ClientBuilder<S: Service> {
    credentials: Credentials,
    database_id: Option<DatabaseId>,
    timeout: Duration,
    service: PhantomData<fn() -> S>,
}

impl<S: Service> ClientBuilder<S> {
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

    /// Finds the cluster from any of its nodes' addresses or DNS names. An item may be a list with
    /// commas. A name is looked up again at each reconnect, and its last addresses serve
    /// meanwhile. Dropping the future is safe.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](ErrorKind::InvalidConfig) for a bad address or `https://` without TLS,
    /// [`Unauthorized`](ErrorKind::Unauthorized), [`Mismatch`](ErrorKind::Mismatch) if the nodes
    /// have another database, or what each address answered once the timeout is over.
    pub async fn connect(
        self,
        addresses: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Client<S>> {
        let Self { credentials, database_id, timeout, .. } = self;
        let addresses: Vec<String> =
            addresses.into_iter().map(|typed| typed.as_ref().to_owned()).collect();
        let seeds = Address::parse_list(&addresses, &credentials).map_err(misconfigured)?;
        let router = Router::new(seeds, credentials, database_id);
        let database_id = retry(Instant::now() + timeout, || router.target()).await?.database_id;
        router.follow();
        Ok(Client { router, session: Arc::default(), database_id, timeout })
    }
}

impl<S: Service> Clone for ClientBuilder<S> {
    fn clone(&self) -> Self {
        Self { credentials: self.credentials.clone(), ..*self }
    }
}

impl<S: Service> fmt::Debug for ClientBuilder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("credentials", &self.credentials)
            .field("database_id", &self.database_id)
            .field("timeout", &self.timeout)
            .finish()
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
