//! Faults that never heal. If they leave a healthy majority, it must serve.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::plan::Plan;
use crate::format::NEWEST_VERSION;
use crate::testing::rig::{Cluster, Crash};
use crate::{Consistency, Lane, Member, MemberRole, NodeId};

/// The promise, in election timeouts.
const BOUND: u32 = 20;
const FOR_EVER: Duration = Duration::from_secs(86_400);
/// What a follower may have taken before it knew it committed: a leader's queue and a few batches.
const TAIL_SIZE: u64 = 24_000;

/// What is broken, worked out apart from anything that the nodes believe.
#[derive(Debug, Default)]
struct Damage {
    sick: BTreeSet<NodeId>,
    cut: BTreeSet<(NodeId, NodeId)>,
    bad_lane: Option<NodeId>,
}

impl Damage {
    /// Whether both nodes are healthy, and every lane works both ways.
    fn linked(&self, a: NodeId, b: NodeId) -> bool {
        let whole = |from, to| !self.cut.contains(&(from, to)) && self.bad_lane != Some(from);
        !self.sick.contains(&a) && !self.sick.contains(&b) && (a == b || whole(a, b) && whole(b, a))
    }

    fn leaves_a_majority(&self, members: &[Member]) -> bool {
        let seats = || members.iter().filter(|it| it.role == MemberRole::Voter);
        // A node that lost its storage has a seat but no vote.
        let voters = || seats().filter(|it| !it.rejoining).map(|it| it.id);
        voters()
            .any(|hub| 2 * voters().filter(|id| self.linked(hub, *id)).count() > seats().count())
    }

    fn within_two_links(&self, leader: NodeId, members: &[Member]) -> Vec<NodeId> {
        let ids = || members.iter().map(|member| member.id);
        let near = |id: &NodeId| ids().any(|via| self.linked(leader, via) && self.linked(via, *id));
        ids().filter(near).collect()
    }
}

/// The cluster has converged. Returns with the faults mended, and some nodes down.
pub async fn run(cluster: &Cluster, plan: &Plan) {
    let Some(status) = cluster.leader().and_then(|id| cluster.status(id)) else { return };
    let (world, members) = (&cluster.world, status.members);
    let load = tokio::spawn(write_steadily(cluster.clone(), plan.clone()));
    let damage = strike(cluster, plan, &members).await;
    world.note(format!("for good: {damage:?}"));
    let deadline = Instant::now() + plan.longest_timeout() * BOUND;
    sleep(plan.longest_timeout() * world.pick(&[1, 2, 6, 12])).await;
    load.abort();
    check_bounds(cluster);

    // Beside the first release, nodes need only stay safe.
    let is_new = |it: &Member| cluster.disk(it.id).lock().release == NEWEST_VERSION;
    if members.iter().all(is_new) && damage.leaves_a_majority(&members) {
        rare!(MajorityLeft);
        demand_service(cluster, plan, &damage, &members, deadline).await;
    }

    cluster.heal();
    cluster.network.wires.lock().bad_lane = None;
    for id in damage.sick {
        cluster.stall_apply(id, false);
        if cluster.disk(id).lock().hung_until.take().is_some() {
            cluster.crash(id, Crash::PowerLoss);
        }
    }
}

async fn write_steadily(cluster: Cluster, plan: Plan) {
    let mut writes = JoinSet::new();
    loop {
        let (cluster, world) = (cluster.clone(), cluster.world.clone());
        let leader = cluster.leader().filter(|_| world.chance(0.7));
        let node = leader.unwrap_or_else(|| world.pick(&cluster.ids()));
        let size = world.draw(0..=plan.largest_command) as usize;
        writes.spawn(async move { cluster.write(node, size).await });
        sleep(Duration::from_millis(world.draw(1..=plan.timeout))).await;
    }
}

