//! Loads a server that you started, such as one under a profiler.

use std::time::Duration;

use bench_load::{Dialect, Load, Operation, Work, fill};
use bench_measure::parse_seconds;
use clap::Parser;

/// Loads a server on loopback, and prints the figures as JSON.
#[derive(Parser)]
struct Arguments {
    dialect: Dialect,
    #[command(flatten)]
    work: Work,
    /// The server's port
    #[arg(long)]
    port: u16,
    /// How long to measure
    #[arg(long, default_value = "2", value_parser = parse_seconds)]
    seconds: Duration,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Arguments { dialect, work, port, seconds } = Arguments::parse();
    if work.operation == Operation::Get {
        fill(port, dialect, work)?;
    }
    Load::start(port, dialect, work)?.measure(seconds).await?.emit();
    Ok(())
}
