//! The state behind its lock, reached without holding up the async runtime.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use raft_core::BoxError;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::placement::{Placement, Variants};

/// How long a call that runs in place waits for the lock, before it goes to a thread after all.
const LOCK_PATIENCE: Duration = Duration::from_millis(1);
/// Queries that wait behind a slow command must not use up the runtime's blocking threads.
const QUERY_THREADS: usize = 16;

struct Slot<T> {
    state: T,
    /// A panic may have left half a command behind.
    torn: bool,
}

impl<T> Slot<T> {
    fn get(&self) -> Result<&T, BoxError> {
        match self.torn {
            true => Err("a command panicked, so the state may hold half of it".into()),
            false => Ok(&self.state),
        }
    }

    fn change<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> Result<R, BoxError> {
        self.get()?;
        self.torn = true;
        let result = change(&mut self.state);
        self.torn = false;
        Ok(result)
    }
}

pub(crate) struct Guarded<T> {
    slot: RwLock<Slot<T>>,
    changed: AtomicBool,
    commands: Placement,
    queries: Placement,
    query_threads: Arc<Semaphore>,
}

/// Runs `work` on a blocking thread, and passes its panic on.
pub(crate) async fn blocking<R: Send + 'static>(
    work: impl FnOnce() -> Result<R, BoxError> + Send + 'static,
) -> Result<R, BoxError> {
    // A test may call a state machine with no runtime.
    let Ok(runtime) = Handle::try_current() else { return work() };
    runtime.spawn_blocking(work).await.unwrap_or_else(|ended| match ended.try_into_panic() {
        Ok(panic) => resume_unwind(panic),
        Err(cancelled) => Err(cancelled.into()),
    })
}

fn timed<R>(placement: &Placement, began: Instant, work: impl FnOnce() -> R) -> R {
    let result = work();
    placement.note_call(began, Instant::now());
    result
}

impl<T: Send + Sync + 'static> Guarded<T> {
    pub fn new(state: T) -> Arc<Self> {
        Arc::new(Self {
            slot: RwLock::new(Slot { state, torn: false }),
            changed: AtomicBool::new(true),
            commands: Placement::default(),
            queries: Placement::default(),
            query_threads: Arc::new(Semaphore::new(QUERY_THREADS)),
        })
    }

    pub async fn apply<R: Send + 'static>(
        self: &Arc<Self>,
        variants: Variants,
        count: usize,
        apply: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, BoxError> {
        let now = Instant::now();
        if self.commands.admits(variants, count, now) {
            if let Some(mut slot) = self.slot.try_write_for(LOCK_PATIENCE) {
                self.changed.store(true, Relaxed);
                return timed(&self.commands, now, || slot.change(apply));
            }
            self.commands.pause();
        }
        let this = self.clone();
        self.write(move |state| timed(&this.commands, Instant::now(), || apply(state))).await
    }

    pub async fn query<R: Send + 'static>(
        self: &Arc<Self>,
        variants: Variants,
        query: impl FnOnce(&T) -> R + Send + 'static,
    ) -> Result<R, BoxError> {
        let now = Instant::now();
        if self.queries.admits(variants, 1, now) {
            if let Some(slot) = self.slot.try_read_for(LOCK_PATIENCE) {
                return timed(&self.queries, now, || slot.get().map(query));
            }
            self.queries.pause();
        }
        let (this, permit) = (self.clone(), self.query_threads.clone().acquire_owned().await?);
        let answer = move |state: &T| {
            let _permit = permit;
            timed(&this.queries, Instant::now(), || query(state))
        };
        self.read(answer).await
    }

    pub async fn write<R: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, BoxError> {
        let this = self.clone();
        let write = move || {
            let mut slot = this.slot.write();
            this.changed.store(true, Relaxed);
            slot.change(change)
        };
        blocking(write).await
    }

    pub async fn read<R: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&T) -> R + Send + 'static,
    ) -> Result<R, BoxError> {
        let this = self.clone();
        blocking(move || this.slot.read().get().map(read)).await
    }

    /// Whether anything was applied since this was last asked.
    pub fn take_changed(&self) -> bool {
        self.changed.swap(false, Relaxed)
    }

    /// Waits for a command that is still running, though its caller has gone.
    pub async fn settle(self: &Arc<Self>) {
        if self.slot.is_locked_exclusive() {
            let _ = self.read(|_| ()).await;
        }
    }
}
