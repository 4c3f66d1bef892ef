mod faults;
mod log;
mod proxy;
mod request;
mod wrapped;

use std::ffi::OsStr;
use std::ops::Deref;
use std::time::Duration;

use raft_core::{Builder, Config, Context, Emits, Raft, RaftNetwork, Role, Service, SessionId};
use raft_http::{HttpNetwork, NetworkBuilder, Server};
use raft_memstore::{InMemory, MemStorage, State};
use serde::{Deserialize, Serialize};
use tokio::process::Command;
use tokio::time::{sleep, timeout};

pub use faults::{Faults, faulty_cluster};
pub use log::Log;
pub use proxy::{Mode, Proxy};
pub use request::{Reply, call, connect, exchange, read_head, request};
pub use wrapped::Wrapped;

/// Only a hang gets this far.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Appends text, and tells and emits its total length.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Journal(String);

impl Service for Journal {
    type Command = String;
    type Response = usize;
    type Query = ();
    type Answer = usize;

    fn session_needed(text: &String) -> Option<SessionId> {
        text.strip_prefix("for session ")?.parse().ok().map(SessionId::new)
    }
}

impl Emits for Journal {
    type Event = usize;
}

impl State for Journal {
    type Service = Self;
    const FORMAT: &str = "journal";

    fn apply(&mut self, context: Context, text: String) -> usize {
        self.0.push_str(&text);
        Self::emit(context, &self.0.len());
        self.0.len()
    }

    fn query(&self, (): ()) -> usize {
        self.0.len()
    }
}

pub struct Node {
    pub raft: Raft<Journal>,
    pub server: Server,
    /// Where it listens, which need not be what it advertises.
    pub address: String,
}

impl Deref for Node {
    type Target = Raft<Journal>;

    fn deref(&self) -> &Raft<Journal> {
        &self.raft
    }
}

pub fn config() -> Config {
    Config::default().request_timeout(PATIENCE / 2)
}

pub fn builder(id: u64, network: impl RaftNetwork) -> Builder<Journal> {
    let machine = InMemory::new(Journal::default());
    Raft::builder(id)
        .storage(MemStorage::new())
        .network(network)
        .state_machine(machine)
        .config(config())
}

pub async fn bind(setup: &NetworkBuilder) -> HttpNetwork {
    setup.clone().bind("127.0.0.1:0").await.unwrap()
}

pub async fn start(
    id: u64,
    network: HttpNetwork,
    adjust: impl FnOnce(Builder<Journal>) -> Builder<Journal>,
) -> Node {
    let (server, address) = (network.server(), network.local_addr().unwrap().to_string());
    let raft = adjust(builder(id, network)).start().await.unwrap();
    server.serve_clients(&raft);
    Node { raft, server, address }
}

/// A node that waits to be added.
pub async fn spare(id: u64) -> Node {
    start(id, bind(&HttpNetwork::builder()).await, |node| node).await
}

/// Nodes that know of each other, and wait for `init`.
pub async fn waiting(size: u64, setup: &NetworkBuilder) -> Vec<Node> {
    let mut networks = Vec::new();
    for _ in 0..size {
        networks.push(bind(setup).await);
    }
    let addresses: Vec<_> = networks.iter().map(HttpNetwork::address).collect();
    let mut nodes = Vec::new();
    for (id, network) in (1..).zip(networks) {
        nodes.push(start(id, network, |node| node.join(&addresses)).await);
    }
    nodes
}

pub async fn cluster_with(size: u64, setup: &NetworkBuilder) -> Vec<Node> {
    let nodes = waiting(size, setup).await;
    nodes[0].init().await.unwrap();
    for node in &nodes {
        node.query(()).await.unwrap();
    }
    nodes
}

pub async fn cluster(size: u64) -> Vec<Node> {
    cluster_with(size, &HttpNetwork::builder()).await
}

pub async fn single(setup: NetworkBuilder) -> Node {
    cluster_with(1, &setup).await.remove(0)
}

pub async fn leader(nodes: &[Node]) -> &Node {
    let find =
        || nodes.iter().find(|node| node.status().role == Role::Leader && !node.status().stopped);
    eventually("a leader", async || find()).await
}

pub async fn eventually<T>(what: &str, mut found: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match found().await {
                Some(value) => return value,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    timeout(PATIENCE, poll).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// Runs `raftctl`. Gives its output, or its output and complaint if it failed.
pub async fn raftctl(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<String, String> {
    let (exit, text) = raftctl_exit(args).await;
    if exit == 0 { Ok(text) } else { Err(text) }
}

pub async fn raftctl_exit(args: impl IntoIterator<Item: AsRef<OsStr>>) -> (i32, String) {
    let run = Command::new(env!("CARGO_BIN_EXE_raftctl"))
        .args(args)
        .env_clear()
        .kill_on_drop(true)
        .output();
    let output = timeout(PATIENCE, run).await.unwrap().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (output.status.code().unwrap(), out + &err)
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
