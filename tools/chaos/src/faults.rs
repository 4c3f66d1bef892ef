//! The faults, dealt from a shuffled deck so that a short run has every kind.

use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;
use serde_json::json;

use crate::outage::Outage;
use crate::proxy::Damage;
use crate::world::{ELDER, NODES, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    KillLeader,
    KillSome,
    KillAll,
    Terminate,
    Wipe,
    FreezeLeader,
    FreezeSome,
    CutLeader,
    BlackHoleLeader,
    BreakSomeLinks,
    FalseDeath,
    Remove,
    ChangeVoters,
    Transfer,
    HangLeaderDisk,
    HangTwoDisks,
    LoseOneLink,
    StrandLeader,
    LeaveOnlyHub,
    RandomOutage,
}

use Fault::*;

const LINK_FAULTS: [Fault; 4] = [CutLeader, BlackHoleLeader, BreakSomeLinks, FalseDeath];
const NODE_FAULTS: [Fault; 9] = [
    KillLeader,
    KillSome,
    Terminate,
    Wipe,
    FreezeLeader,
    FreezeSome,
    Remove,
    ChangeVoters,
    Transfer,
];
/// These last until the cluster serves in spite of them.
const OUTAGES: [Fault; 6] =
    [HangLeaderDisk, HangTwoDisks, LoseOneLink, StrandLeader, LeaveOnlyHub, RandomOutage];

pub struct Deck {
    random: Rng,
    kinds: Vec<Fault>,
    shuffles: u64,
    cards: Vec<Fault>,
}

impl Deck {
    /// A deck of the `chosen` kinds, or of all if there are none.
    pub fn new(random: Rng, chosen: &[Fault]) -> Self {
        let all = [&LINK_FAULTS[..], &NODE_FAULTS, &OUTAGES].concat();
        let kinds = if chosen.is_empty() { all } else { chosen.to_vec() };
        // It ends the elder's life too, so it comes first and only once.
        Self { random, kinds, shuffles: 0, cards: vec![KillAll] }
    }

    pub fn has_dealt_every_kind(&self) -> bool {
        self.shuffles > u64::from(!self.cards.is_empty())
    }

    /// Brings on one or two faults, and lets them last a while. Returns those that took effect.
    pub async fn play_round(&mut self, world: &mut World) -> Vec<Fault> {
        self.pause(300, 800).await;
        if self.cards.is_empty() {
            self.cards = self.kinds.clone();
            self.random.shuffle(&mut self.cards);
            self.shuffles += 1;
        }
        let mut faults: Vec<_> = self.cards.pop().into_iter().collect();
        // An outage comes alone, since what the cluster owes is worked out from it.
        if !OUTAGES.contains(&faults[0]) && self.random.u8(..3) == 0 {
            faults.insert(0, LINK_FAULTS[self.random.usize(..LINK_FAULTS.len())]);
        }
        let leader = world.cluster.leader().await;
        let mut played = Vec::new();
        for fault in faults {
            if self.play(fault, leader, world).await {
                played.push(fault);
            }
        }
        self.pause(500, 2500).await;
        played
    }

    async fn play(&mut self, fault: Fault, leader: u64, world: &mut World) -> bool {
        let mut nodes = NODES;
        self.random.shuffle(&mut nodes);
        let mortals: Vec<_> = nodes.into_iter().filter(|id| *id != ELDER).collect();
        let mortal_leader = if leader == ELDER { mortals[0] } else { leader };
        let victim = if self.random.bool() { mortal_leader } else { mortals[0] };
        let some = self.random.usize(1..=3);
        let damage = if self.random.bool() { Damage::Cut } else { Damage::BlackHole };
        let mut leader_first = nodes;
        leader_first.sort_by_key(|id| *id != leader);
        let [a, b, c, d, e] = leader_first;
        match fault {
            KillLeader => {
                let leads = transfer(world, leader, mortal_leader).await;
                world.kill(mortal_leader).await;
                return leads;
            }
            KillSome => {
                for id in &mortals[..some] {
                    world.kill(*id).await;
                }
            }
            KillAll => world.kill_all().await,
            Terminate => {
                let status = world.cluster[victim].terminate().await;
                assert!(status.success(), "on SIGTERM, node {victim} ended with {status}");
                world.proxy(victim).close().await;
            }
            Wipe => {
                world.kill(victim).await;
                world.cluster[victim].wipe();
                self.pause(0, 500).await;
                world.start(victim).await;
            }
            FreezeLeader => world.freeze(leader),
            FreezeSome => nodes[..some].iter().for_each(|id| world.freeze(*id)),
            CutLeader => world.split(&[leader, victim], Damage::Cut),
            BlackHoleLeader => world.split(&[leader, victim], Damage::BlackHole),
            BreakSomeLinks => self.break_some_links(world),
            // Peers find the leader's port closed, while it lives and can still reach them.
            FalseDeath => world.proxy(leader).close().await,
            Remove => {
                let line = format!("DELETE /raft/v1/members/{victim}");
                return world.operate(nodes[0], &line, json!({})).await;
            }
            ChangeVoters => {
                return world.operate(nodes[4], "PUT /raft/v1/voters", json!(nodes[..=some])).await;
            }
            // Leading gives the elder the most to leak.
            Transfer => {
                return transfer(world, leader, if leader == ELDER { victim } else { ELDER }).await;
            }
            HangLeaderDisk => world.endure(&Outage::of_disks(&[a]), damage).await,
            HangTwoDisks => world.endure(&Outage::of_disks(&nodes[..2]), damage).await,
            LoseOneLink => world.endure(&Outage::of_links(&[(a, b)]), damage).await,
            // The leader still hears a majority, but one of it stores nothing.
            StrandLeader => {
                let links = Outage::of_links_but(&[(a, b), (a, c), (c, d), (c, e), (d, e)]);
                world.endure(&links.with_hung(&[b]), damage).await;
            }
            // The only node that can gather votes has first fallen behind its voters.
            LeaveOnlyHub => {
                world.split(&[b], Damage::Cut);
                self.pause(500, 1500).await;
                world.endure(&Outage::of_links_but(&[(b, c), (b, d), (b, e)]), damage).await;
            }
            RandomOutage => {
                world.endure(&Outage::draw(leader_first, &mut self.random), damage).await
            }
        }
        true
    }

    /// Each direction is drawn alone, which gives one-way and partial partitions.
    fn break_some_links(&mut self, world: &mut World) {
        for (from, to) in NODES.into_iter().flat_map(|from| NODES.map(|to| (from, to))) {
            match self.random.u8(..5) {
                0 => world.proxy(to).damage_link(from, Damage::Cut),
                1 => world.proxy(to).damage_link(from, Damage::BlackHole),
                _ => {}
            }
        }
    }

    async fn pause(&mut self, least_millis: u64, most_millis: u64) {
        tokio::time::sleep(Duration::from_millis(self.random.u64(least_millis..most_millis))).await;
    }
}

async fn transfer(world: &World, from: u64, to: u64) -> bool {
    from == to || world.operate(from, "POST /raft/v1/transfer", json!({"to": to})).await
}
