//! A service that exposes the map as it is, and nodes that run it.

use std::ops::Bound;
use std::path::Path;

use raft_core::{BoxError, Bytes, Config, Context, Index, Raft, Service, SessionId};
use raft_memstore::MemNetwork;
use raft_rocksdb::{Logic, ReadKeys, RocksOptions, RocksStateMachine, RocksStorage, WriteKeys};
use serde::{Deserialize, Serialize};

use crate::support::{Outcome, PATIENCE, noise, small};

pub struct Table;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Put(Bytes, Bytes),
    Delete(Bytes),
    Read(Query),
    /// Adds a byte to the value of each key.
    Grow(Vec<Bytes>),
    Fail,
    Panic,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    Get(Vec<Bytes>),
    /// Takes a failed read for a missing key.
    CarelessGet(Bytes),
    Range(Bound<Bytes>, Bound<Bytes>),
}

pub const EVERYTHING: Query = Query::Range(Bound::Unbounded, Bound::Unbounded);

pub type Rows = Vec<(Bytes, Bytes)>;

impl Service for Table {
    type Command = Command;
    type Response = Rows;
    type Query = Query;
    type Answer = Rows;
}

fn session_key(session: SessionId) -> String {
    format!("session {session}")
}

impl Logic for Table {
    type Service = Self;
    const FORMAT: &str = "table";

    fn apply(
        &self,
        keys: &mut impl WriteKeys,
        context: Context,
        command: Command,
    ) -> Result<Rows, BoxError> {
        if let Some(key) = context.session().map(session_key) {
            keys.put(key.as_bytes(), context.index().to_string().into());
        }
        match command {
            Command::Put(key, value) => keys.put(&key, value),
            Command::Delete(key) => keys.delete(&key),
            Command::Read(query) => return self.query(keys, &query),
            Command::Grow(list) => {
                for key in list {
                    let value = keys.get(&key)?.unwrap_or_default();
                    keys.put(&key, [&value[..], b"+"].concat().into());
                }
            }
            Command::Fail => return Err("told to fail".into()),
            Command::Panic => panic!("told to panic"),
        }
        Ok(Rows::new())
    }

    fn query(&self, keys: &impl ReadKeys, query: &Query) -> Result<Rows, BoxError> {
        let get = |key: &Bytes| keys.get(key).map(|value| Some((key.clone(), value?))).transpose();
        Ok(match query {
            Query::Get(list) => list.iter().filter_map(get).collect::<Result<_, _>>()?,
            Query::CarelessGet(key) => get(key).into_iter().flatten().collect(),
            Query::Range(start, end) => {
                let [start, end] = [start, end].map(|bound| bound.as_ref().map(|key| &key[..]));
                keys.range(start, end).collect::<Result<_, _>>()?
            }
        })
    }

    fn end_session(
        &self,
        keys: &mut impl WriteKeys,
        _: Context,
        session: SessionId,
    ) -> Result<(), BoxError> {
        keys.delete(session_key(session).as_bytes());
        Ok(())
    }
}

pub fn row(number: u64, size: usize) -> (Bytes, Bytes) {
    (format!("key {number:06}").into(), noise(number, size))
}

pub fn put((key, value): (Bytes, Bytes)) -> Command {
    Command::Put(key, value)
}

pub fn batch(commands: impl IntoIterator<Item = Command>) -> Vec<(Context, Command)> {
    (1..).map(|index| Context::new(Index::new(index), 0, None)).zip(commands).collect()
}

/// Starts a node that joins node 1.
pub async fn start(
    network: &MemNetwork,
    id: u64,
    folder: &Path,
    options: &RocksOptions,
) -> raft_core::Result<Raft<Table>> {
    Raft::builder(id)
        .storage(RocksStorage::open_with(folder, options)?)
        .state_machine(RocksStateMachine::open_with(folder, Table, options)?)
        .network(network.node(id.to_string()))
        .config(config())
        .join(["1"])
        .start()
        .await
}

pub fn config() -> Config {
    Config::default().request_timeout(PATIENCE).snapshot_log_size(256 << 10)
}

/// Founds a cluster of one, and leaves it with a snapshot of the rows that it returns.
pub async fn filled(network: &MemNetwork, folder: &Path) -> Outcome<(Raft<Table>, Rows)> {
    let raft = start(network, 1, folder, &small()).await?;
    raft.init().await?;
    let rows: Rows = (0..30).map(|n| row(n, 50_000)).collect();
    for row in &rows {
        raft.propose(put(row.clone())).await?;
    }
    raft.snapshot().await?;
    Ok((raft, rows))
}
