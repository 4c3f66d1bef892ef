//! The processes and the links between them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use raft_core::MemberRole;
use raft_kv_rig::{Cluster, eventually};
use serde_json::{Value, json};

use crate::disks::Disks;
use crate::findings::Findings;
use crate::outage::Outage;
use crate::proxy::{Damage, Proxy};
use crate::service;

pub const NODES: [u64; 5] = [1, 2, 3, 4, 5];
/// The node that is spared kills and wipes, so that a leak has time to show in it.
pub const ELDER: u64 = 1;

// A small log and small caches bring snapshots often, and let memory level off early.
const FLAGS: &str = "--election-timeout 300ms --lease-reads --request-timeout 2s \
    --change-timeout 10s --snapshot-log-size 512KiB --log-cache-size 256KiB --memory-budget 16MiB";
const ADMIN_TIMEOUT: Duration = Duration::from_secs(3);

pub struct World {
    pub cluster: Cluster,
    /// Where a process that ended by itself is noted.
    pub findings: Arc<Mutex<Findings>>,
    pub disks: Disks,
    /// The longest that a healthy majority took to serve during an outage.
    pub longest_wait: Duration,
    proxies: Vec<Proxy>,
    frozen: Vec<u64>,
}

impl World {
    pub async fn found(server: &Path) -> Self {
        let mut cluster = Cluster::new(server, NODES.len(), FLAGS);
        let mut proxies: Vec<_> = cluster.nodes.iter().map(|n| Proxy::new(n.address())).collect();
        let join: Vec<_> = proxies.iter().map(Proxy::address).collect();
        for (node, proxy) in cluster.nodes.iter_mut().zip(&mut proxies) {
            node.with(&format!("--advertise {}", proxy.address())).join.clone_from(&join);
            proxy.heal().await;
        }
        let disks = Disks::new(&cluster);
        cluster.nodes.iter_mut().for_each(|node| disks.start(node));
        Self::new(cluster.found().await, disks, proxies)
    }

    fn new(cluster: Cluster, disks: Disks, proxies: Vec<Proxy>) -> Self {
        let (findings, longest_wait, frozen) = Default::default();
        Self { cluster, findings, disks, longest_wait, proxies, frozen }
    }

    pub fn proxy(&mut self, id: u64) -> &mut Proxy {
        &mut self.proxies[id as usize - 1]
    }

    pub fn connections_broken(&self) -> u64 {
        self.proxies.iter().map(Proxy::connections_broken).sum()
    }

    pub async fn kill(&mut self, id: u64) {
        self.note_crashes();
        self.cluster[id].kill();
        self.proxy(id).close().await;
    }

    pub async fn kill_all(&mut self) {
        self.note_crashes();
        self.cluster.kill_all();
        for id in NODES {
            self.proxy(id).close().await;
        }
    }

    pub async fn start(&mut self, id: u64) {
        self.proxy(id).heal().await;
        self.disks.start(&mut self.cluster[id]);
    }

    pub fn freeze(&mut self, id: u64) {
        self.cluster[id].freeze();
        self.frozen.push(id);
    }

    /// Damages every link between `side` and the other nodes, both ways.
    pub fn split(&mut self, side: &[u64], damage: Damage) {
        for &inside in side {
            for outside in NODES.into_iter().filter(|id| !side.contains(id)) {
                self.proxy(inside).damage_link(outside, damage);
                self.proxy(outside).damage_link(inside, damage);
            }
        }
    }

    /// Makes this outage the only damage to links, and notes a finding unless the cluster serves.
    pub async fn endure(&mut self, outage: &Outage, damage: Damage) {
        self.mend_links().await;
        outage.broken.iter().for_each(|&(from, to)| self.proxy(to).damage_link(from, damage));
        outage.hung.iter().for_each(|&id| self.disks.hang(&self.cluster[id]));
        match service::demand(&self.cluster, outage).await {
            Ok(wait) => self.longest_wait = self.longest_wait.max(wait),
            Err(failure) => self.findings.lock().unserved.push(format!("{failure} ({damage:?})")),
        }
    }

    async fn mend_links(&mut self) {
        for proxy in &mut self.proxies {
            proxy.heal().await;
        }
    }

    /// Makes one try at an admin request, and tells whether it succeeded.
    pub async fn operate(&self, via: u64, line: &str, body: Value) -> bool {
        let call = self.cluster[via].api.call(line).json(body).timeout(ADMIN_TIMEOUT);
        call.try_send().await.is_ok_and(|reply| reply.status == 200)
    }

    fn note_crashes(&mut self) {
        let crashes = self.cluster.nodes.iter_mut().filter_map(|node| {
            let status = node.try_exited()?;
            Some(format!("node {} ended with {status}:\n{}", node.id, node.last_lines(10)))
        });
        self.findings.lock().crashes.extend(crashes);
    }

    /// Undoes every fault, and waits until all five nodes vote and have caught up.
    pub async fn heal(&mut self) {
        for id in std::mem::take(&mut self.frozen) {
            self.cluster[id].thaw();
        }
        self.disks.heal();
        self.mend_links().await;
        self.note_crashes();
        let down = self.cluster.nodes.iter_mut().filter(|node| !node.is_running());
        down.for_each(|node| self.disks.start(node));
        eventually("the cluster to recover from the faults", || async {
            self.restore_votes().await;
            self.cluster.try_whole().await
        })
        .await;
    }

    async fn restore_votes(&self) {
        let Some(leader) = self.cluster.try_leader().await else { return };
        for (id, proxy) in NODES.into_iter().zip(&self.proxies) {
            // One that lost its disk must heal with no help.
            if leader.member(id).is_none_or(|m| m.role == MemberRole::Learner && !m.rejoining) {
                let member = json!({"id": id, "address": proxy.address(), "role": "voter"});
                self.operate(leader.id.get(), "POST /raft/v1/members", member).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[tokio::test]
    async fn a_process_that_ends_by_itself_is_a_crash_and_a_killed_one_is_not() {
        let mut cluster = Cluster::new("sh", NODES.len(), "");
        for node in &mut cluster.nodes {
            let script = if node.id == 2 { "echo boom >&2; exit 3" } else { "exec sleep 100" };
            let mut command = Command::new("sh");
            command.args(["-c", script]);
            node.start_as(command);
        }
        let proxies = cluster.nodes.iter().map(|node| Proxy::new(node.address())).collect();
        let disks = Disks::new(&cluster);
        let mut world = World::new(cluster, disks, proxies);

        // Each kill first looks for crashes, which it could otherwise hide.
        let noticed = async {
            while world.findings.lock().is_empty() {
                world.kill(3).await;
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), noticed).await.expect("a crash is noticed");
        world.kill_all().await;
        world.note_crashes();
        assert_eq!(world.findings.lock().crashes, ["node 2 ended with exit status: 3:\nboom"]);
    }
}
