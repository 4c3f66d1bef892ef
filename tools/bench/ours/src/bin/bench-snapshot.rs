//! The time and memory that one snapshot of an `InMemory` state takes.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context as _, Result};
use clap::Parser;
use raft_core::{Context, Raft, Service};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
use serde::{Deserialize, Serialize};

/// Takes one snapshot of a map of records, on one node with its storage in memory.
#[derive(Parser, Deserialize, Serialize)]
struct Fill {
    /// Records, each with 100 bytes of text
    #[arg(long, default_value_t = 1_000_000)]
    records: u64,
    /// Put a Some(None) in each
    #[arg(long)]
    marked: bool,
}

#[derive(Clone, Deserialize, Serialize)]
struct Record {
    text: String,
    limit: Option<Option<u8>>,
}

#[derive(Clone, Default, Deserialize, Serialize)]
struct Records(BTreeMap<u64, Record>);

impl Service for Records {
    type Command = Fill;
    type Response = ();
    type Query = ();
    type Answer = ();
}

impl State for Records {
    type Service = Self;
    const FORMAT: &str = "records";

    fn apply(&mut self, _: Context, Fill { records, marked }: Fill) {
        let record = |key| Record { text: format!("{key:0100}"), limit: marked.then_some(None) };
        self.0.extend((0..records).map(|key| (key, record(key))));
    }

    fn query(&self, (): ()) {}
}

/// The most memory that the process has had resident.
fn peak_mib() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
    Ok(line.trim_end_matches("kB").trim().parse::<u64>()? >> 10)
}

/// The user and system time of the process, which Linux counts in hundredths.
fn cpu_seconds() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    let times = stat.rsplit(") ").take(1).flat_map(str::split_whitespace).skip(11).take(2);
    Ok(times.map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}

async fn measure(fill: Fill) -> Result<()> {
    let builder =
        Raft::builder(1u64).storage(MemStorage::new()).network(MemNetwork::new().node("a"));
    let raft = builder.state_machine(InMemory::<Records>::default()).start().await?;
    raft.init().await?;
    // The first marked snapshot is taken twice, around the move up, so that is done beforehand.
    raft.propose(Fill { records: 1, ..fill }).await?;
    raft.snapshot().await?;
    raft.propose(fill).await?;

    let (before, cpu, began) = (peak_mib()?, cpu_seconds()?, Instant::now());
    raft.snapshot().await?;
    let (took, cpu, after) = (began.elapsed(), cpu_seconds()? - cpu, peak_mib()?);
    let encoded = raft.metrics().snapshot_bytes_written >> 20;
    println!("{encoded} MiB encoded in {took:.2?}, with {cpu:.2} s of CPU");
    println!("The peak of memory went from {before} to {after} MiB");
    Ok(raft.shutdown().await?)
}

fn main() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_time().build()?;
    runtime.block_on(measure(Fill::parse()))
}
