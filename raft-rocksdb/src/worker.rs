//! Threads for blocking calls.
//!
//! None outlives its owner. When a process exits, C++ destroys RocksDB's global locks, and a thread
//! that is still using or closing a database then aborts it.

use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc;
use std::{io, thread};

use tokio::sync::oneshot;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in order, so one whose caller has gone cannot overtake a later one. Dropping it waits
/// for them all.
pub(crate) struct Worker {
    // Dropped first, which ends the thread's loop.
    jobs: mpsc::Sender<Job>,
    _thread: Joined,
}

/// A thread that is waited for when this is dropped.
pub(crate) struct Joined(Option<thread::JoinHandle<()>>);

impl Worker {
    pub fn spawn(name: &str) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let thread = Joined::spawn(name, move || queue.into_iter().for_each(|job| job()))?;
        Ok(Self { jobs, _thread: thread })
    }

    /// Queues `job` at once. Its result, or its panic, goes to whoever awaits the future.
    pub fn run<T, F>(&self, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (reply, outcome) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move || {
            let _ = reply.send(panic::catch_unwind(AssertUnwindSafe(job)));
        }));
        async {
            let outcome = outcome.await.expect("the thread runs every job before it ends");
            outcome.unwrap_or_else(|payload| panic::resume_unwind(payload))
        }
    }
}

impl Joined {
    pub fn spawn(name: &str, job: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        thread::Builder::new().name(name.to_owned()).spawn(job).map(|thread| Self(Some(thread)))
    }

    pub fn is_running(&self) -> bool {
        self.0.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Joined {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _ = thread.join();
        }
    }
}
