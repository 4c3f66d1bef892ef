//! Breaking things, and mending them after a while.

use std::time::Duration;

use futures::future::{join, join_all};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::plan::{Fault, Plan};
use crate::NodeId;
use crate::testing::rig::{Cluster, Crash, Weather};

/// Returns after `end`, with everything mended and every node started.
pub async fn run(cluster: &Cluster, plan: &Plan, end: Instant) {
    let (world, mut under_way) = (&cluster.world, JoinSet::new());
    while Instant::now() < end {
        sleep(Duration::from_millis(world.draw(1..=plan.fault_pause))).await;
        if !plan.faults.is_empty() && Instant::now() < end {
            let leader = cluster.leader().filter(|_| world.chance(0.5));
            let victim = leader.unwrap_or_else(|| world.pick(&cluster.ids()));
            let span = Duration::from_millis(world.draw(0..=plan.timeout * world.pick(&[1, 3, 8])));
            let strike = Strike { cluster: cluster.clone(), plan: plan.clone(), victim, span, end };
            under_way.spawn(strike.run(world.pick(&plan.faults)));
        }
    }
    under_way.join_all().await;

    world.note("the faults are over");
    cluster.heal();
    cluster.network.wires.lock().weather = Weather::calm(plan.weather.delay.clone());
    for id in cluster.ids() {
        cluster.disk(id).lock().fails_next_write = false;
        cluster.lose_power_after(id, u64::MAX);
        cluster.start(id).await;
    }
}

struct Strike {
    cluster: Cluster,
    plan: Plan,
    victim: NodeId,
    span: Duration,
    end: Instant,
}

impl Strike {
    async fn run(self, fault: Fault) {
        let Self { cluster, victim, span, .. } = &self;
        let (world, victim, ids) = (&cluster.world, *victim, cluster.ids());
        world.note(format!("{fault:?} at {victim} for {span:?}"));
        let other = world.pick(&ids);
        match fault {
            Fault::Isolate => self.partition(&[victim]).await,
            Fault::Split => {
                self.partition(&ids.into_iter().filter(|_| world.chance(0.5)).collect::<Vec<_>>())
                    .await;
            }
            Fault::CutOneLink => self.cut(vec![(victim, other), (other, victim)]).await,
            Fault::CutOneWay => {
                let outward = world.chance(0.5);
                let peers = ids.into_iter().filter(|_| world.chance(0.7));
                self.cut(
                    peers.map(|id| if outward { (victim, id) } else { (id, victim) }).collect(),
                )
                .await;
            }
            Fault::FalseGone => {
                let fooled = ids.into_iter().filter(|_| world.chance(0.6));
                fooled.for_each(|id| cluster.network.report_gone(id, victim));
            }
            Fault::Freeze => {
                cluster.set_frozen(victim, true);
                self.wait().await;
                cluster.set_frozen(victim, false);
            }
            Fault::SlowApply => {
                cluster.slow_apply(victim, world.pick(&[5, 50, 500]));
                self.wait().await;
                cluster.slow_apply(victim, 0);
            }
            Fault::DiskHang => cluster.disk(victim).lock().hang(*span),
            Fault::Move if self.plan.may_move => self.relocate().await,
            Fault::Move => {}
            Fault::Coups => self.coups().await,
            Fault::Unmount => self.unmount().await,
            Fault::Amnesia => {
                let others = ids.into_iter().filter(|id| *id != victim);
                let restarts = join_all(others.map(|id| {
                    cluster.crash(id, Crash::Kill);
                    self.start(id)
                }));
                join(self.partition(&[victim]), restarts).await;
            }
            Fault::Kill => self.crash(vec![victim], Crash::Kill).await,
            Fault::PowerLoss => self.crash(vec![victim], Crash::PowerLoss).await,
            Fault::PowerLossEverywhere => self.crash(ids, Crash::PowerLoss).await,
            Fault::PowerLossAtDiskStep => {
                cluster.lose_power_after(victim, world.draw(0..=20));
                self.bring_back(vec![victim]).await;
            }
            Fault::Shutdown => {
                let _ = cluster.call(victim, async |raft| raft.shutdown().await).await;
                self.bring_back(vec![victim]).await;
            }
            Fault::DiskError => {
                cluster.disk(victim).lock().fails_next_write = true;
                self.bring_back(vec![victim]).await;
            }
            Fault::Wipe => self.wipe().await,
        }
    }

