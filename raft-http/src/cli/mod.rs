//! `raftctl`.

mod access;
mod backup;
mod certs;
mod lists;
mod operation;
mod output;
mod probe;
mod status;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use raft_core::BoxError;

use crate::api;
use crate::text::printable;
use access::Access;
use operation::{Operation, operate};

/// Operates a Raft cluster that uses raft-http.
#[derive(Parser)]
#[command(name = "raftctl", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    access: Access,
}

#[derive(Subcommand)]
enum Command {
    /// Show every member; exit with 1 if the cluster is unhealthy
    Status {
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
    },
    /// Exit with 1 unless each node named in --cluster is ready: it has a leader and has caught up
    Health,
    /// Exit with 1 unless each node named in --cluster runs, with a leader or without
    Live,
    /// Compare the members' states now; exit with 3 if they differ, 1 if any went unchecked
    Verify {
        /// Print JSON instead of text
        #[arg(long)]
        json: bool,
    },
    #[command(flatten)]
    Operation(Operation),
    /// Save a verified backup that has every write acknowledged so far
    Backup {
        /// Where to save it
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Make a certificate authority, and certificates for nodes, admins and clients
    Certs(certs::Order),
}

/// Runs `raftctl` with the process's arguments. It is no part of this crate's API.
pub fn raftctl() -> ExitCode {
    let cli = Cli::parse_from(lists::rejoin(std::env::args_os()));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.map_err(BoxError::from).and_then(|runtime| {
        let result = runtime.block_on(run(cli));
        // A name lookup that hangs must not keep the process alive.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        eprintln!("error: {}", printable(&error.to_string()));
        ExitCode::FAILURE
    })
}

async fn run(Cli { command, access }: Cli) -> Result<ExitCode, BoxError> {
    match command {
        Command::Status { json } => return status::show(&access.admin()?, json).await,
        Command::Health => return probe::run(&access.admin()?, api::HEALTH, "ready").await,
        Command::Live => return probe::run(&access.admin()?, api::LIVE, "live").await,
        Command::Verify { json } => return verify::run(&access.admin()?, json).await,
        Command::Operation(operation) => operate(&access.admin()?, operation).await?,
        Command::Backup { file, force } => backup::save(&access.admin()?, &file, force).await?,
        Command::Certs(order) => certs::issue(order)?,
    }
    Ok(ExitCode::SUCCESS)
}
