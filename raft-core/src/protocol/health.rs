//! Whether this node makes progress, and what it holds back from while it does not.

use std::time::Duration;

use super::message::Condition;
use super::progress::CatchUp;
use super::quorum::quorum_value;
use super::{Protocol, Role, Time};
use crate::Index;

/// After how many election timeouts without progress a disk or a state machine has stalled.
const STALL: u32 = 3;
/// Within how many election timeouts a node that keeps up applies what was committed.
const APPLY_LAG: u32 = 2;
/// For how many election timeouts a stalled node leaves an election to the others.
const STALLED_DELAY: u32 = 12;
/// The same for a node that gave way. It doubles until something is committed.
const BENCHED_DELAY: u32 = 4;
/// For how many election timeouts a node that gave way is benched. It doubles each time.
const BENCH: u32 = 20;
const MAX_DOUBLINGS: u32 = 8;

#[derive(Default)]
pub struct Health {
    /// [`STALL`] and [`APPLY_LAG`] as spans, since each turn needs them.
    pub stall: Duration,
    pub apply_lag: Duration,
    /// Since when committed entries have waited, and none was applied.
    waiting_since: Option<Time>,
    /// How applying keeps up with the leader's commit index, while there is a leader.
    pace: Option<CatchUp>,
    /// How often this node gave way lately, and when it last did.
    strikes: (u32, Time),
    /// How often it gave way with this commit index.
    fruitless: (u32, Index),
}

impl Health {
    pub fn new(timeout: Duration) -> Self {
        Self { stall: STALL * timeout, apply_lag: APPLY_LAG * timeout, ..Self::default() }
    }

    pub fn note_applied(&mut self) {
        self.waiting_since = None;
    }
}

pub fn doubled(span: Duration, times: u32) -> Duration {
    span * (1 << times.min(MAX_DOUBLINGS))
}

impl Protocol {
    pub(super) fn step_health(&mut self) {
        let (now, lag) = (self.now, self.health.apply_lag);
        let goal = match &self.role {
            Role::Leader(_) => Some(self.commit),
            Role::Follower(Some(following)) => following.leader_commit(),
            _ => None,
        };
        let health = &mut self.health;
        health.waiting_since =
            (self.applied < self.commit).then(|| health.waiting_since.unwrap_or(now));
        match goal {
            Some(goal) => {
                let pace = health.pace.get_or_insert_with(|| CatchUp::new(goal, now));
                pace.update(self.applied, goal, lag, now);
            }
            None => health.pace = None,
        }
    }

    /// How long the state machine has had work and finished none.
    pub(super) fn machine_stall(&self) -> Duration {
        self.health.waiting_since.map_or(Duration::ZERO, |since| self.now.since(since))
    }

    pub(super) fn is_machine_stalled(&self) -> bool {
        self.machine_stall() >= self.health.stall
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.disk.stall(self.now) >= self.health.stall
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.is_disk_stalled() || self.is_machine_stalled()
    }

    /// Whether the cluster can count on this node while another restarts.
    pub(super) fn is_ready(&self) -> bool {
        let lag = self.health.apply_lag;
        let keeps_up = self.health.pace.as_ref().and_then(|it| it.kept_up_for(lag, self.now));
        let (me, membership) = (self.seat(), self.log.membership());
        // A new leader's commit index is out of date until an entry of its own is committed.
        keeps_up.is_some()
            && self.log.term_at(self.applied) == Some(self.term())
            && membership.contains(me)
            && !membership.is_rejoining(me.id)
            && !self.is_stalled()
            && !self.retiring
    }

    pub(super) fn condition(&self) -> Condition {
        Condition { applied: self.applied, stalled: self.is_stalled(), benched: self.is_benched() }
    }

    /// No snapshot can purge what is not applied, so without a limit the log would fill the disk.
    /// Only committed entries count: the rest may need more entries to be committed at all.
    pub(super) fn has_excess_backlog(&self) -> bool {
        let backlog = self.log.size_after(self.applied) - self.log.size_after(self.commit);
        backlog > self.snapshot_spacing().saturating_add(self.config.max_queue_size.0)
    }

    /// A vote from a node that then stores nothing would elect a leader that cannot commit.
    pub(super) fn can_vote(&self) -> bool {
        !(self.is_disk_stalled() || self.is_machine_stalled() && self.has_excess_backlog())
    }

    /// Whether this node leaves the election to others. If none wins, it is better than nobody,
    /// unless it could not store its own vote: it would only fall silent.
    pub(super) fn stays_back(&self) -> bool {
        let timeout = self.election_timeout();
        let delay = if quorum_value(self.log.membership(), |seat| seat == self.seat()) {
            Duration::ZERO
        } else if self.is_stalled() {
            STALLED_DELAY * timeout
        } else if self.is_benched() {
            doubled(BENCHED_DELAY * timeout, self.fruitless().saturating_sub(1))
        } else {
            Duration::ZERO
        };
        self.is_disk_stalled() || self.now < self.timers.leader_seen_at + delay
    }

    fn bench(&self) -> Duration {
        let (count, _) = self.health.strikes;
        count
            .checked_sub(1)
            .map_or(Duration::ZERO, |it| doubled(BENCH * self.election_timeout(), it))
    }

    fn is_benched(&self) -> bool {
        self.now < self.health.strikes.1 + self.bench()
    }

    /// They are forgotten well after the bench, which the node needs to lead and fail again.
    pub(super) fn strikes(&self) -> u32 {
        let (count, at) = self.health.strikes;
        if self.now < at + 4 * self.bench() { count } else { 0 }
    }

    pub(super) fn fruitless(&self) -> u32 {
        let (count, commit) = self.health.fruitless;
        if commit == self.commit { count } else { 0 }
    }

    pub(super) fn note_gave_way(&mut self) {
        self.health.strikes = (self.strikes().saturating_add(1), self.now);
        self.health.fruitless = (self.fruitless().saturating_add(1), self.commit);
    }
}
