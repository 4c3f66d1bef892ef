//! A state machine on an LSM tree (§5.3.3).

mod batch;
mod checkpoint;
mod database;
mod digest;
mod logic;
mod reclaim;
mod trial;
mod view;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::{Mutex, RwLock};
use raft_core::{
    BoxError, Context, DigestFuture, Error, ErrorKind, LogTime, Result, Service, SessionId,
    Snapshot, StateMachine, StoredSnapshot, async_trait,
};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::spawn_blocking;

use self::batch::Batch;
use self::database::{Database, Workspace};
pub use self::logic::{Entries, Logic, ReadKeys, WriteKeys};
use self::view::{CachedView, DiskView};
use crate::RocksOptions;
use crate::error::{At, closed, failed};
use crate::worker::{Joined, Worker};

/// How many queries may wait for the disk at once, each on a thread.
const DISK_QUERIES: usize = 16;

/// A [`StateMachine`] that keeps its state in RocksDB, and runs a [`Logic`] on it.
///
/// The database has no WAL: every start restores the latest snapshot and replays the Raft log. A
/// snapshot is a set of hard links to its files, so give it the same folder as the
/// [`RocksStorage`](crate::RocksStorage). On another file system the files are copied.
///
/// Commands run on a thread of their own, and queries never wait for them. Dropping it closes it,
/// and blocks until work under way is done.
pub struct RocksStateMachine<L> {
    path: PathBuf,
    logic: Arc<L>,
    open: RwLock<Option<Open>>,
    deadline: Mutex<Option<LogTime>>,
    disk_queries: Arc<Semaphore>,
    released: Mutex<Option<oneshot::Receiver<()>>>,
}

struct Open {
    applier: Worker,
    checkpointer: Worker,
    reclaimer: Worker,
    /// A thread each, because applying waits until a digest has begun.
    digesters: Mutex<Vec<Joined>>,
    /// There is none before the first restore.
    database: Option<Arc<Database>>,
    workspace: Arc<Workspace>,
}

impl Open {
    /// Returns the database that was in use. It is retired once its checkpoints are done.
    fn replace(&mut self, database: Option<Arc<Database>>) -> Option<Arc<Database>> {
        if let Some(new) = database.clone() {
            drop(self.reclaimer.run(move || reclaim::watch(&new)));
        }
        if let Some(old) = self.database.clone() {
            drop(self.checkpointer.run(move || old.retire()));
        }
        std::mem::replace(&mut self.database, database)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.replace(None);
    }
}

impl<L: Logic> RocksStateMachine<L> {
    /// Opens a node's folder, creating it if it is missing. This blocks while the working files of
    /// an earlier run are removed.
    ///
    /// # Errors
    ///
    /// As for [`RocksStorage::open`](crate::RocksStorage::open).
    pub fn open(path: impl AsRef<Path>, logic: L) -> Result<Self> {
        Self::open_with(path, logic, &RocksOptions::default())
    }

    /// Like [`open`](Self::open), with settings.
    ///
    /// # Errors
    ///
    /// As for [`RocksStorage::open_with`](crate::RocksStorage::open_with).
    pub fn open_with(path: impl AsRef<Path>, logic: L, options: &RocksOptions) -> Result<Self> {
        let path = path.as_ref();
        let (workspace, released) = Workspace::claim(path, options)?;
        let applier = Worker::spawn("raft-apply").at(path)?;
        let checkpointer = Worker::spawn("raft-checkpoint").at(path)?;
        let reclaimer = Worker::spawn("raft-reclaim").at(path)?;
        let digesters = Mutex::default();
        let open = Open { applier, checkpointer, reclaimer, digesters, database: None, workspace };
        Ok(Self {
            path: path.to_owned(),
            logic: Arc::new(logic),
            open: RwLock::new(Some(open)),
            deadline: Mutex::default(),
            disk_queries: Arc::new(Semaphore::new(DISK_QUERIES)),
            released: Mutex::new(Some(released)),
        })
    }

    fn with_database<T>(&self, action: impl FnOnce(&Open, &Arc<Database>) -> T) -> Result<T> {
        match &*self.open.read() {
            Some(open @ Open { database: Some(database), .. }) => Ok(action(open, database)),
            Some(_) => Err(failed(&self.path, "the state has not been restored yet")),
            None => Err(closed(&self.path)),
        }
    }

    /// Runs one batch on the applier's thread, and notes the deadline that it leaves.
    async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&L, &mut Batch<'_>) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let outcome = self.with_database(|open, database| {
            let (logic, database) = (Arc::clone(&self.logic), Arc::clone(database));
            open.applier.run(move || {
                Batch::run(&database, |keys| {
                    Ok((change(&logic, keys)?, logic.next_deadline(keys)?))
                })
            })
        })?;
        let (result, deadline) = outcome.await?;
        *self.deadline.lock() = deadline;
        Ok(result)
    }
}

#[async_trait]
impl<L: Logic> StateMachine for RocksStateMachine<L> {
    type Service = L::Service;

