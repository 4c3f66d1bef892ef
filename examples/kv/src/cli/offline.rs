//! The commands that work on a stopped node's folder.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use raft_core::offline::{self, Contents};
use raft_core::{NodeId, StateMachine};
use raft_http::HttpNetwork;
use raft_kv::{MemoryStore, Store};
use raft_memstore::InMemory;
use raft_rocksdb::{Logic, RocksStorage};
use tokio::fs::File;

use super::entries::{Log, Skip};
use super::failure::{Exit, Failure};
use super::process::tell;

/// Like `println!`, which would panic on a closed pipe or a full disk.
macro_rules! say {
    ($($words:tt)*) => { tell(&format!($($words)*)) };
}

#[derive(Subcommand)]
pub enum Procedure {
    /// Fill an empty folder from a backup, as a new cluster or as a new member
    Restore(Restore),
    /// After most voters are lost for good, make a stopped survivor a cluster of its own
    Recover(Recover),
    /// Make a folder that was put back from a copy safe to start
    Reincarnate(Folder),
    /// Show what a stopped node's folder holds
    Inspect(Folder),
    /// List the entries of a stopped node's log
    Log(Log),
    /// As a last resort, make a stopped node pass over a command that stops every node
    Skip(Skip),
}

impl Procedure {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Restore(restore) => restore.run().await,
            Self::Recover(recover) => recover.run().await,
            Self::Reincarnate(folder) => {
                let (storage, contents) = folder.open().await?;
                offline::reincarnate(&storage).await?;
                say!(
                    "Node {} has a new incarnation. Start it as usual. It has no vote until the \
                     cluster has caught it up.",
                    contents.id
                )?;
                Ok(())
            }
            Self::Log(log) => log.run().await,
            Self::Skip(skip) => skip.run().await,
            Self::Inspect(folder) => describe(&folder.open().await?.1),
        }
    }
}

#[derive(Args)]
pub struct Folder {
    /// The stopped node's folder
    #[arg(long, value_name = "FOLDER")]
    data_dir: PathBuf,
    /// Refuse the folder of any other node
    #[arg(long, value_name = "N")]
    id: Option<NodeId>,
}

impl Folder {
    pub async fn open(&self) -> Result<(RocksStorage, Contents), Failure> {
        let wrong = |what: &str| {
            let message = format!("{} {what}; check --data-dir", self.data_dir.display());
            Failure::new(Exit::WrongData, message)
        };
        // Opening would make a store of a mistyped path.
        if !RocksStorage::exists(&self.data_dir) {
            return Err(wrong("is missing, unreadable or not a node's data folder"));
        }
        let storage = RocksStorage::open(&self.data_dir)?;
        let contents = offline::inspect(&storage).await?.ok_or_else(|| wrong("holds no data"))?;
        if let Some(id) = self.id.filter(|id| *id != contents.id) {
            return Err(wrong(&format!("belongs to node {}, not {id}", contents.id)));
        }
        Ok((storage, contents))
    }
}

fn describe(contents: &Contents) -> Result<(), Failure> {
    let database = contents.database_id.map_or("none yet".to_owned(), |id| id.to_string());
    say!("node:            {}", contents.id)?;
    say!("database:        {database}")?;
    say!("state format:    {}", contents.format.escape_debug())?;
    say!("term:            {}", contents.term)?;
    say!("last log term:   {}", contents.last_log_term)?;
    say!("snapshot index:  {}", contents.snapshot_index)?;
    say!("last log index:  {}", contents.last_log_index)?;
    for member in &contents.members {
        let address = member.address.escape_debug();
        say!("member:          {} at {address}, {}", member.id, member.role)?;
    }
    Ok(())
}

#[derive(Args)]
pub struct Restore {
    /// The file that `raftctl backup` wrote
    backup: PathBuf,
    /// The id that the node will run with
    #[arg(long, value_name = "N")]
    id: NodeId,
    /// An empty or missing folder
    #[arg(long, value_name = "FOLDER")]
    data_dir: PathBuf,
    /// Prepare a member of the cluster that the backup came from, not a new cluster
    #[arg(long)]
    seed: bool,
    /// The address that the new cluster's first node will listen on
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The address that its peers will dial [default: the listen address]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
}

