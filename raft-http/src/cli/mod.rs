//! `raftctl`.

mod backup;
mod certs;
mod remote;
mod status;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use hyper::Method;
use raft_core::{BoxError, MemberChange, MemberRole, NodeId, Status};

use crate::address::Address;
use crate::api;
use crate::pool::{self, Call};
use crate::text::printable;
use remote::{Remote, json_call};

/// Operates a Raft cluster that uses raft-http.
#[derive(Parser)]
#[command(name = "raftctl", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    access: Access,
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
struct Access {
    /// Addresses of any of the nodes, with commas between them
    #[arg(long, global = true, env = "RAFTCTL_CLUSTER", value_name = "HOST:PORT,...")]
    cluster: Vec<String>,
    /// A file that holds the cluster's token
    #[arg(long, global = true, env = "RAFTCTL_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed the nodes' certificates; turns TLS on
    #[arg(long, global = true, env = "RAFTCTL_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// An admin's or a node's certificate
    #[arg(long, global = true, env = "RAFTCTL_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, global = true, env = "RAFTCTL_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Show every member; exit with 1 if the cluster is unhealthy
    Status {
        /// Print JSON instead of a table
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

#[derive(Subcommand)]
enum Operation {
    /// Found a cluster of a node and those that it was told to join; once ever
    Init {
        /// Go on without nodes that do not answer. If they have a cluster, there will be two
        #[arg(long)]
        force: bool,
    },
    /// Hand leadership to a voter
    Transfer {
        /// The voter's id [default: the best follower]
        id: Option<NodeId>,
        /// The same, as a flag
        #[arg(long, value_name = "ID", conflicts_with = "id")]
        to: Option<NodeId>,
    },
    /// Take a snapshot now on each node named in --cluster
    Snapshot,
    /// Add a running node, once it has caught up
    Add {
        /// The id that it was started with
        id: NodeId,
        /// The address that its peers dial
        address: String,
        /// Give it no vote
        #[arg(long)]
        learner: bool,
    },
    /// Remove a member
    Remove { id: NodeId },
    /// Give a learner a vote
    Promote { id: NodeId },
    /// Make a voter a learner
    Demote { id: NodeId },
    /// Change the address that a member's peers dial
    Address { id: NodeId, address: String },
    /// Set a member's priority; the healthy voter with the highest leads
    Priority { id: NodeId, priority: u32 },
    /// Make exactly these members the voters, at once; the rest become learners
    Voters {
        /// Ids, with commas or spaces between them
        #[arg(required = true)]
        ids: Vec<String>,
    },
}

/// Runs `raftctl` with the process's arguments. It is no part of this crate's API.
pub fn raftctl() -> ExitCode {
    let cli = Cli::parse_from(rejoin_lists(std::env::args_os()));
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

/// A shell cuts `--cluster a, b` at the space, and this puts the list together again.
fn rejoin_lists(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut joined: Vec<OsString> = Vec::new();
    for argument in arguments {
        let is_address =
            argument.to_str().is_some_and(|text| text.contains(':') && !text.starts_with('-'));
        match joined.last_mut() {
            Some(list) if is_address && list.as_encoded_bytes().ends_with(b",") => {
                list.push(argument)
            }
            _ => joined.push(argument),
        }
    }
    joined
}

async fn run(Cli { command, access }: Cli) -> Result<ExitCode, BoxError> {
    match command {
        Command::Status { json } => return status::show(&Remote::new(access)?, json).await,
        Command::Operation(operation) => operate(&Remote::new(access)?, operation).await?,
        Command::Backup { file, force } => {
            backup::save(&Remote::new(access)?, &file, force).await?
        }
        Command::Certs(order) => certs::issue(order)?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn operate(remote: &Remote, operation: Operation) -> Result<(), BoxError> {
    let set = |change: MemberChange| json_call(Method::POST, "members", &change);
    let at = |id, typed: &str| {
        let address = Address::parse_for(typed, &remote.pool.credentials)?;
        io::Result::Ok(MemberChange::new(id).address(address.to_string()))
    };
    let (call, done) = match operation {
        Operation::Init { force } => return init(remote, force).await,
        Operation::Snapshot => return snapshot(remote).await,
        Operation::Transfer { id, to } => {
            let call = json_call(Method::POST, "transfer", &api::Transfer { to: id.or(to) })?;
            let api::Transferred { leader } =
                remote.pool.json(&remote.member().await?, call).await?;
            return say(&format!("Node {leader} leads."));
        }
        Operation::Add { id, address, learner } => {
            let role = if learner { MemberRole::Learner } else { MemberRole::Voter };
            (set(at(id, &address)?.role(role))?, format!("Node {id} is a {role}."))
        }
        Operation::Remove { id } => {
            let call = Call::new(Method::DELETE, format!("/raft/v1/members/{id}"));
            (call, format!("Node {id} is removed, and can be stopped."))
        }
        Operation::Promote { id } => {
            (set(MemberChange::new(id).role(MemberRole::Voter))?, format!("Node {id} is a voter."))
        }
        Operation::Demote { id } => (
            set(MemberChange::new(id).role(MemberRole::Learner))?,
            format!("Node {id} is a learner."),
        ),
        Operation::Address { id, address } => {
            (set(at(id, &address)?)?, format!("Node {id} is at {}.", address.trim()))
        }
        Operation::Priority { id, priority } => (
            set(MemberChange::new(id).priority(priority))?,
            format!("Node {id} has priority {priority}."),
        ),
        Operation::Voters { ids } => {
            let parse = |id: &str| id.parse().map_err(|_| format!("{id:?} is not a node id"));
            let ids = items(&ids).map(parse).collect::<Result<Vec<NodeId>, _>>()?;
            (json_call(Method::PUT, "voters", &ids)?, format!("The voters are {ids:?}."))
        }
    };
    remote.patiently::<Status>(&remote.member().await?, call).await?;
    say(&done)
}

async fn init(remote: &Remote, force: bool) -> Result<(), BoxError> {
    let call = json_call(Method::POST, "init", &api::Init { force })?;
    let status: Status = remote.patiently(&remote.founder().await?, call).await?;
    let database = status.database_id.ok_or("the node reports no database")?;
    let members: Vec<_> = status.members.iter().map(|member| member.id).collect();
    say(&format!("Founded database {database} with nodes {members:?}."))
}

async fn snapshot(remote: &Remote) -> Result<(), BoxError> {
    let mut failures = Vec::new();
    for address in &remote.addresses {
        match remote.patiently(address, Call::new(Method::POST, "/raft/v1/snapshot")).await {
            Ok(api::SnapshotTaken { id, index }) => {
                say(&format!("Node {id} has a snapshot at index {index}."))?
            }
            Err(error) => failures.push(pool::from_node(address, error).to_string()),
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(failures.join("; ").into()) }
}

/// The items of lists that have commas or spaces between them.
fn items(lists: &[String]) -> impl Iterator<Item = &str> {
    lists.iter().flat_map(|list| list.split([',', ' '])).filter(|item| !item.is_empty())
}

/// Prints a line. A reader that has left, such as `head`, is no error.
fn say(line: &str) -> Result<(), BoxError> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