    fn format(&self) -> String {
        format!("{} (rocksdb 1)", L::FORMAT)
    }

    async fn apply(
        &self,
        batch: Vec<(Context, <L::Service as Service>::Command)>,
    ) -> Result<Vec<<L::Service as Service>::Response>, BoxError> {
        self.change(|logic, keys| {
            let apply = |(context, command)| apply_one(logic, keys, context, command);
            batch.into_iter().map(apply).collect()
        })
        .await
    }

    async fn end_session(&self, context: Context, session: SessionId) -> Result<(), BoxError> {
        self.change(move |logic, keys| logic.end_session(keys, context, session)).await
    }

    fn next_deadline(&self) -> Option<LogTime> {
        *self.deadline.lock()
    }

    async fn on_deadline(&self, context: Context) -> Result<(), BoxError> {
        self.change(move |logic, keys| logic.on_deadline(keys, context)).await
    }

    async fn query(
        &self,
        query: <L::Service as Service>::Query,
    ) -> Result<<L::Service as Service>::Answer, BoxError> {
        if let Some(answer) = self.with_database(|_, database| {
            CachedView::attempt(database, |keys| self.logic.query(keys, &query))
        })? {
            return answer;
        }
        let permit = Arc::clone(&self.disk_queries).acquire_owned().await?;
        let database = self.with_database(|_, database| Arc::clone(database))?;
        let logic = Arc::clone(&self.logic);
        spawn_blocking(move || {
            let answer = DiskView::frozen(&database, |keys| logic.query(keys, &query));
            drop((database, permit));
            answer
        })
        .await
        .unwrap_or_else(|ended| match ended.try_into_panic() {
            Ok(panic) => resume_unwind(panic),
            Err(cancelled) => Err(cancelled.into()),
        })
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let (announce, frozen) = oneshot::channel();
        let parts = self.with_database(|open, database| {
            let database = Arc::clone(database);
            let announce = || announce.send(()).unwrap_or_default();
            open.checkpointer.run(move || Ok(checkpoint::take(&database, announce)?))
        })?;
        frozen.await?;
        Ok(Snapshot::deferred(parts))
    }

    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        let ((announce, frozen), (reply, digest)) = (oneshot::channel(), oneshot::channel());
        self.with_database(|open, database| {
            let database = Arc::clone(database);
            let thread = Joined::spawn("raft-digest", move || {
                let announce = || announce.send(()).unwrap_or_default();
                let digest = digest::take(&database, announce, || reply.is_closed());
                let _ = reply.send(digest);
            })?;
            let mut digesters = open.digesters.lock();
            digesters.retain(Joined::is_running);
            digesters.push(thread);
            io::Result::Ok(())
        })??;
        frozen.await?;
        Ok(Some(Box::pin(async { Ok(digest.await??) })))
    }

    async fn size(&self) -> Result<Option<u64>, BoxError> {
        let database = self.with_database(|_, database| Arc::clone(database))?;
        Ok(spawn_blocking(move || database.size()).await?)
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let workspace = self.open.read().as_ref().map(|open| Arc::clone(&open.workspace));
        let workspace = workspace.ok_or_else(|| closed(&self.path))?;
        let restored = Arc::new(checkpoint::restore(workspace, snapshot).await?);
        let replaced = self.open.write().as_mut().map(|open| open.replace(Some(restored)));
        spawn_blocking(move || drop(replaced)).await?;
        self.change(|_, _| Ok(())).await
    }

    async fn close(&self) {
        let (open, released) = (self.open.write().take(), self.released.lock().take());
        let _ = spawn_blocking(move || drop(open)).await;
        // A query or a snapshot's check may still be on another thread.
        if let Some(released) = released {
            let _ = released.await;
        }
    }
}

/// A failure names the command's entry. The node knows only the range of the batch.
fn apply_one<L: Logic>(
    logic: &L,
    keys: &mut impl WriteKeys,
    context: Context,
    command: <L::Service as Service>::Command,
) -> Result<<L::Service as Service>::Response, BoxError> {
    let index = context.index();
    let what = match catch_unwind(AssertUnwindSafe(|| logic.apply(keys, context, command))) {
        Ok(Ok(response)) => return Ok(response),
        Ok(Err(error)) if is_of_a_disk(&error) => return Err(error),
        Ok(Err(error)) => format!("failed: {error}"),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            format!("panicked: {}", text.or(panic.downcast_ref().copied()).unwrap_or("no message"))
        }
    };
    Err(format!("the command at entry {index} {what}").into())
}

/// Such an error must reach the node with its kind, and is no fault of the command.
fn is_of_a_disk(error: &BoxError) -> bool {
    let wrapped = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
    let ours = wrapped.unwrap_or(&**error).downcast_ref::<Error>();
    ours.is_some_and(|ours| matches!(ours.kind(), ErrorKind::Storage | ErrorKind::Corrupt))
}

impl<L> fmt::Debug for RocksStateMachine<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RocksStateMachine").field("path", &self.path).finish_non_exhaustive()
    }
}
