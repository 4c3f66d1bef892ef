//! A leader that is no use leaves by itself, since its heartbeats would keep it in office for ever.

use std::time::Duration;

use super::health::doubled;
use super::leader::Leader;
use super::progress::Progress;
use super::quorum::quorum_value;
use super::{Protocol, Role, Time};
use crate::ids::Seat;

/// The fewest election timeouts that an entry gets to be committed.
const LEAST_PATIENCE: u32 = 6;
/// After how many election timeouts a heartbeat that no quorum has answered is too late.
const LATE_ROUND: u32 = 4;
/// The most election timeouts by which a leader may apply a slow command later than a follower.
const LONGEST_GRACE: u32 = 10;

impl Protocol {
    pub(super) fn tick_resigning(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        if self.has_lost_quorum(leader) {
            rare!(QuorumLost);
            tracing::warn!("no majority answers");
            self.end_term();
        } else if self.is_stuck(leader) || self.is_heard_late(leader) {
            rare!(GaveWay);
            tracing::warn!(
                "a majority answers but gets entries or heartbeats too late; giving way"
            );
            self.note_gave_way();
            self.end_term();
        } else if let Some(successor) = self.faster_disk(leader) {
            rare!(SlowDiskHandOver);
            tracing::warn!("a write to storage has taken {:?}", self.disk.stall(self.now));
            self.hand_over_at_any_cost(successor);
        } else if let Some(successor) = self.faster_machine() {
            rare!(StalledMachineHandOver);
            tracing::warn!("the state machine has applied nothing for {:?}", self.machine_stall());
            self.hand_over_at_any_cost(successor);
        }
    }

    /// Entries that are still on a slow link would keep the followers loyal, unless they learn
    /// of a later term. The next leader's is no earlier than that, so this deposes nobody.
    fn end_term(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        // A term that cannot be synced would only silence this node.
        if self.is_disk_stalled() {
            return self.become_follower(self.term());
        }
        let term = self.term().next();
        for progress in leader.followers.values() {
            self.outbox.tell_term(&progress.peer, term);
        }
        self.become_follower(term);
    }

    /// Check-quorum (§6.2): a leader that cannot commit must let its clients and followers go.
    fn has_lost_quorum(&self, leader: &Leader) -> bool {
        let patience = 2 * self.election_timeout();
        let heard = |seat| {
            seat == self.seat()
                || leader.followers.get(&seat).is_some_and(|p| p.heard_within(patience, self.now))
        };
        self.now.since(leader.awake_since) >= patience
            && !quorum_value(self.log.membership(), heard)
    }

    /// Whether callers time out, and another leader might do better. Where none does, the patience
    /// doubles until it is long enough.
    fn is_stuck(&self, leader: &Leader) -> bool {
        let Some(&(oldest, appended_at)) = leader.uncommitted.front() else { return false };
        let patience = self.config.request_timeout.0.max(LEAST_PATIENCE * self.election_timeout());
        let waited = self.now.since(appended_at.max(leader.awake_since));
        let commits_nothing =
            waited.min(self.now.since(leader.committed_at)) >= doubled(patience, self.fruitless());
        // Slow disks are as slow under any leader, but a slow link may be this node's own.
        let has_arrived = |seat| {
            seat == self.seat()
                || leader.followers.get(&seat).is_some_and(|it| it.matched() >= oldest)
        };
        let trickles = waited >= doubled(patience, self.excuses(leader))
            && !quorum_value(self.log.membership(), has_arrived);
        let is_alone = quorum_value(self.log.membership(), |seat| seat == self.seat());
        (commits_nothing || trickles) && !is_alone
    }

    /// Reads wait for heartbeats, which may be slow or lost though entries get through.
    fn is_heard_late(&self, leader: &Leader) -> bool {
        let confirmed_at = Time(Duration::from_nanos(self.confirmed_round(leader).0));
        self.now.since(confirmed_at.max(leader.awake_since))
            >= doubled(LATE_ROUND * self.election_timeout(), self.excuses(leader))
    }

    /// How often to double the patience with slow links, in case every node's are as slow. A
    /// leader that handed over did better, so more patience would only lengthen the outage.
    fn excuses(&self, leader: &Leader) -> u32 {
        if leader.inherited { 0 } else { self.strikes() }
    }

    fn faster_disk(&self, leader: &Leader) -> Option<Seat> {
        let is_ahead = |it: &Progress| !it.is_stalled() && it.synced > self.log.synced();
        let may_leave = self.is_disk_stalled() && leader.transfer.is_none();
        may_leave.then(|| self.best_successor(leader, is_ahead))?
    }

    /// A command may be slow on every node, and slower on some. So this node gets as long again
    /// as the follower took.
    fn faster_machine(&mut self) -> Option<Seat> {
        let Role::Leader(leader) = &self.role else { return None };
        let (stall, timeout, applied) =
            (self.machine_stall(), self.election_timeout(), self.applied);
        let is_ahead =
            |it: &Progress| it.condition.is_some_and(|it| !it.stalled && it.applied > applied);
        let rival = self.best_successor(leader, is_ahead).filter(|_| leader.transfer.is_none());
        let Role::Leader(leader) = &mut self.role else { return None };
        let successor = rival?;
        let took = *leader.outdone_after.get_or_insert(stall);
        (stall >= took + took.clamp(self.health.stall, LONGEST_GRACE * timeout))
            .then_some(successor)
    }
}