    async fn crash(&self, victims: Vec<NodeId>, how: Crash) {
        victims.iter().for_each(|id| self.cluster.crash(*id, how));
        self.bring_back(victims).await;
    }

    async fn wipe(&self) {
        let (cluster, world, victim) = (&self.cluster, &self.cluster.world, self.victim);
        // Now and then a majority is lost, to see that the rest wait and lose nothing.
        if world.chance(0.03) || world.invariants.lock().can_recover(Some(victim)) {
            cluster.wipe(victim);
        } else {
            cluster.crash(victim, Crash::Kill);
        }
        self.bring_back(vec![victim]).await;
    }

    async fn bring_back(&self, mut victims: Vec<NodeId>) {
        let (cluster, world) = (&self.cluster, &self.cluster.world);
        if world.chance(0.7) {
            self.wait().await;
        }
        // Also those that an earlier trap or disk error took down.
        victims.extend(cluster.ids().into_iter().filter(|_| world.chance(0.3)));
        for id in victims {
            self.start(id).await;
        }
    }

    async fn start(&self, id: NodeId) {
        let world = &self.cluster.world;
        let drawn = (self.plan.draw_config(world), self.plan.draw_release(world));
        self.cluster.change_setup(id, |setup| (setup.config, setup.release) = drawn);
        self.cluster.start(id).await;
    }

    async fn relocate(&self) {
        let (cluster, world) = (&self.cluster, &self.cluster.world);
        let share = world.pick(&[0.0, 0.5, 1.0]);
        let mut movers = cluster.ids();
        movers.retain(|id| *id == self.victim || world.chance(share));
        let mut addresses: Vec<_> = movers.iter().map(|id| cluster.address_of(*id)).collect();
        addresses.rotate_left(1);
        for address in addresses.iter_mut().filter(|_| world.chance(0.4)) {
            *address = format!("spot{}", world.draw(0..=u64::MAX));
        }
        cluster.relocate(&movers.iter().copied().zip(addresses).collect::<Vec<_>>());
        self.bring_back(movers).await;
    }

    async fn unmount(&self) {
        let (cluster, victim) = (&self.cluster, self.victim);
        let own = cluster.disk(victim);
        cluster.wipe(victim);
        self.start(victim).await;
        self.wait().await;
        cluster.crash(victim, Crash::Kill);
        cluster.world.note(format!("give {victim} its disk back"));
        cluster.replace_disk(victim, own);
        self.start(victim).await;
    }

    async fn coups(&self) {
        let (cluster, world) = (&self.cluster, &self.cluster.world);
        let end = self.end.min(Instant::now() + self.plan.longest_timeout() * 8);
        let (mut deposed, mut isolated) = (None, Vec::new());
        while Instant::now() < end {
            if let Some(leader) = cluster.leader().filter(|leader| Some(*leader) != deposed) {
                world.pause(self.plan.weather.delay.end() * world.draw(0..=6)).await;
                self.mend(&isolated);
                isolated = self.links_around(&[leader]);
                world.note(format!("isolate {leader}"));
                cluster.network.wires.lock().cut.extend(&isolated);
                deposed = Some(leader);
            }
            sleep(Duration::from_millis(5)).await;
        }
        self.mend(&isolated);
    }

    fn links_around(&self, side: &[NodeId]) -> Vec<(NodeId, NodeId)> {
        let others = self.cluster.ids().into_iter().filter(|id| !side.contains(id));
        others.flat_map(|b| side.iter().flat_map(move |a| [(*a, b), (b, *a)])).collect()
    }

    async fn partition(&self, side: &[NodeId]) {
        self.cut(self.links_around(side)).await;
    }

    async fn cut(&self, links: Vec<(NodeId, NodeId)>) {
        self.cluster.world.note(format!("cut {links:?}"));
        self.cluster.network.wires.lock().cut.extend(&links);
        self.wait().await;
        self.mend(&links);
    }

    fn mend(&self, links: &[(NodeId, NodeId)]) {
        self.cluster.world.note(format!("mend {links:?}"));
        self.cluster.network.wires.lock().cut.retain(|link| !links.contains(link));
    }

    async fn wait(&self) {
        tokio::time::sleep_until(self.end.min(Instant::now() + self.span)).await;
    }
}
