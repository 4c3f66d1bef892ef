//! The commands that call a running cluster.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use clap::{Args, Subcommand, ValueEnum};
use raft_core::{Consistency, Index, Indexed};
use raft_http::Client;
use raft_kv::{
    Action, Answer, Command, Condition, Kv, Lifetime, MAX_VALUE_SIZE, Outcome, Query, Versions,
};

use super::failure::{Exit, Failure};
use super::flags::{CredentialFlags, duration};
use super::lock::Lock;
use super::process::print;
use super::watch::Watch;

/// Closing the session only spares the cluster the wait for its expiry.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Subcommand)]
pub enum Request {
    /// Store a value, and print its version
    Put(Put),
    /// Print a value
    Get(Get),
    /// Remove a key
    Delete(Change),
    /// Print keys in order, one a line
    List(List),
    /// Add one to a number, and print it
    Incr(Change),
    /// Print changes as they happen, one JSON line each
    Watch(Watch),
    /// Run a command while holding a lock
    Lock(Lock),
}

impl Request {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Put(put) => {
                let lifetime = Lifetime { ttl: put.ttl, session: None };
                put.change.run(Action::put(put.read_value()?, lifetime)).await
            }
            Self::Get(get) => get.run().await,
            Self::Delete(change) => change.run(Action::Delete).await,
            Self::List(list) => list.run().await,
            Self::Incr(change) => change.run(Action::Increment).await,
            Self::Watch(watch) => watch.run().await,
            Self::Lock(lock) => lock.run().await,
        }
    }
}

#[derive(Args)]
pub struct Connection {
    /// Any of the cluster's nodes, with commas
    #[arg(long, value_name = "ADDRESSES", default_value = "127.0.0.1:7001")]
    cluster: String,
    /// How long to keep trying
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "10s")]
    timeout: Duration,
    #[command(flatten)]
    credentials: CredentialFlags,
}

impl Connection {
    pub async fn open(&self) -> Result<Client<Kv>, Failure> {
        let builder = Client::builder().timeout(self.timeout);
        Ok(builder.credentials(self.credentials.load()?).connect([&self.cluster]).await?)
    }
}

#[derive(Args)]
pub struct Change {
    /// The key
    key: OsString,
    /// Only if the key has this version
    #[arg(long, value_name = "VERSION")]
    if_match: Option<Index>,
    /// Only if the key does not exist
    #[arg(long, conflicts_with = "if_match")]
    if_missing: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Change {
    async fn run(&self, action: Action) -> Result<(), Failure> {
        let condition = Condition {
            if_match: self.if_match.map(|version| Versions::OneOf(vec![version])),
            if_none_match: self.if_missing.then_some(Versions::Any),
        };
        let client = self.connection.open().await?;
        let result =
            client.propose_indexed(Command { key: bytes(&self.key), condition, action }).await;
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, client.release_session()).await;

        let Indexed { value, index, .. } = result.map_err(|error| {
            if !error.is_outcome_unknown() {
                return error.into();
            }
            let advice = "The write may have been applied. Read the key before you repeat it.";
            Failure::new(Exit::OutcomeUnknown, format!("{}\n{advice}", error.message()))
        })?;
        let refused = |why: &str| Err(Failure::new(Exit::No, format!("{:?} {why}", self.key)));
        match value {
            Outcome::Stored => print(format!("{index}\n")),
            Outcome::Deleted => Ok(()),
            Outcome::Incremented(number) => print(format!("{number}\n")),
            Outcome::ConditionFailed(Some(version)) => refused(&format!("has version {version}")),
            Outcome::ConditionFailed(None) => refused("does not exist"),
            Outcome::NotANumber => refused("does not hold a 64-bit decimal number"),
            Outcome::Overflow => refused("holds the largest 64-bit number"),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = None)]
pub struct Put {
    #[command(flatten)]
    change: Change,
    /// The value [default: standard input]
    #[arg(allow_negative_numbers = true, help_heading = None)]
    value: Option<OsString>,
    /// Take the value from a file
    #[arg(long, conflicts_with = "value", help_heading = None)]
    file: Option<PathBuf>,
    /// Remove the key after this long, such as 30s
    #[arg(long, value_name = "TIME", value_parser = ttl, help_heading = None)]
    ttl: Option<Duration>,
}

fn ttl(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|ttl| !ttl.is_zero()).ok_or("it must be more than 0")
}

