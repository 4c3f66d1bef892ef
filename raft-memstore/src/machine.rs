//! A state machine made from a plain value.

use std::panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};
use std::{fmt, mem};

use parking_lot::Mutex;
use raft_core::encoding::WrittenState;
use raft_core::{
    BoxError, Context, Digest, DigestFuture, LogTime, PartName, Restored, Service, SessionId,
    Snapshot, StateMachine, StoredSnapshot, async_trait,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec;
use crate::guarded::{Guarded, blocking};
use crate::placement::Variants;
use crate::size::Size;

/// The one part of a snapshot.
const PART: &str = "state";
const UNWRITTEN: &str = "the snapshot was checked before it was written";

/// A service's whole state, and its logic. The [crate's docs](crate) have an example.
///
/// The methods must be deterministic: take the time from [`Context`], and let no result depend on
/// the order of a `HashMap`. A panic stops the node.
///
/// They run on a blocking thread, so a slow one delays no heartbeat. The exception is a flood of
/// over 5,000 calls a second, whose enum variants run on the async runtime until a call is slow.
/// So give slow work a variant of its own.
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

    /// Whether replicas differ if a sequence has the same items in another order. Serde shows a
    /// `HashSet` or a `BinaryHeap` as a sequence too, so set it only if the state has none.
    const ORDERED: bool = false;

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

    /// The earliest time at which the state needs [`on_deadline`](Self::on_deadline). It is asked
    /// after every change, so keep it cheap. See [`StateMachine::next_deadline`].
    fn next_deadline(&self) -> Option<LogTime> {
        None
    }

    /// Handles the deadlines that are due by [`Context::log_time`]. See
    /// [`StateMachine::on_deadline`].
    fn on_deadline(&mut self, _context: Context) {}
}

/// A [`StateMachine`] that keeps a [`State`] in memory.
///
/// A snapshot is a clone, written out as MessagePack while applying goes on (§5.1), and then decoded
/// again as a check. A digest is taken of a clone too. Applying waits for the clone itself, so give
/// a large state copy-on-write collections.
///
/// If the state does not encode, or would not decode, the node keeps its log and
/// [reports it](raft_core::Status::snapshot_problem). After a command has panicked, nothing reads
/// the state that it left.
pub struct InMemory<T> {
    initial: T,
    current: Arc<Guarded<T>>,
    size: Arc<Size>,
    deadline: Mutex<Option<LogTime>>,
}

// A panic marks the state as torn, so nobody sees what it left.
impl<T: UnwindSafe> UnwindSafe for InMemory<T> {}
impl<T: RefUnwindSafe> RefUnwindSafe for InMemory<T> {}

impl<T: State> InMemory<T> {
    /// A state machine that is `initial` before the first command. Every node must be given the
    /// same value, on every start.
    #[must_use]
    pub fn new(initial: T) -> Self {
        let (current, deadline) = (Guarded::new(initial.clone()), Mutex::default());
        Self { current, initial, size: Arc::default(), deadline }
    }

    async fn change<R: Send + 'static>(
        &self,
        change: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, BoxError> {
        let changed = self.current.write(|state| (change(state), state.next_deadline())).await?;
        Ok(self.note_deadline(changed))
    }

    fn note_deadline<R>(&self, (result, deadline): (R, Option<LogTime>)) -> R {
        *self.deadline.lock() = deadline;
        result
    }
}

impl<T: State + Default> Default for InMemory<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

type Batch<T> = Vec<(Context, <<T as State>::Service as Service>::Command)>;

/// The node knows only the batch, so a panic is passed on with its command's index.
fn apply_all<T: State>(state: &mut T, batch: Batch<T>) -> Vec<<T::Service as Service>::Response> {
    let mut index = Default::default();
    let apply = |(context, command): (Context, _)| {
        index = context.index();
        state.apply(context, command)
    };
    catch_unwind(AssertUnwindSafe(|| batch.into_iter().map(apply).collect())).unwrap_or_else(
        |panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            resume_unwind(Box::new(format!("the command at entry {index} panicked: {text}")))
        },
    )
}

/// The frozen state is gone by now, so the decoded copy can take its memory.
async fn try_restoring<T: State>(
    written: Arc<OnceLock<WrittenState>>,
    stored: StoredSnapshot,
) -> Result<Restored, BoxError> {
    let restored = codec::decode::<T>(stored.part(PART)?.stream()).await;
    // Dropping a large state takes time too.
    let compare = move || Ok(written.get().ok_or(UNWRITTEN)?.difference(&restored?));
    Ok(blocking(compare).await?.map_or(Restored::Same, Restored::Different))
}

#[async_trait]
impl<T: State> StateMachine for InMemory<T> {
    type Service = T::Service;

    fn format(&self) -> String {
        format!("{} (in-memory 1)", T::FORMAT)
    }

    async fn apply(
        &self,
        batch: Batch<T>,
    ) -> Result<Vec<<T::Service as Service>::Response>, BoxError> {
        let variants = Variants::of(batch.iter().map(|(_, command)| command));
        let count = batch.len();
        let apply = |state: &mut T| (apply_all(state, batch), state.next_deadline());
        Ok(self.note_deadline(self.current.apply(variants, count, apply).await?))
    }

    async fn end_session(&self, context: Context, session: SessionId) -> Result<(), BoxError> {
        self.change(move |state| state.end_session(context, session)).await
    }

    fn next_deadline(&self) -> Option<LogTime> {
        *self.deadline.lock()
    }

    async fn on_deadline(&self, context: Context) -> Result<(), BoxError> {
        self.change(move |state| state.on_deadline(context)).await
    }

    async fn query(
        &self,
        query: <T::Service as Service>::Query,
    ) -> Result<<T::Service as Service>::Answer, BoxError> {
        self.current.query(Variants::of([&query]), |state| state.query(query)).await
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let (frozen, written) = (self.current.read(T::clone).await?, Arc::<OnceLock<_>>::default());
        let chunks = codec::encode(frozen, written.clone());
        let (size, form) = (self.size.clone(), written.clone());
        let snapshot = Snapshot::new().stream(PartName::new(PART)?, chunks);
        let snapshot = snapshot.check(async move |stored| {
            size.set(stored.part(PART)?.size());
            Ok(Restored::FromVersion(form.get().ok_or(UNWRITTEN)?.stored_version()))
        });
        Ok(snapshot.check(|stored| try_restoring::<T>(written, stored)))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let restored = match snapshot {
            Some(snapshot) => {
                self.size.set(snapshot.part(PART)?.size());
                codec::decode(snapshot.part(PART)?.stream()).await?
            }
            None => self.initial.clone(),
        };
        let replaced = self.change(|state| mem::replace(state, restored)).await?;
        blocking(move || {
            drop(replaced);
            Ok(())
        })
        .await
    }

    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        let (frozen, size) = (self.current.read(T::clone).await?, self.size.clone());
        Ok(Some(Box::pin(blocking(move || {
            size.count_all(&frozen);
            if T::ORDERED { Digest::of_ordered(&frozen) } else { Digest::of(&frozen) }
        }))))
    }

    async fn size(&self) -> Result<Option<u64>, BoxError> {
        Ok(self.size.get(&self.current).await)
    }

    async fn close(&self) {
        self.current.settle().await;
    }
}

impl<T: State> fmt::Debug for InMemory<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InMemory").field("format", &T::FORMAT).finish_non_exhaustive()
    }
}
