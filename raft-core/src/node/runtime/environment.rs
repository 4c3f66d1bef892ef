//! Time, randomness and tasks: all that a simulator must control to repeat a run.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;
use tracing::Instrument;

use crate::format::NEWEST_VERSION;
use crate::protocol::{Protocol, Time};
use crate::{Error, ErrorKind, Result};

pub struct Environment {
    pub seed: u64,
    pub clock: Clock,
    /// The simulator lowers it, so that a node acts as an older release.
    pub newest_version: u8,
    pub supervisor: Option<Arc<dyn Supervisor>>,
}

impl Environment {
    pub fn real() -> Result<Self> {
        let seed = getrandom::u64().map_err(|cause| {
            Error::new(ErrorKind::Internal, format!("the system has no randomness: {cause}"))
        })?;
        Ok(Self { seed, clock: Clock::real(), newest_version: NEWEST_VERSION, supervisor: None })
    }
}

/// The simulator's hold on a node.
pub trait Supervisor: Send + Sync {
    /// Wraps one of the node's tasks, to freeze or kill it.
    fn adopt(&self, task: BoxFuture<'static, ()>) -> BoxFuture<'static, ()>;

    /// Sees the protocol before each write to storage and at the end of each turn.
    fn observe(&self, protocol: &Protocol);
}

#[derive(Clone, Copy)]
pub struct Clock {
    pub origin: Instant,
    /// A simulated clock's speed, and its wall time at `origin`.
    pub simulated: Option<(f64, u64)>,
}

impl Clock {
    pub fn real() -> Self {
        Self { origin: Instant::now(), simulated: None }
    }

    pub fn now(&self) -> Time {
        let elapsed = self.origin.elapsed();
        Time(self.simulated.map_or(elapsed, |(speed, _)| elapsed.mul_f64(speed)))
    }

    pub fn unix_millis(&self) -> u64 {
        match self.simulated {
            Some((_, start)) => start + self.now().0.as_millis() as u64,
            None => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
        }
    }

    /// When the clock will have reached `time`.
    pub fn instant(&self, time: Time) -> Instant {
        let rounded_up = |(speed, _)| time.0.div_f64(speed) + Duration::from_micros(1);
        self.origin + self.simulated.map_or(time.0, rounded_up)
    }
}

/// A node's background tasks. Dropping this aborts them.
pub struct Tasks {
    set: JoinSet<()>,
    supervisor: Option<Arc<dyn Supervisor>>,
    on_failure: Arc<dyn Fn(Error) + Send + Sync>,
}

impl Tasks {
    pub fn new(
        supervisor: Option<Arc<dyn Supervisor>>,
        on_failure: impl Fn(Error) + Send + Sync + 'static,
    ) -> Self {
        Self { set: JoinSet::new(), supervisor, on_failure: Arc::new(on_failure) }
    }

    /// An error of `task` stops the node. So does a panic, which is blamed on `culprit`.
    pub fn spawn(
        &mut self,
        culprit: ErrorKind,
        task: impl Future<Output = Result<()>> + Send + 'static,
    ) -> AbortHandle {
        while self.set.try_join_next().is_some() {}
        let on_failure = self.on_failure.clone();
        let task = catching(culprit, task).map(move |result| result.unwrap_or_else(&*on_failure));
        self.set.spawn(supervised(self.supervisor.as_deref(), task))
    }

    /// Returns once every task has let go of what it held.
    pub async fn shutdown(&mut self) {
        self.set.shutdown().await;
    }
}

pub fn supervised(
    supervisor: Option<&dyn Supervisor>,
    task: impl Future<Output = ()> + Send + 'static,
) -> BoxFuture<'static, ()> {
    let task = task.in_current_span().boxed();
    match supervisor {
        Some(supervisor) => supervisor.adopt(task),
        None => task,
    }
}

pub async fn catching<T>(culprit: ErrorKind, work: impl Future<Output = Result<T>>) -> Result<T> {
    let caught = AssertUnwindSafe(work).catch_unwind().await;
    caught.unwrap_or_else(|panic| Err(panicked(culprit, &*panic)))
}

pub fn panicked(culprit: ErrorKind, panic: &(dyn Any + Send)) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    let subject = match culprit {
        ErrorKind::Storage => "the storage",
        ErrorKind::Network => "the network",
        ErrorKind::StateMachine => "the state machine",
        ErrorKind::InvalidRequest => "decoding the command",
        _ => "the node",
    };
    Error::new(culprit, format!("{subject} panicked: {text}"))
}