impl Restore {
    async fn run(&self) -> Result<(), Failure> {
        let address = match self.advertise.as_ref().or(self.listen.as_ref()) {
            _ if self.seed => None,
            Some(typed) => Some(canonical(typed)?),
            None => {
                return Err(Failure::usage(
                    "to make a new cluster, give its first node's address with --listen or \
                     --advertise; to prepare a member of the backup's own cluster, add --seed",
                ));
            }
        };
        // A first pass, so that a bad backup leaves nothing behind.
        let name = self.backup.display();
        let info = offline::verify_backup(open(&self.backup).await?).await.map_err(|error| {
            raft_core::Error::new(error.kind(), format!("{name}: {}", error.message()))
        })?;
        if info.format.split(' ').next() != Some(Store::FORMAT) {
            let message = format!("{name} holds {:?}, and not {}", info.format, Store::FORMAT);
            return Err(Failure::new(Exit::WrongData, message));
        }

        let storage = RocksStorage::open(&self.data_dir)?;
        let (id, backup) = (self.id, open(&self.backup).await?);
        if let Some(address) = address {
            let database = offline::restore_cluster(&storage, id, &address, backup).await?;
            say!("Restored the data up to index {} as the new database {database}.", info.index)?;
            say!("Start node {id} at {address}, then let empty nodes join it. Do not run init.")?;
        } else {
            offline::seed_member(&storage, id, backup).await?;
            say!(
                "Seeded node {id} with database {} up to index {}.",
                info.database_id,
                info.index
            )?;
            say!("Start it with --join.")?;
        }
        if info.format == InMemory::new(MemoryStore::default()).format() {
            say!("The backup's cluster kept its state in memory, so add --state memory.")?;
        }
        Ok(())
    }
}

async fn open(path: &Path) -> Result<File, Failure> {
    File::open(path).await.map_err(|cause| Failure::usage(format!("{}: {cause}", path.display())))
}

/// The address as a node would record it. A mounted network listens nowhere.
fn canonical(typed: &str) -> Result<String, Failure> {
    let network = HttpNetwork::builder().advertise(typed).insecure(true).mounted();
    Ok(network?.address())
}

#[derive(Args)]
pub struct Recover {
    #[command(flatten)]
    folder: Folder,
    /// The address that peers will dial [default: the one that it had]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
}

impl Recover {
    async fn run(&self) -> Result<(), Failure> {
        let address = self.advertise.as_deref().map(canonical).transpose()?;
        let (storage, contents) = self.folder.open().await?;
        describe(&contents)?;
        let Contents { id, last_log_index, .. } = contents;
        say!(
            "\nThis makes node {id} the only member of a new database, and cannot be undone.\n\
             - Writes that this node never received are lost, even acknowledged ones. Its log \
             ends at index {last_log_index}.\n\
             - Every write in its log takes effect, even one whose caller got no answer.\n\
             - The other members are refused until their folders are emptied. If most of them \
             come back, they go on as a second cluster.\n"
        )?;
        confirm(self.yes, "recover")?;
        let database = offline::recover(&storage, address.as_deref()).await?;
        say!("Node {id} is now the only member of database {database}.")?;
        say!("Start it as usual, then let empty nodes join it. Do not run init.")?;
        Ok(())
    }
}

/// Asks the operator, unless the command line has the answer.
pub fn confirm(yes: bool, action: &str) -> Result<(), Failure> {
    let agrees = || {
        let (_, mut answer) = (write!(io::stderr(), "Type yes to go on: "), String::new());
        io::stdin().read_line(&mut answer).is_ok()
            && ["yes", "y"].contains(&answer.trim().to_ascii_lowercase().as_str())
    };
    let refusal = format!("nothing was changed; answer yes, or add --yes, to {action}");
    if yes || agrees() { Ok(()) } else { Err(Failure::new(Exit::No, refusal)) }
}
