//! Several nodes, and their common folder.

use std::ops::{Index, IndexMut};
use std::path::{Path, PathBuf};

use raft_core::{MemberRole, Role, Status};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{Node, eventually};

/// Nodes with ids from 1, in a temporary folder. `cluster[2]` is the node with id 2.
///
/// The folder outlives a panic, for a look at the logs.
#[derive(Debug)]
pub struct Cluster {
    /// The nodes, in order of id.
    pub nodes: Vec<Node>,
    program: PathBuf,
    flags: String,
    folder: TempDir,
}

impl Cluster {
    /// Nodes that have not started, each with these flags and with all in its `--join`.
    pub fn new(program: impl Into<PathBuf>, size: usize, flags: &str) -> Self {
        let folder = TempDir::with_prefix("raft-kv-").expect("make a temporary folder");
        let (program, flags) = (program.into(), flags.to_owned());
        let mut cluster = Self { nodes: Vec::new(), program, flags, folder };
        let founders: Vec<_> = (0..size).map(|_| cluster.add().address()).collect();
        cluster.nodes.iter_mut().for_each(|node| node.join.clone_from(&founders));
        cluster
    }

    /// Starts every node, and founds the cluster.
    pub async fn found(mut self) -> Self {
        self.start_all();
        for node in &self.nodes {
            node.api.wait_for("a node to listen", |_| true).await;
        }
        let founder = &self.nodes[0].api;
        eventually("the cluster to be founded", || async {
            // All are there and empty, so it need not listen for an earlier cluster.
            let init = founder.call("POST /raft/v1/init").body(r#"{"force":true}"#);
            let reply = init.try_send().await?;
            match reply.status {
                // With 504 it exists, and the other nodes are still on their way in.
                200 | 504 => Ok(()),
                503 => Err(format!("{reply:?}")),
                _ => panic!("init was answered {reply:?}"),
            }
        })
        .await;
        self.whole().await;
        self
    }

    /// Prepares a node with the next id, and with the earlier ones in its `--join`.
    pub fn add(&mut self) -> &mut Node {
        let id = self.nodes.len() as u64 + 1;
        let mut node = Node::new(&self.program, id, self.path(&id.to_string()));
        node.with(&self.flags).join = self.nodes.iter().map(Node::address).collect();
        self.nodes.push(node);
        &mut self[id]
    }

    /// Starts the nodes that are not running.
    pub fn start_all(&mut self) {
        self.nodes.iter_mut().filter(|node| !node.is_running()).for_each(Node::start);
    }

    /// Kills every node at once.
    pub fn kill_all(&mut self) {
        self.running().for_each(|node| _ = node.signal(Signal::KILL));
        self.nodes.iter_mut().for_each(Node::kill);
    }

    /// The nodes that are running.
    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    /// Waits for a running node to lead, and returns its id.
    pub async fn leader(&self) -> u64 {
        eventually("a leader", || async { self.try_leader().await.ok_or("none") }).await.id.get()
    }

    /// The status of the running node that leads in the highest term.
    pub async fn try_leader(&self) -> Option<Status> {
        let mut statuses = Vec::new();
        for node in self.running() {
            statuses.extend(node.api.status().await);
        }
        statuses.into_iter().filter(|s| s.role == Role::Leader).max_by_key(|s| s.term)
    }

    /// Waits until [`try_whole`](Self::try_whole) succeeds.
    pub async fn whole(&self) -> Status {
        eventually("every running node to be a voter that has caught up", || self.try_whole()).await
    }

    /// The leader's status, if every running node is a full voter that has applied all that the
    /// leader had committed.
    pub async fn try_whole(&self) -> Result<Status, String> {
        let leader = self.try_leader().await.ok_or("there is no leader")?;
        for node in self.running() {
            let own = node.api.status().await?;
            let votes = |status: &Status| {
                let member = status.member(node.id);
                !status.joint && member.is_some_and(|m| m.role == MemberRole::Voter && !m.rejoining)
            };
            let follows = matches!(own.role, Role::Leader | Role::Follower)
                && own.term == leader.term
                && own.applied_index >= leader.commit_index;
            if !(follows && votes(&leader) && votes(&own)) {
                return Err(format!("{own:?} under {leader:?}"));
            }
        }
        Ok(leader)
    }

    /// A path in the cluster's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Keeps the folder when the cluster is dropped, and returns it.
    pub fn keep(&mut self) -> &Path {
        self.folder.disable_cleanup(true);
        self.folder.path()
    }
}

impl Index<u64> for Cluster {
    type Output = Node;

    fn index(&self, id: u64) -> &Node {
        &self.nodes[id as usize - 1]
    }
}

impl IndexMut<u64> for Cluster {
    fn index_mut(&mut self, id: u64) -> &mut Node {
        &mut self.nodes[id as usize - 1]
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.keep();
        }
    }
}
