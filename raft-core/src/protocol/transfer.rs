//! Handing leadership over (§3.10): on request, on leaving, or to a better node.

use super::leader::{Leader, Transfer};
use super::membership::unknown_member;
use super::message::{Condition, Rpc};
use super::progress::{CatchUp, Progress};
use super::{CallId, Output, Protocol, Role, Time};
use crate::ids::Seat;
use crate::{Error, ErrorKind, NodeId, Result, Term};

/// For how many election timeouts a preferred node must be healthy, and a leader waits between
/// transfers that nobody asked for. It keeps leadership from flapping.
const STEADY: u32 = 10;

pub struct TransferCall {
    call: CallId,
    to: Option<NodeId>,
    term: Term,
    deadline: Time,
}

impl Protocol {
    /// Hands over if possible, and seeks no leadership from now on.
    pub fn retire(&mut self) {
        self.retiring = true;
        if let Role::Leader(leader) = &self.role
            && leader.transfer.is_none()
            && let Some(successor) = self.best_successor(leader, |_| true)
        {
            self.begin_transfer(successor);
        }
    }

    pub fn is_handing_over(&self) -> bool {
        matches!(&self.role, Role::Leader(leader) if leader.transfer.is_some())
    }

    pub(super) fn request_transfer(&mut self, call: CallId, to: Option<NodeId>) {
        let me = self.seat().id;
        match self.choose_target(to) {
            Ok(Some(seat)) => {
                self.begin_transfer(seat);
                let deadline = self.now + 3 * self.election_timeout();
                self.transfer_calls.push(TransferCall { call, to, term: self.term(), deadline });
            }
            Ok(None) => self.outbox.emit(Output::Operated(call, Ok(me))),
            Err(error) => self.outbox.emit(Output::Operated(call, Err(error))),
        }
    }

    /// `None` if this node is the one wanted.
    fn choose_target(&self, to: Option<NodeId>) -> Result<Option<Seat>> {
        let fail = |kind, message: String| Err(Error::new(kind, message));
        let Role::Leader(leader) = &self.role else {
            return fail(ErrorKind::NoLeader, "this node no longer leads".into());
        };
        if let Some(transfer) = &leader.transfer {
            let target = transfer.to.id;
            return match to {
                Some(id) if id != target => {
                    fail(ErrorKind::Refused, format!("a transfer to node {target} is under way"))
                }
                _ => Ok(Some(transfer.to)),
            };
        }
        let membership = self.log.membership();
        let Some(id) = to else {
            return match self.best_successor(leader, |_| true) {
                None if membership.voters.len() == 1 => {
                    fail(ErrorKind::Refused, "there is no other voter".into())
                }
                None => fail(ErrorKind::Unreachable, "no other voter answers".into()),
                best => Ok(best),
            };
        };
        match membership.seat(id) {
            None => Err(unknown_member(id)),
            Some(seat) if !membership.voters.contains(&seat) => {
                fail(ErrorKind::Refused, format!("node {id} has no vote, so it cannot lead"))
            }
            Some(seat) if seat == self.seat() => Ok(None),
            Some(seat) if leader.followers.get(&seat).is_some_and(Progress::is_stalled) => {
                fail(ErrorKind::Refused, format!("node {id}'s disk or state machine has stalled"))
            }
            Some(seat) if leader.followers.get(&seat).is_some_and(|p| self.may_be_alive(p)) => {
                Ok(Some(seat))
            }
            Some(_) => fail(ErrorKind::Unreachable, format!("node {id} does not answer")),
        }
    }

    /// A new leader has heard from nobody yet, and gives them the benefit of the doubt.
    fn may_be_alive(&self, progress: &Progress) -> bool {
        let silence = self.now.since(progress.heard_at.unwrap_or(progress.since));
        !progress.gone && silence < self.election_timeout()
    }

    pub(super) fn best_successor(
        &self,
        leader: &Leader,
        fits: impl Fn(&Progress) -> bool,
    ) -> Option<Seat> {
        let voters = &self.log.membership().voters;
        let rank = |progress: &&Progress| {
            let keeps_up = progress.catch_up.kept_up_for(self.election_timeout(), self.now);
            (
                !progress.is_stalled(),
                !self.has_backlog(progress),
                !progress.condition.is_some_and(|it| it.benched),
                keeps_up.is_some(),
                self.priority(progress.peer.seat),
                progress.synced,
                progress.heard_at,
            )
        };
        let eligible = |progress: &&Progress| {
            voters.contains(&progress.peer.seat) && self.may_be_alive(progress) && fits(progress)
        };
        leader.followers.values().filter(eligible).max_by_key(rank).map(|best| best.peer.seat)
    }

    /// A leader answers no write before it has applied all that came before.
    fn has_backlog(&self, progress: &Progress) -> bool {
        progress.condition.is_some_and(|condition| condition.applied < self.commit)
            && progress.applying.kept_up_for(self.health.apply_lag, self.now).is_none()
    }

    fn priority(&self, seat: Seat) -> u32 {
        self.log.membership().profile(seat.id).map_or(0, |profile| profile.priority)
    }

