use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};

/// Measures this library and its peers. docs/performance.md has the method.
#[derive(Clone, Debug, Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
pub struct Options {
    /// The cases to run [default: all but sustained]
    pub cases: Vec<Case>,
    /// How often each measurement is made
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub runs: u32,
    /// How long each measurement lasts [default: 2, and 300 for sustained]
    #[arg(long, value_parser = parse_seconds)]
    pub seconds: Option<Duration>,
    /// memory, kv: only this many clients
    #[arg(long, value_parser = value_parser!(u32).range(1..=65_536))]
    pub clients: Option<u32>,
    /// kv: only writes, with values of this many bytes
    #[arg(long, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub value_size: Option<u32>,
    /// memory: the numbers of worker threads to try for the nodes
    #[arg(long, value_delimiter = ',', default_value = "1,2")]
    #[arg(value_parser = value_parser!(u32).range(1..=256))]
    pub threads: Vec<u32>,
    /// compaction: the sizes of state, in MiB
    #[arg(long, value_delimiter = ',', default_value = "200,1024,2048")]
    #[arg(value_parser = value_parser!(u32).range(100..))]
    pub state_mib: Vec<u32>,
    /// Leave out the peers and the limits
    #[arg(long)]
    pub alone: bool,
    /// memory: run ours alone, and end with a line {"rate": ...}
    #[arg(long, requires = "clients")]
    pub json: bool,
    /// Run nothing; make the tables and plots from the results in --out
    #[arg(long, conflicts_with = "json")]
    pub redraw: bool,
    /// The folder for raw results, tables and plots
    #[arg(long, default_value = "tools/bench/target/results")]
    pub out: PathBuf,
}

impl Options {
    /// How long an ordinary measurement lasts.
    pub fn duration(&self) -> Duration {
        self.seconds.unwrap_or(Duration::from_secs(2))
    }
}

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// Three nodes in one process, against openraft
    Memory,
    /// Durable writes and linearizable reads, against etcd
    Kv,
    /// Events at 1,000 watchers, against etcd
    Watch,
    /// The pause in writes when the leader dies or freezes, against etcd
    Failover,
    /// More nodes, larger values, a bad follower and no load, against etcd
    Scaling,
    /// Five minutes of writes
    Sustained,
    /// Memory, restarts, snapshots and catching up, with a large state
    Compaction,
}

impl Case {
    /// Its name on the command line.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// Reads a number of seconds, which may have a fraction.
pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.05 to 86400")
}
