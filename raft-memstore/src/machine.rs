//! A state machine made from a plain value.

use std::sync::{Arc, PoisonError, RwLock};
use std::{fmt, mem};

use raft_core::{
    BoxError, Context, Digest, DigestFuture, PartName, Service, SessionId, Snapshot, StateMachine,
    StoredSnapshot, async_trait,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use crate::codec;

/// The one part of a snapshot.
const PART: &str = "state";

/// A service's whole state, and its logic. The [crate's docs](crate) have an example.
///
/// The methods must be deterministic: take the time from [`Context`], and let no result depend on
/// the order of a `HashMap`. They run on the async runtime, so they must not block. A panic stops
/// the node.
///
/// Whatever a result depends on must be serialized: a snapshot loses a skipped field. To change the
/// type, keep its old snapshots readable, as an added optional field does. An older node drops a
/// field that it does not know, so let only commands of a new [`Service::VERSION`] change it.
pub trait State: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The service's types. It may be `Self`.
    type Service: Service;

    /// Names this kind of state, such as `"counter"`, in at most 200 bytes. A node refuses a
    /// storage, a snapshot or a cluster with another name, so the name is permanent.
    const FORMAT: &str;

    /// Applies a committed command. To reject it, say so in the response.
    fn apply(
        &mut self,
        context: Context,
        command: <Self::Service as Service>::Command,
    ) -> <Self::Service as Service>::Response;

    /// Answers a query. Applying waits meanwhile, so keep it short.
    fn query(&self, query: <Self::Service as Service>::Query)
    -> <Self::Service as Service>::Answer;

    /// Learns that a client session was closed or has expired. The context's index may also be
    /// that of the command before.
    fn end_session(&mut self, _context: Context, _session: SessionId) {}
}

/// A [`StateMachine`] that keeps a [`State`] in memory.
///
/// A snapshot is a clone, written out as MessagePack while applying goes on (§5.1). Applying waits
/// for the clone itself, so give a large state copy-on-write collections.
///
/// The node stops if the state does not encode, or a snapshot does not decode. After a command has
/// panicked, nothing reads the state that it left.
pub struct InMemory<T> {
    initial: T,
    /// This lock is poisoned by a panic, which may have left half a command behind.
    current: Arc<RwLock<T>>,
}

fn torn<T>(_: PoisonError<T>) -> BoxError {
    "a command panicked, so the state may hold half of it".into()
}

impl<T: State> InMemory<T> {
    /// A state machine that is `initial` before the first command. Every node must be given the
    /// same value, on every start.
    #[must_use]
    pub fn new(initial: T) -> Self {
        Self { current: Arc::new(RwLock::new(initial.clone())), initial }
    }
}

impl<T: State + Default> Default for InMemory<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

#[async_trait]
impl<T: State> StateMachine for InMemory<T> {
    type Service = T::Service;

    fn format(&self) -> String {
        format!("{} (in-memory 1)", T::FORMAT)
    }

    async fn apply(
        &self,
        batch: Vec<(Context, <T::Service as Service>::Command)>,
    ) -> Result<Vec<<T::Service as Service>::Response>, BoxError> {
        let mut state = self.current.write().map_err(torn)?;
        Ok(batch.into_iter().map(|(context, command)| state.apply(context, command)).collect())
    }

    async fn end_session(&self, context: Context, session: SessionId) -> Result<(), BoxError> {
        self.current.write().map_err(torn)?.end_session(context, session);
        Ok(())
    }

    async fn query(
        &self,
        query: <T::Service as Service>::Query,
    ) -> Result<<T::Service as Service>::Answer, BoxError> {
        Ok(self.current.read().map_err(torn)?.query(query))
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let current = Arc::clone(&self.current);
        let frozen =
            spawn_blocking(move || current.read().map(|it| it.clone()).map_err(torn)).await??;
        Ok(Snapshot::new().stream(PartName::new(PART)?, codec::encode(Arc::new(frozen), || ())))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let restored = match snapshot {
            Some(snapshot) => codec::decode(snapshot.part(PART)?.stream()).await?,
            None => self.initial.clone(),
        };
        let replaced = mem::replace(&mut *self.current.write().map_err(torn)?, restored);
        Ok(spawn_blocking(move || drop(replaced)).await?)
    }

    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        let frozen = self.current.read().map_err(torn)?.clone();
        Ok(Some(Box::pin(async { spawn_blocking(move || Digest::of(&frozen)).await? })))
    }
}

impl<T: State> fmt::Debug for InMemory<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InMemory").field("format", &T::FORMAT).finish_non_exhaustive()
    }
}