    fn begin_transfer(&mut self, to: Seat) {
        let timeout = self.election_timeout();
        if let Role::Leader(leader) = &mut self.role
            && leader.transfer.is_none()
        {
            tracing::info!(to = %to.id, "handing leadership over");
            leader.transfer =
                Some(Transfer { to, deadline: self.now + timeout, told: false, is_final: false });
            leader.next_own_transfer = self.now + timeout * STEADY;
        }
    }

    /// An orderly transfer if that can be had in time, since it leaves no outcome unknown.
    pub(super) fn hand_over_at_any_cost(&mut self, to: Seat) {
        self.begin_transfer(to);
        if let Role::Leader(leader) = &mut self.role {
            leader.transfer.iter_mut().for_each(|transfer| transfer.is_final = true);
        }
    }

    /// The leader has committed a membership in which it has no vote (§4.2.2).
    pub(super) fn leave_office(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        rare!(LeaderRemovedItself);
        match self.best_successor(leader, |_| true) {
            Some(successor) => self.begin_transfer(successor),
            None => self.step_down_unseated(),
        }
    }

    fn is_unseated(&self) -> bool {
        let membership = self.log.membership();
        membership.index <= self.commit && !membership.votes(self.seat())
    }

    fn step_down_unseated(&mut self) {
        self.become_follower(self.term());
        if self.log.membership().seat(self.seat().id).is_none() {
            self.note_removed();
        }
    }

    pub(super) fn step_transfer(&mut self) {
        self.settle_transfer_calls();
        self.drop_gone_target();
        let Role::Leader(leader) = &self.role else { return };
        let Some(transfer) = leader.transfer.as_ref().filter(|transfer| !transfer.told) else {
            return;
        };
        // With everything committed first, no caller is left with an unknown outcome.
        let last = self.log.last().index;
        let is_ready = |target: &Progress| target.synced == last && !self.has_backlog(target);
        if self.commit == last && leader.followers.get(&transfer.to).is_some_and(is_ready) {
            rare!(LeadershipTransfer);
            self.tell_target();
            if self.is_unseated() {
                self.step_down_unseated();
            }
        }
    }

    fn tell_target(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        let Some(transfer) = &mut leader.transfer else { return };
        (transfer.told, leader.lease_given_up) = (true, true);
        if let Some(target) = leader.followers.get(&transfer.to) {
            self.outbox.rpc(&target.peer, self.state.term, Rpc::TimeoutNow);
        }
    }

    /// Writes wait during a transfer, so one that cannot succeed ends now.
    fn drop_gone_target(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        let is_gone = |to: &mut Transfer| leader.followers.get(&to.to).is_some_and(|p| p.gone);
        if leader.transfer.take_if(is_gone).is_some() {
            self.transfer_calls.iter_mut().for_each(|call| call.deadline = self.now);
            if self.retiring {
                self.retire();
            }
        }
    }

    pub(super) fn tick_transfer(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        match &mut leader.transfer {
            None => self.consider_transfer(),
            // The message may have been lost.
            Some(transfer) if self.now < transfer.deadline => transfer.told = false,
            Some(Transfer { is_final: true, .. }) => {
                rare!(LeftUncommitted);
                self.tell_target();
                self.become_follower(self.term());
            }
            Some(transfer) => {
                rare!(TransferGivenUp);
                tracing::warn!(to = %transfer.to.id, "the transfer timed out");
                leader.transfer = None;
                self.transfer_calls.iter_mut().for_each(|call| call.deadline = self.now);
                if self.is_unseated() {
                    self.step_down_unseated();
                }
            }
        }
    }

    fn consider_transfer(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        if self.now < leader.next_own_transfer {
            return;
        }
        let timeout = self.election_timeout();
        let better = |progress: &Progress| {
            let steady =
                |pace: &CatchUp, lag| pace.kept_up_for(lag, self.now) >= Some(timeout * STEADY);
            let is_fit = |it: Condition| {
                !it.stalled && !it.benched && steady(&progress.applying, self.health.apply_lag)
            };
            self.priority(progress.peer.seat) > self.priority(self.seat())
                && steady(&progress.catch_up, timeout)
                && progress.condition.is_none_or(is_fit)
        };
        let Some(successor) = self.best_successor(leader, better) else { return };
        rare!(PreferredLeader);
        self.begin_transfer(successor);
    }

    fn settle_transfer_calls(&mut self) {
        let Some(leader) = self.leader_id().filter(|_| !self.transfer_calls.is_empty()) else {
            return;
        };
        let (me, term) = (self.seat().id, self.term());
        for ended in self.transfer_calls.extract_if(.., |call| call.term < term) {
            let result = if ended.to.map_or(leader != me, |to| to == leader) {
                Ok(leader)
            } else {
                let message = format!("node {leader} won the election instead");
                Err(Error::new(ErrorKind::LeaderChanged, message))
            };
            self.outbox.emit(Output::Operated(ended.call, result));
        }
    }

    pub(super) fn tick_transfer_calls(&mut self) {
        for late in self.transfer_calls.extract_if(.., |call| self.now >= call.deadline) {
            let error = Error::new(ErrorKind::Timeout, "the new leader did not take over in time");
            self.outbox.emit(Output::Operated(late.call, Err(error.with_outcome_unknown())));
        }
    }
}
