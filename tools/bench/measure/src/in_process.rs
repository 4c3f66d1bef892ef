//! The runtimes and clients of the `memory` case, the same for ours and the peer.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::runtime::{Builder, Runtime};

use crate::{Lap, Tally, parse_seconds};

const WARMING: u8 = 0;
const MEASURING: u8 = 1;
const DONE: u8 = 2;

/// One call in this many is timed. A prime, so as not to fall in step with batches.
const SAMPLING: u64 = 61;

/// A leader that takes empty commands.
pub trait Leader: Clone + Send + Sync + 'static {
    /// Waits until an empty command is committed and applied.
    fn propose(&self) -> impl Future<Output = Result<(), impl Display>> + Send;

    /// How many commands its state machine has applied.
    fn applied(&self) -> impl Future<Output = Result<u64>>;
}

/// One run.
#[derive(Debug, clap::Parser)]
pub struct Run {
    /// Client tasks, each with one call open
    #[arg(long)]
    clients: u64,
    /// Worker threads that the three nodes share
    #[arg(long, default_value = "1")]
    threads: std::num::NonZeroUsize,
    /// How long to measure
    #[arg(long, default_value = "2", value_parser = parse_seconds)]
    seconds: Duration,
}

#[derive(Default)]
struct Calls {
    acknowledged: u64,
    measured: u64,
    samples: Vec<(Instant, Instant)>,
    failures: Vec<String>,
}

impl Run {
    /// Starts a cluster, loads its leader, and prints the [`Lap`].
    pub fn measure<L: Leader>(&self, start: impl Future<Output = Result<L>>) -> Result<()> {
        let (nodes, clients) = (runtime("nodes", self.threads.get())?, runtime("clients", 1)?);
        let leader = nodes.block_on(start)?;
        let phase = Arc::new(AtomicU8::new(WARMING));
        let spawn = |number| clients.spawn(client(leader.clone(), number, phase.clone()));
        let tasks: Vec<_> = (0..self.clients).map(spawn).collect();

        sleep(self.seconds / 8);
        let began = Instant::now();
        phase.store(MEASURING, Relaxed);
        sleep(self.seconds);
        phase.store(DONE, Relaxed);
        let ended = Instant::now();

        let (mut tally, mut all) = (Tally::new(began), Calls::default());
        for task in tasks {
            let calls = clients.block_on(task)?;
            all.acknowledged += calls.acknowledged;
            all.measured += calls.measured;
            all.samples.extend(calls.samples);
            calls.failures.iter().for_each(|cause| tally.fail(cause));
        }
        let (applied, acknowledged) = (nodes.block_on(leader.applied())?, all.acknowledged);
        ensure!(applied >= acknowledged, "{acknowledged} acknowledged, but {applied} applied");
        all.samples.sort_unstable_by_key(|&(_, answered)| answered);
        all.samples.into_iter().for_each(|(sent, answered)| tally.succeed(sent, answered));
        Lap { rate: all.measured as f64 / (ended - began).as_secs_f64(), ..tally.lap(ended) }
            .emit();
        Ok(())
    }
}

fn runtime(name: &str, threads: usize) -> Result<Runtime> {
    Ok(Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name(name)
        .enable_time()
        .build()?)
}

async fn client(leader: impl Leader, number: u64, phase: Arc<AtomicU8>) -> Calls {
    let mut calls = Calls::default();
    loop {
        let sent = (calls.acknowledged + number).is_multiple_of(SAMPLING).then(Instant::now);
        if let Err(cause) = leader.propose().await.map_err(|cause| cause.to_string()) {
            calls.failures.push(cause);
            // A call that fails at once would otherwise keep the thread.
            tokio::task::yield_now().await;
        } else {
            calls.acknowledged += 1;
            if phase.load(Relaxed) == MEASURING {
                calls.measured += 1;
                calls.samples.extend(sent.map(|sent| (sent, Instant::now())));
            }
        }
        if phase.load(Relaxed) == DONE {
            return calls;
        }
    }
}
