//! The cases that run `raft-kv` and etcd processes. Each result is a line of JSON on stdout.

mod compaction;
mod failover;
mod kv;
mod process;
mod scaling;
mod servers;
mod sustained;
mod watch;

use anyhow::{Result, bail};
use bench_measure::{Case, Options};
use clap::Parser;

const MIB: f64 = (1 << 20) as f64;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    match options.cases[..] {
        [Case::Kv] => kv::run(&options).await,
        [Case::Watch] => watch::run(&options).await,
        [Case::Failover] => failover::run(&options).await,
        [Case::Scaling] => scaling::run(&options).await,
        [Case::Sustained] => sustained::run(&options).await,
        [Case::Compaction] => compaction::run(&options).await,
        _ => bail!("this runs one case with processes at a time; use scripts/bench"),
    }
}