impl Put {
    fn read_value(&self) -> Result<Bytes, Failure> {
        let (name, source): (_, io::Result<Box<dyn Read>>) = match (&self.value, &self.file) {
            (Some(value), _) => return Ok(bytes(value)),
            (_, Some(path)) => {
                (path.display().to_string(), File::open(path).map(|f| Box::new(f) as _))
            }
            _ => ("standard input".to_owned(), Ok(Box::new(io::stdin()))),
        };
        let mut value = Vec::new();
        match source.and_then(|s| s.take(MAX_VALUE_SIZE as u64 + 1).read_to_end(&mut value)) {
            Ok(..=MAX_VALUE_SIZE) => Ok(value.into()),
            Ok(_) => Err(Failure::usage(format!("{name} is over 8 MiB, the limit for a value"))),
            Err(cause) => Err(Failure::usage(format!("{name}: {cause}"))),
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Freshness {
    Linearizable,
    Lease,
    Stale,
}

#[derive(Args)]
struct Reading {
    /// How fresh the answer must be
    #[arg(long, value_name = "KIND", ignore_case = true, default_value = "linearizable")]
    consistency: Freshness,
    /// For a stale read, the index of a write that it must see
    #[arg(long, value_name = "N", default_value = "0")]
    min_index: Index,
    #[command(flatten)]
    connection: Connection,
}

impl Reading {
    async fn ask(&self, client: &Client<Kv>, query: Query) -> Result<Answer, Failure> {
        let consistency = match self.consistency {
            Freshness::Linearizable => Consistency::Linearizable,
            Freshness::Lease => Consistency::Lease,
            Freshness::Stale => Consistency::Stale(self.min_index),
        };
        Ok(client.query_with(query, consistency).await?.value)
    }
}

#[derive(Args)]
pub struct Get {
    /// The key
    key: OsString,
    /// Print the value's version in its place
    #[arg(long)]
    print_version: bool,
    #[command(flatten)]
    reading: Reading,
}

impl Get {
    async fn run(&self) -> Result<(), Failure> {
        let client = self.reading.connection.open().await?;
        match self.reading.ask(&client, Query::Get(bytes(&self.key))).await? {
            Answer::Found(entry) if self.print_version => print(format!("{}\n", entry.version)),
            Answer::Found(entry) if io::stdout().is_terminal() => {
                print(harmless(entry.value.strip_suffix(b"\n").unwrap_or(&entry.value)) + "\n")
            }
            Answer::Found(entry) => print(entry.value),
            _ => Err(Failure::new(Exit::No, format!("{:?} does not exist", self.key))),
        }
    }
}

#[derive(Args)]
pub struct List {
    /// Only keys that begin with this
    prefix: Option<OsString>,
    /// Only keys that come after this
    #[arg(long, value_name = "KEY")]
    after: Option<OsString>,
    /// At most this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// End each key with a NUL byte, not a newline
    #[arg(short = '0', long)]
    null: bool,
    #[command(flatten)]
    reading: Reading,
}

impl List {
    async fn run(&self) -> Result<(), Failure> {
        let client = self.reading.connection.open().await?;
        let [prefix, mut after] =
            [&self.prefix, &self.after].map(|text| text.as_ref().map(bytes).unwrap_or_default());
        let mut limit = self.limit.map_or(usize::MAX, NonZeroUsize::get);
        while limit > 0 {
            let query = Query::List { prefix: prefix.clone(), after, limit };
            let Answer::Keys { mut keys, more } = self.reading.ask(&client, query).await? else {
                return Err(Failure::new(Exit::Internal, "the cluster did not answer with keys"));
            };
            let end: &[u8] = if self.null { b"\0" } else { b"\n" };
            let lines = keys.iter().flat_map(|key| [key, end]).collect::<Vec<_>>().concat();
            print(if io::stdout().is_terminal() { harmless(&lines).into() } else { lines })?;
            limit = if more { limit.saturating_sub(keys.len()) } else { 0 };
            after = keys.pop().unwrap_or_default();
        }
        Ok(())
    }
}

pub fn bytes(text: &OsString) -> Bytes {
    Bytes::copy_from_slice(text.as_encoded_bytes())
}

/// Stored bytes as text that cannot drive a terminal.
pub fn harmless(bytes: &[u8]) -> String {
    let drives = |c: char| c.is_control() && !matches!(c, '\n' | '\t');
    String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace(drives, "\u{fffd}")
}