/// Faults come one after another under writes, so that the nodes' logs differ.
async fn strike(cluster: &Cluster, plan: &Plan, members: &[Member]) -> Damage {
    let (world, mut damage) = (&cluster.world, Damage::default());
    let ids: Vec<_> = members.iter().map(|member| member.id).collect();
    for _ in 0..world.draw(1..=3) {
        world.pause(world.pick(&[0, plan.timeout * 3])).await;
        let leader = cluster.leader().filter(|_| world.chance(0.5));
        let victim = leader.unwrap_or_else(|| world.pick(&ids));
        let pairs = ids.iter().flat_map(|a| ids.iter().map(move |b| (*a, *b)));
        let both_ways = |(a, b)| [(a, b), (b, a)];
        let (fault, hub) = (world.draw(0..=7), world.pick(&ids));
        match fault {
            0 => cluster.disk(victim).lock().hang(FOR_EVER),
            1 => cluster.stall_apply(victim, true),
            2 => cluster.crash(victim, world.pick(&[Crash::Kill, Crash::PowerLoss])),
            3 if damage.bad_lane.is_none() => {
                let lane = world.pick(&[Lane::Control, Lane::Replication, Lane::Bulk]);
                cluster.network.wires.lock().bad_lane =
                    Some((victim, lane, world.pick(&[0, 10_000])));
                damage.bad_lane = Some(victim);
            }
            3 | 4 => damage.cut.extend(
                pairs.filter(|(a, _)| *a == victim && world.chance(0.5)).flat_map(both_ways),
            ),
            5 => damage.cut.extend(pairs.filter(|_| world.chance(0.2))),
            6 => damage.cut.extend(pairs.filter(|_| world.chance(0.2)).flat_map(both_ways)),
            _ => damage.cut.extend(pairs.filter(|(a, b)| *a != hub && *b != hub)),
        }
        damage.sick.extend((fault <= 2).then_some(victim));
        damage.cut.retain(|(a, b)| a != b);
        cluster.network.wires.lock().cut.extend(&damage.cut);
    }
    damage
}

fn check_bounds(cluster: &Cluster) {
    for id in cluster.ids() {
        let Some(status) = cluster.status(id) else { continue };
        let (node, disk) = (cluster.node(id), cluster.disk(id));
        let (config, metrics) = (&node.shared.config, node.metrics());
        let unapplied = |(index, record): (&_, &bytes::Bytes)| {
            if *index > status.applied_index { record.len() as u64 } else { 0 }
        };
        let backlog: u64 = disk.lock().records.iter().map(unapplied).sum();
        let written = disk.lock().manifest.as_ref().map_or(0, |manifest| manifest.written);
        let spacing = config.snapshot_log_size.0.max(4 * written);
        let queue = config.max_queue_size.0;
        let cache = config.log_cache_size.0 + queue + config.replication_window.0;
        for (what, size, most) in [
            ("queue", metrics.queue_bytes, queue),
            ("log cache", metrics.log_cache_bytes, cache + TAIL_SIZE),
            ("unapplied log", backlog, spacing + queue + TAIL_SIZE),
        ] {
            if size > most {
                let detail = format!("node {id}'s {what} has {size} bytes, not {most} at most");
                cluster.world.check(Err(("logs and queues are bounded", detail)));
            }
        }
    }
}

async fn demand_service(
    cluster: &Cluster,
    plan: &Plan,
    damage: &Damage,
    members: &[Member],
    deadline: Instant,
) {
    let serves = async |id: NodeId| {
        let calls = async {
            cluster.write(id, 0).await?;
            cluster.read(id, Consistency::Linearizable, 0, 0).await
        };
        matches!(timeout(plan.longest_timeout() * 3, calls).await, Ok(Ok(_)))
    };
    // A change that an operator began earlier may have altered who makes a majority.
    let changed = |it: &Member| cluster.status(it.id).is_some_and(|it| it.members != members);
    let mut unserved = Vec::new();
    while Instant::now() < deadline {
        let leader = cluster.leader();
        let owed = leader.map(|id| damage.within_two_links(id, members)).unwrap_or_default();
        // A relay with a bad lane still offers itself, since its probes get through.
        let relay = |id| cluster.status(id).and_then(|status| status.relayed_by);
        let owed: Vec<_> = owed
            .into_iter()
            .filter(|id| relay(*id).is_none_or(|it| Some(it) != damage.bad_lane))
            .collect();
        let served = join_all(owed.iter().map(|id| serves(*id))).await;
        unserved = owed.iter().zip(served).filter(|(_, it)| !it).map(|(id, _)| *id).collect();
        if members.iter().any(changed) || (!owed.is_empty() && unserved.is_empty()) {
            return;
        }
        // A sick leader is found out only while it has work.
        if let Some(leader) = leader.filter(|_| owed.is_empty()) {
            serves(leader).await;
        }
        sleep(plan.longest_timeout() / 2).await;
    }
    let detail = format!("nodes {unserved:?} do not, with {damage:?}{}", cluster.describe());
    cluster.world.fail("a healthy majority serves", detail);
}
