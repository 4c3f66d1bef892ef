//! Three nodes, each of either release.

use raft_kv_rig::{Cluster, Node, command, eventually};
use serde_json::json;

use crate::release::Release;
use crate::writers::Writers;

pub const NODES: [u64; 3] = [1, 2, 3];
/// A short log, so that a node that is down soon needs a snapshot.
const FLAGS: &str = "--snapshot-log-size 32KiB --memory-budget 16MiB";

#[derive(Clone, Copy, Debug)]
pub enum Stop {
    Terminate,
    /// Leaves the folder as a crash does.
    Kill,
}

pub struct Mixed {
    pub cluster: Cluster,
    releases: [Release; NODES.len()],
}

impl Mixed {
    pub async fn found(release: &Release, state: &str) -> Self {
        let flags = format!("{FLAGS} --state {state}");
        let cluster = Cluster::new(release.raft_kv(), NODES.len(), &flags).found().await;
        Self { cluster, releases: NODES.map(|_| release.clone()) }
    }

    /// Restarts a node on another release, which finds both a snapshot and a log in the folder.
    /// Then each node leads in turn, so that calls and entries cross every link both ways.
    pub async fn switch(&mut self, id: u64, to: &Release, stop: Stop, writers: &Writers) {
        take_snapshot(&self.cluster[id]).await;
        writers.progress().await;
        self.stop(id, stop).await;
        self.releases[id as usize - 1] = to.clone();
        self.start(id).await;
        for leader in NODES {
            let transfer = self.cluster[leader].api.call("POST /raft/v1/transfer");
            let transfer = transfer.json(json!({"to": leader}));
            eventually(&format!("node {leader} to lead"), || async {
                let reply = transfer.try_send().await?;
                if reply.status == 200 { Ok(()) } else { Err(format!("{reply:?}")) }
            })
            .await;
            writers.progress().await;
        }
        let releases = self.releases.each_ref().map(|release| release.name);
        println!("  node {id} restarted on the {} release, and each of {releases:?} led", to.name);
    }

    /// Keeps a node down until no other has the entries that it lacks.
    pub async fn send_snapshot_to(&mut self, id: u64, writers: &Writers) {
        self.stop(id, Stop::Terminate).await;
        let its_last = self.cluster.whole().await.last_log_index;
        for node in self.cluster.running() {
            eventually(&format!("node {} to purge its log", node.id), || async {
                take_snapshot(node).await;
                let first = node.api.status().await?.first_log_index;
                let purged = first.get() > its_last.get() + 1;
                purged.then_some(()).ok_or(format!("it begins at {first}"))
            })
            .await;
        }
        self.start(id).await;
        eventually(&format!("node {id} to install a snapshot"), || async {
            (snapshots_installed(&self.cluster[id]).await > 0).then_some(()).ok_or("it has not")
        })
        .await;
        writers.progress().await;
        let name = self.releases[id as usize - 1].name;
        println!("  node {id}, on the {name} release, installed a snapshot from the other");
    }

    async fn stop(&mut self, id: u64, how: Stop) {
        let node = &mut self.cluster[id];
        assert_eq!(node.try_exited(), None, "node {id} ended by itself");
        match how {
            Stop::Kill => node.kill(),
            Stop::Terminate => {
                let status = node.terminate().await;
                assert!(status.success(), "on SIGTERM, node {id} ended with {status}");
            }
        }
    }

    /// Starts a node, and waits until it has caught up.
    async fn start(&mut self, id: u64) {
        let (node, release) = (&mut self.cluster[id], &self.releases[id as usize - 1]);
        let mut serve = command(release.raft_kv());
        serve.args(node.command().get_args());
        node.start_as(serve);
        let api = node.api.clone();
        eventually(&format!("node {id} to listen"), || {
            if let Some(status) = node.try_exited() {
                panic!("node {id} ended with {status} on the {} release", release.name);
            }
            api.status()
        })
        .await;
        self.cluster.whole().await;
    }
}

async fn take_snapshot(node: &Node) {
    node.api.call("POST /raft/v1/snapshot").settle().await.expect(200);
}

/// Since the process started.
async fn snapshots_installed(node: &Node) -> u64 {
    let metrics = node.api.call("GET /raft/v1/metrics").settle().await.expect(200).body;
    let metrics = String::from_utf8_lossy(&metrics);
    let line = metrics.lines().find(|line| line.starts_with("raft_snapshots_installed_total"));
    line.and_then(|line| line.rsplit(' ').next()?.parse().ok()).expect("a count of snapshots")
}
