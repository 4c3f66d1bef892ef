//! A thread for blocking calls.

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

struct Joined(Option<thread::JoinHandle<()>>);

impl Worker {
    pub fn spawn(name: &str) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let builder = thread::Builder::new().name(name.to_owned());
        let thread = builder.spawn(move || queue.into_iter().for_each(|job| job()))?;
        Ok(Self { jobs, _thread: Joined(Some(thread)) })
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

impl Drop for Joined {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _ = thread.join();
        }
    }
}
