//! The commands.

mod client;
mod entries;
mod failure;
mod flags;
mod layers;
mod lock;
mod offline;
mod process;
mod serve;
mod stderr;
mod tuning;
mod watch;

use std::env;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime;

use self::failure::Failure;

/// A replicated key-value server, and its client. Operate the cluster with raftctl.
#[derive(Parser)]
#[command(version, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Settings in TOML. Flags, then RAFT_KV_* variables, come before it
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Serve(Box<serve::Serve>),
    #[command(flatten)]
    Client(client::Request),
    #[command(flatten)]
    Offline(offline::Procedure),
}

pub fn main() -> ! {
    process::run_and_exit(run)
}

fn run() -> Result<(), Failure> {
    let args = layers::complete(Cli::command(), env::args_os().collect(), env::vars_os())?;
    match Cli::parse_from(args).command {
        Command::Serve(serve) => block_on(serve.threads, serve.run()),
        Command::Client(request) => block_on(Some(NonZeroUsize::MIN), request.run()),
        Command::Offline(procedure) => block_on(Some(NonZeroUsize::MIN), procedure.run()),
    }
}

fn block_on(
    threads: Option<NonZeroUsize>,
    command: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Failure> {
    let mut builder = runtime::Builder::new_multi_thread();
    if let Some(threads) = threads {
        builder.worker_threads(threads.get());
    }
    let runtime = builder.enable_all().build().map_err(Failure::system)?;
    let result = runtime.block_on(async {
        process::survive_limit_on_file_size().map_err(Failure::system)?;
        command.await
    });
    // A name lookup or a hung disk must not keep the process from ending.
    runtime.shutdown_background();
    result
}
