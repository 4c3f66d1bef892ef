//! Runs a node until a signal or a failure stops it.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use raft_core::{Builder, ErrorKind, MemberRole, NodeId, Raft};
use raft_http::{HttpNetwork, Limits};
use raft_kv::{Kv, MemoryStore, Store};
use raft_memstore::{InMemory, MemStorage};
use raft_rocksdb::{RocksOptions, RocksStateMachine, RocksStorage};
use tokio::runtime::Handle;
use tracing::level_filters::LevelFilter;

use super::failure::{Exit, Failure};
use super::flags::{CredentialFlags, size, with_optional_bool};
use super::tuning::Tuning;
use super::{process, stderr};
use crate::routes;

#[derive(Args)]
#[command(mut_args = with_optional_bool)]
pub struct Serve {
    /// This node's number, unique in its cluster
    #[arg(long, value_name = "N")]
    id: NodeId,
    /// The one port for peers, clients and operators
    #[arg(long, value_name = "HOST:PORT")]
    listen: String,
    /// The address that peers dial [default: the listen address]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// The folder for the log, the snapshots and the state
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// The nodes that an empty node asks to add it, with commas; its own may be among them
    #[arg(long, value_name = "ADDRESSES")]
    join: Vec<String>,
    /// The folder is never copied, so wherever it starts is this member's address. Members that
    /// moved find each other through --join
    #[arg(long)]
    may_move: bool,
    /// Join without a vote
    #[arg(long)]
    learner: bool,
    /// Leadership moves to the healthy voter with the highest. It counts when the node first joins
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u32,
    /// Where the log and the state are kept
    #[arg(long, value_name = "KIND", ignore_case = true, default_value = "rocksdb")]
    storage: Backend,
    /// Where the state is kept, the same on every node [default: as --storage]
    #[arg(long, value_name = "KIND", ignore_case = true)]
    state: Option<Backend>,
    /// Memory for RocksDB's write buffers and cache [default: 224MiB, less in a small container]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory_budget: Option<usize>,
    /// Compress the state on disk
    #[arg(long)]
    compression: bool,
    /// How many connections are served at once [default: 4096]
    #[arg(long, value_name = "N")]
    max_connections: Option<usize>,
    /// How many data requests are handled at once [default: 16384]
    #[arg(long, value_name = "N")]
    max_requests: Option<usize>,
    /// How many watches may be open at once [default: 2048]
    #[arg(long, value_name = "N")]
    max_watchers: Option<usize>,
    /// Threads that serve requests [default: one for each core that it may use]
    #[arg(long, value_name = "N")]
    pub threads: Option<NonZeroUsize>,
    /// One of off, error, warn, info, debug and trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
    #[command(flatten)]
    credentials: CredentialFlags,
    /// Tokens, one a line, which open the data routes and nothing else
    #[arg(long, value_name = "FILE")]
    client_token_file: Option<PathBuf>,
    /// Allow a listener beyond loopback with no credentials
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Clone, Copy, ValueEnum)]
enum Backend {
    Rocksdb,
    Memory,
}

impl Serve {
    pub async fn run(self) -> Result<(), Failure> {
        process::start_logging(self.log_level);
        process::raise_limit_on_open_files();
        let stop = process::stop_signal().map_err(Failure::system)?;

        // Whatever can be refused is, before the data folder is touched.
        self.tuning.0.validate()?;
        let network = self.bind().await?;
        let (server, address) = (network.server(), network.address());
        let help = "Log lines that stderr did not take";
        server.add_counter("log_lines_dropped", help, stderr::dropped_lines)?;
        let builder = Raft::builder(self.id)
            .config(self.tuning.0.clone())
            .join(self.join_addresses(&network)?)
            .may_move(self.may_move)
            .role(if self.learner { MemberRole::Learner } else { MemberRole::Voter })
            .priority(self.priority)
            .network(network);
        let raft = self.open_backends(builder)?.start().await.map_err(Failure::of_node)?;
        routes::attach(&server, &raft);
        server.serve_clients(&raft);
        let threads = Handle::current().metrics().num_workers();
        tracing::info!(id = %self.id, %address, threads, "raft-kv is serving");
        if raft.status().database_id.is_none() {
            tracing::info!("this node is empty; if its cluster is new, run `raftctl init` once");
        }

        let end = tokio::select! {
            end = raft.stopped() => end,
            () = stop => {
                tracing::info!("stopping on a signal");
                raft.shutdown().await
            }
        };
        end.map_err(Failure::of_node)
    }

    async fn bind(&self) -> Result<HttpNetwork, Failure> {
        let mut credentials = self.credentials.load()?;
        if let Some(file) = &self.client_token_file {
            credentials = credentials.client_token_file(file)?;
        }
        let limits = self.max_connections.into_iter().fold(Limits::new(), Limits::max_connections);
        let limits = self.max_requests.into_iter().fold(limits, Limits::max_requests);
        let limits = self.max_watchers.into_iter().fold(limits, Limits::max_streams);
        let mut network =
            HttpNetwork::builder().credentials(credentials).insecure(self.insecure).limits(limits);
        if let Some(address) = &self.advertise {
            network = network.advertise(address);
        }
        network.bind(&self.listen).await.map_err(|cause| match cause.kind() {
            ErrorKind::InvalidConfig => cause.into(),
            _ => Failure::new(
                Exit::Unavailable,
                format!("{cause}\n--listen needs a free port, at an address of this machine."),
            ),
        })
    }

    fn join_addresses(&self, network: &HttpNetwork) -> Result<Vec<String>, Failure> {
        let typed = self.join.iter().flat_map(|list| list.split([',', ' ', '\t', '\n']));
        let parsed = typed.filter(|address| !address.is_empty()).map(|address| {
            raft_core::RaftNetwork::canonical_address(network, address)
                .map_err(|cause| Failure::usage(format!("--join: {cause}")))
        });
        parsed.collect()
    }

    fn open_backends(&self, builder: Builder<Kv>) -> Result<Builder<Kv>, Failure> {
        let missing = || Failure::usage("give this node a folder with --data-dir");
        let folder = || self.data_dir.as_ref().ok_or_else(missing);
        let options = RocksOptions::new().compression(self.compression);
        let options = self.memory_budget.into_iter().fold(options, RocksOptions::memory_budget);
        let builder = match self.storage {
            Backend::Rocksdb => {
                let storage = RocksStorage::open_with(folder()?, &options);
                builder.storage(storage.map_err(Failure::of_node)?)
            }
            Backend::Memory => builder.storage(MemStorage::new()),
        };
        Ok(match self.state.unwrap_or(self.storage) {
            Backend::Rocksdb => {
                let machine = RocksStateMachine::open_with(folder()?, Store, &options);
                builder.state_machine(machine.map_err(Failure::of_node)?)
            }
            Backend::Memory => builder.state_machine(InMemory::new(MemoryStore::default())),
        })
    }
}
