//! A cluster of either system, behind one interface.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use bench_load::{Dialect, Load, Work};
use bench_measure::{OURS, Options};
use raft_kv_rig::{Cluster, Node, Port, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    Ours,
    Etcd,
}

impl System {
    /// Those to run, in an order that changes with each run so that drift favours neither.
    pub fn in_turn(options: &Options, run: u32) -> &'static [Self] {
        match (options.alone, run % 2) {
            (true, _) => &[Self::Ours],
            (false, 0) => &[Self::Ours, Self::Etcd],
            (false, _) => &[Self::Etcd, Self::Ours],
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Ours => OURS,
            Self::Etcd => "etcd",
        }
    }

    pub fn dialect(self) -> Dialect {
        match self {
            Self::Ours => Dialect::Kv,
            Self::Etcd => Dialect::Etcd,
        }
    }
}

/// New nodes with empty folders. Dropping it ends them, and deletes their data.
pub struct Servers {
    pub system: System,
    pub cluster: Cluster,
    /// The node that led once all had started.
    pub leader: u64,
    _peer_ports: Vec<Port>,
}

impl Servers {
    pub async fn start(system: System, size: usize) -> Result<Self> {
        Self::start_with(system, size, "").await
    }

    pub async fn start_with(system: System, size: usize, flags: &str) -> Result<Self> {
        if system == System::Ours {
            let cluster = Cluster::new(program("RAFT_KV")?, size, flags).found().await;
            let leader = cluster.leader().await;
            return Ok(Self { system, cluster, leader, _peer_ports: Vec::new() });
        }
        let etcd = program("ETCD")?;
        let mut cluster = Cluster::new(&etcd, size, "");
        let ports: Vec<_> = (0..size).map(|_| Port::reserve()).collect();
        let urls: Vec<_> = ports.iter().map(|port| format!("http://{}", port.address())).collect();
        let members: Vec<_> = (1..).zip(&urls).map(|(id, url)| format!("{id}={url}")).collect();
        for (node, url) in cluster.nodes.iter_mut().zip(&urls) {
            let mut command = Command::new(&etcd);
            command.args(["--initial-cluster", &members.join(",")]).args(flags.split_whitespace());
            configure_etcd(&mut command, node, url);
            node.start_as(command);
        }
        let leader = etcd_leader(&cluster).await;
        Ok(Self { system, cluster, leader, _peer_ports: ports })
    }

    pub async fn current_leader(&self) -> u64 {
        match self.system {
            System::Ours => self.cluster.leader().await,
            System::Etcd => etcd_leader(&self.cluster).await,
        }
    }

    pub fn port(&self, id: u64) -> u16 {
        self.cluster[id].address().port()
    }

    pub fn followers(&self) -> Vec<u64> {
        self.cluster.nodes.iter().map(|node| node.id).filter(|&id| id != self.leader).collect()
    }

    /// Sets clients to work on the leader.
    pub fn load(&self, work: Work) -> Result<Load> {
        Load::start(self.port(self.leader), self.system.dialect(), work)
    }

    pub fn fill(&self, work: Work) -> Result<()> {
        bench_load::fill(self.port(self.leader), self.system.dialect(), work)
    }
}

fn program(variable: &str) -> Result<PathBuf> {
    let path = std::env::var_os(variable).map(PathBuf::from);
    path.with_context(|| format!("{variable} must name the program; scripts/bench sets it"))
}

fn configure_etcd(command: &mut Command, node: &Node, peer_url: &str) {
    let client_url = format!("http://{}", node.address());
    command.args(["--name", &node.id.to_string()]).arg("--data-dir").arg(&node.data_dir);
    command.args(["--listen-peer-urls", peer_url, "--initial-advertise-peer-urls", peer_url]);
    command.args(["--listen-client-urls", &client_url, "--advertise-client-urls", &client_url]);
    command.args(["--logger=zap", "--log-level=error", "--quota-backend-bytes=8589934592"]);
    // Its garbage collector takes less of the cores when it may use more memory.
    command.env("GOGC", "400");
}

async fn etcd_leader(cluster: &Cluster) -> u64 {
    eventually("etcd to have a leader", || try_etcd_leader(cluster)).await
}

/// The leader, if every node serves clients and knows of one.
async fn try_etcd_leader(cluster: &Cluster) -> Result<u64, String> {
    let mut leader = None;
    for node in &cluster.nodes {
        if metric(node, "/metrics", "etcd_server_has_leader").await? != 1.0 {
            return Err(format!("node {} has no leader", node.id));
        }
        if metric(node, "/metrics", "etcd_server_is_leader").await? == 1.0 {
            leader = Some(node.id);
        }
    }
    leader.ok_or_else(|| "no node leads".into())
}

/// The value on a Prometheus page whose name ends in `name`.
pub async fn metric(node: &Node, path: &str, name: &str) -> Result<f64, String> {
    let page = node.api.call(format!("GET {path}")).try_send().await?.body;
    let page = String::from_utf8_lossy(&page);
    let mut samples = page.lines().filter_map(|line| line.split_once(' '));
    let value = samples.find(|(key, _)| key.ends_with(name)).and_then(|(_, it)| it.parse().ok());
    value.ok_or_else(|| format!("{path} has no {name}"))
}
