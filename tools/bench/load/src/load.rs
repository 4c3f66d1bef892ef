//! Clients that each keep one request open.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_measure::{Lap, Tally};
use clap::value_parser;

use crate::{Answer, Connection, Dialect, Operation, Request, wait};

const CLIENTS_PER_CONNECTION: usize = 64;
const PATIENCE: Duration = Duration::from_secs(60);

/// What the clients do.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Work {
    /// Their requests
    pub operation: Operation,
    /// How many there are
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    pub clients: u32,
    /// The size of a value, in bytes
    #[arg(long, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub value_size: u32,
    /// How many keys they choose from
    #[arg(long, default_value_t = Work::KEYS, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,
}

impl Work {
    /// The usual number of keys.
    pub const KEYS: u32 = 100_000;

    /// Writes to the usual keys.
    pub const fn puts(clients: u32, value_size: u32) -> Self {
        Self { operation: Operation::Put, clients, value_size, keys: Self::KEYS }
    }

    /// Its request for a key.
    pub fn request(&self, key: u32) -> Request {
        Request { operation: self.operation, key, size: self.value_size as usize }
    }
}

struct Clients {
    count: usize,
    connections: Vec<Connection>,
    answers: Vec<Answer>,
}

impl Clients {
    fn connect(port: u16, dialect: Dialect, count: u32) -> Result<Self> {
        let count = count as usize;
        let connections = (0..count.div_ceil(CLIENTS_PER_CONNECTION))
            .map(|_| Connection::open(port, dialect))
            .collect::<Result<_>>()?;
        Ok(Self { count, connections, answers: Vec::new() })
    }

    /// Gives each idle client a request, if there is one, and returns the answers that come next.
    fn turn(&mut self, mut next: impl FnMut() -> Option<Request>) -> Result<&[Answer]> {
        let now = Instant::now();
        for (number, connection) in self.connections.iter_mut().enumerate() {
            let share = CLIENTS_PER_CONNECTION.min(self.count - number * CLIENTS_PER_CONNECTION);
            let idle = share - connection.open_requests();
            (0..idle).map_while(|_| next()).for_each(|request| connection.send(request, now));
        }
        self.answers.clear();
        wait(&mut self.connections, Duration::from_millis(100), &mut self.answers)?;
        Ok(&self.answers)
    }
}

/// Writes every key of `work`, trying again where a write fails.
pub fn fill(port: u16, dialect: Dialect, work: Work) -> Result<()> {
    let work = Work { operation: Operation::Put, ..work };
    let mut clients = Clients::connect(port, dialect, work.clients)?;
    let mut unsent: Vec<_> = (0..work.keys).collect();
    // Keys in order would spare an LSM tree its compactions.
    fastrand::shuffle(&mut unsent);
    let (mut written, mut progress, mut last_failure) = (0, Instant::now(), None);
    while written < work.keys {
        for answer in clients.turn(|| unsent.pop().map(|key| work.request(key)))? {
            if answer.failure.is_some() {
                unsent.push(answer.request.key);
                last_failure.clone_from(&answer.failure);
            } else {
                (written, progress) = (written + 1, Instant::now());
            }
        }
        ensure!(progress.elapsed() < PATIENCE, "writes have stopped: {last_failure:?}");
    }
    Ok(())
}

/// Clients at work on a thread of their own, until this is dropped.
pub struct Load {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Result<()>>>,
}

struct Shared {
    tally: Mutex<Tally>,
    stop: AtomicBool,
}

impl Shared {
    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().expect("counting does not panic")
    }

    fn run(&self, mut clients: Clients, work: Work) -> Result<()> {
        while !self.stop.load(Relaxed) {
            let answers = clients.turn(|| Some(work.request(fastrand::u32(..work.keys))))?;
            let (mut tally, now) = (self.tally(), Instant::now());
            for answer in answers {
                match &answer.failure {
                    None => tally.succeed(answer.sent, now),
                    Some(cause) => tally.fail(cause),
                }
            }
        }
        Ok(())
    }
}

impl Load {
    /// Starts the clients, and their first lap.
    pub fn start(port: u16, dialect: Dialect, work: Work) -> Result<Self> {
        let clients = Clients::connect(port, dialect, work.clients)?;
        let tally = Mutex::new(Tally::new(Instant::now()));
        let shared = Arc::new(Shared { tally, stop: AtomicBool::new(false) });
        let theirs = shared.clone();
        Ok(Self { shared, thread: Some(thread::spawn(move || theirs.run(clients, work))) })
    }

    /// Ends a lap, and starts the next. Fails if a connection has.
    pub fn lap(&mut self) -> Result<Lap> {
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            thread.join().expect("the clients panicked")?;
        }
        Ok(self.shared.tally().lap(Instant::now()))
    }

    /// Warms up for a quarter of `duration`, and then measures for all of it.
    pub async fn measure(mut self, duration: Duration) -> Result<Lap> {
        tokio::time::sleep(duration / 4).await;
        self.lap()?;
        tokio::time::sleep(duration).await;
        self.lap()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        // What happens after the last lap counts for nothing.
        drop(self.thread.take().map(JoinHandle::join));
    }
}
