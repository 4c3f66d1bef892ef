//! Operators' changes of membership.
//!
//! An operation names a goal. Each time the membership is at rest, the next step toward the goal
//! is planned afresh, so another leader can carry on where this one stopped.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::leader::{Leader, Pending};
use super::membership::unknown_member;
use super::message::{Admission, Operation, Round};
use super::progress::Flow;
use super::quorum::majority_value;
use super::{CallId, Output, Protocol, Role, Time};
use crate::format::{Membership, Profile, Versions};
use crate::ids::Seat;
use crate::{Error, ErrorKind, MemberChange, MemberRole, NodeId, Result};

const MAX_PENDING: usize = 64;

enum Step {
    Done,
    Wait,
    Append(Membership),
}

impl Protocol {
    /// Takes an operation, which ends in [`Output::Operated`].
    pub fn handle_operation(&mut self, call: CallId, operation: Operation) {
        let too_many =
            || Error::new(ErrorKind::Overloaded, format!("{MAX_PENDING} changes are waiting"));
        let error = match (&mut self.role, operation) {
            (_, Operation::Transfer(to)) if self.transfer_calls.len() < MAX_PENDING => {
                return self.request_transfer(call, to);
            }
            (_, Operation::Transfer(_)) => too_many(),
            (Role::Leader(leader), operation) if leader.operations.len() < MAX_PENDING => {
                return leader.operations.push_back(Pending {
                    call,
                    operation,
                    deadline: self.now + self.config.request_timeout.0,
                    began: None,
                    token: self.rng.u64(..),
                    invited: None,
                    touched: false,
                });
            }
            (Role::Leader(_), _) => too_many(),
            _ => Error::new(ErrorKind::NoLeader, "this node no longer leads"),
        };
        self.outbox.emit(Output::Operated(call, Err(error)));
    }

    pub(super) fn handle_invited(&mut self, token: u64, answer: Result<(Seat, Profile)>) {
        let Role::Leader(leader) = &mut self.role else { return };
        if let Some(pending) = leader.operations.front_mut().filter(|it| it.token == token) {
            pending.invited.get_or_insert(answer);
        }
    }

    pub(super) fn abandon_operations(&mut self, operations: VecDeque<Pending>) {
        for Pending { call, touched, .. } in operations {
            let error =
                Error::new(ErrorKind::LeaderChanged, "the leader changed during the change");
            self.outbox.emit(Output::Operated(call, Err(error.unknown_if(touched))));
        }
    }

    pub(super) fn tick_operations(&mut self) {
        while let Role::Leader(leader) = &mut self.role
            && let Some(late) = leader.operations.pop_front_if(|first| self.now >= first.deadline)
        {
            let message = "the change is not complete: a node is still catching up, or the \
                           cluster cannot commit";
            let error = Error::new(ErrorKind::Timeout, message).unknown_if(late.touched);
            self.outbox.emit(Output::Operated(late.call, Err(error)));
        }
        self.invite();
    }

    fn invite(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        let Some(pending) = leader.operations.front() else { return };
        if let Operation::SetMember(MemberChange { id, address: Some(address), .. }) =
            &pending.operation
            && pending.began.is_some()
            && pending.invited.is_none()
        {
            let (token, format) = (pending.token, self.state.format.clone());
            self.outbox.ask(&address.as_str().into(), Admission::Invite { token, id: *id, format });
        }
    }

    /// Ends the operations that are done or refused, and returns the next step of the first other.
    pub(super) fn step_operations(&mut self) -> Option<Membership> {
        loop {
            let Role::Leader(leader) = &mut self.role else { return None };
            let pending = leader.operations.front_mut()?;
            if pending.began.is_none() {
                pending.began = Some((self.now, leader.round));
                self.begin_round(|_| true);
                self.invite();
            }
            match self.plan_first()? {
                Ok(Step::Wait) => return None,
                Ok(Step::Done) => drop(self.end_first(Ok(()))),
                Ok(Step::Append(next)) => {
                    let Role::Leader(leader) = &mut self.role else { return None };
                    leader.operations.front_mut()?.touched = true;
                    return Some(next);
                }
                Err(error) => {
                    rare!(ChangeRefused);
                    let fell_behind = error.kind() == ErrorKind::Unreachable;
                    let operation = self.end_first(Err(error))?;
                    if fell_behind && let Some(next) = self.withdraw_promotion(&operation) {
                        return Some(next);
                    }
                }
            }
        }
    }

    /// A leader that is about to leave starts no more steps.
    pub(super) fn finish_reached_operations(&mut self) {
        while let Some(Ok(Step::Done)) = self.plan_first() {
            self.end_first(Ok(()));
        }
    }

    fn end_first(&mut self, result: Result<()>) -> Option<Operation> {
        let Role::Leader(leader) = &mut self.role else { return None };
        let Pending { call, operation, touched, .. } = leader.operations.pop_front()?;
        // A refused node may have been enrolled as a learner, so "no effect" would be untrue.
        let result = result.map_err(|error| error.unknown_if(touched));
        self.outbox.emit(Output::Operated(call, result.map(|()| self.state.seat.id)));
        Some(operation)
    }

    /// After a refused add, the voters must stay as they are even if the node catches up later.
    fn withdraw_promotion(&self, refused: &Operation) -> Option<Membership> {
        let Operation::SetMember(change) = refused else { return None };
        let mut next = Membership::clone(self.log.membership());
        let wanted = std::mem::take(&mut next.members.get_mut(&change.id)?.profile.wants_vote);
        wanted.then_some(next)
    }

    fn plan_first(&self) -> Option<Result<Step>> {
        let Role::Leader(leader) = &self.role else { return None };
        let pending = leader.operations.front()?;
        let (began, round) = pending.began?;
        let membership = self.log.membership();
        let planner = Planner { protocol: self, leader, membership, began, round };
        Some(match &pending.operation {
            Operation::SetMember(change) => planner.set_member(change, pending.invited.as_ref()),
            Operation::Remove(id) => planner.remove(*id),
            Operation::SetVoters(ids) => planner.set_voters(ids),
            Operation::MoveUp(version) => planner.move_up(*version),
            Operation::Transfer(_) => Ok(Step::Done),
        })
    }
}

struct Planner<'a> {
    protocol: &'a Protocol,
    leader: &'a Leader,
    membership: &'a Membership,
    began: Time,
    round: Round,
}

impl Planner<'_> {
    fn set_member(
        &self,
        change: &MemberChange,
        invited: Option<&Result<(Seat, Profile)>>,
    ) -> Result<Step> {
        let id = change.id;
        let recorded = self.membership.seat(id).zip(self.membership.profile(id));
        let (seat, mut profile) = match (&change.address, invited, recorded) {
            (None, _, Some((seat, profile))) => (seat, profile.clone()),
            (None, _, None) => return Err(unknown_member(id).context("give an address to add it")),
            (Some(_), Some(Err(error)), _) => return Err(error.clone()),
            (Some(address), Some(Ok((seat, own))), _) => {
                let profile = recorded.map_or(own, |(_, recorded)| recorded).clone();
                let (address, wire_versions) = (address.as_str().into(), own.wire_versions);
                (*seat, Profile { address, wire_versions, ..profile })
            }
            (Some(address), None, _) => {
                return self.wait_or(ErrorKind::Unreachable, || {
                    format!("no node answers at {address:?}; start node {id} there first")
                });
            }
        };
        profile.priority = change.priority.unwrap_or(profile.priority);
        profile.metadata = change.metadata.clone().unwrap_or(profile.metadata);
        profile.wants_vote &= change.role.is_none();
        if recorded != Some((seat, &profile)) {
            self.protocol.check_enrolment(seat, &profile)?;
            let mut next = self.membership.clone();
            next.enroll(seat, profile);
            return Ok(Step::Append(next));
        }

        let mut voters = self.membership.voter_ids();
        let awaits_vote = profile.wants_vote || self.membership.is_rejoining(id);
        match change.role {
            Some(MemberRole::Learner) => drop(voters.remove(&id)),
            // The leader promotes it by itself once it has caught up.
            _ if awaits_vote && (change.address.is_some() || change.role.is_some()) => {
                return self.has_caught_up(seat).map(|_| Step::Wait);
            }
            Some(MemberRole::Voter) => drop(voters.insert(id)),
            None => {}
        }
        self.move_to(&voters, None)
    }

    fn remove(&self, id: NodeId) -> Result<Step> {
        let mut voters = self.membership.voter_ids();
        if voters.remove(&id) {
            self.move_to(&voters, Some(id))
        } else if self.membership.seat(id).is_some() {
            let mut next = self.membership.clone();
            next.expel(id);
            Ok(Step::Append(next))
        } else if self.membership.removed.contains(&id) {
            Ok(Step::Done)
        } else {
            Err(unknown_member(id))
        }
    }

    fn set_voters(&self, ids: &BTreeSet<NodeId>) -> Result<Step> {
        let step = self.move_to(ids, None)?;
        let mut next = match step {
            Step::Wait => return Ok(step),
            Step::Done => self.membership.clone(),
            Step::Append(next) => next,
        };
        next.members.values_mut().for_each(|member| member.profile.wants_vote = false);
        Ok(if next == *self.membership { Step::Done } else { Step::Append(next) })
    }

    /// Learners and replaced voters count too. A silent one may be going back to an older release,
    /// so it gets time to say so. Then it counts with what it last showed, or one dead node would
    /// keep a healthy majority from using anything new.
    fn move_up(&self, stored: u8) -> Result<Step> {
        if self.membership.versions.stored >= stored {
            return Ok(Step::Done);
        }
        self.protocol.check_members_know(stored)?;
        let has_waited = self.protocol.now.since(self.began) >= self.patience();
        let ready = |seat: &Seat| {
            let enrolled = self.membership.profile(seat.id).map(|it| it.wire_versions);
            let enrolled = enrolled.filter(|_| self.membership.contains(*seat));
            let shown = self.protocol.versions_of(*seat).or(enrolled);
            shown.is_some_and(|[_, newest]| newest >= stored) && (has_waited || self.answers(*seat))
        };
        if let Some(Seat { id, .. }) = self.leader.followers.keys().find(|seat| !ready(seat)) {
            return self.wait_or(ErrorKind::Refused, || {
                format!(
                    "this needs stored version {stored}, which every member must show first, but \
                     node {id} does not answer; bring it back or remove it"
                )
            });
        }
        rare!(MovedUp);
        let versions = Versions { stored, ..self.membership.versions };
        Ok(Step::Append(Membership { versions, ..self.membership.clone() }))
    }

    fn move_to(&self, ids: &BTreeSet<NodeId>, leaving: Option<NodeId>) -> Result<Step> {
        let seat_of = |id: &NodeId| {
            let seat = self.membership.voting_seat(*id).or(self.membership.seat(*id));
            seat.ok_or_else(|| unknown_member(*id))
        };
        let voters = ids.iter().map(seat_of).collect::<Result<BTreeSet<Seat>>>()?;
        if voters == self.membership.voters {
            return Ok(Step::Done);
        }
        if voters.is_empty() {
            return Err(Error::new(ErrorKind::Refused, "the cluster would have no voter"));
        }
        let mut ready = true;
        for newcomer in voters.difference(&self.membership.voters) {
            ready &= self.has_caught_up(*newcomer)?;
        }
        if !ready {
            return Ok(Step::Wait);
        }
        if !majority_value(&voters, |seat| self.answers(seat)) {
            return self.wait_or(ErrorKind::Refused, || {
                format!("no majority of the voters {ids:?} answers, so the cluster would stop")
            });
        }
        let leaving = leaving.into_iter().collect();
        Ok(Step::Append(Membership { leaving, ..self.membership.entering(voters) }))
    }

    /// A node that died a moment ago was still heard lately, so this asks for a fresh answer.
    fn answers(&self, seat: Seat) -> bool {
        let fresh =
            self.leader.followers.get(&seat).is_none_or(|progress| progress.round > self.round);
        fresh && self.protocol.is_reachable(seat)
    }

    /// §4.2.1. Fails once there is no hope.
    fn has_caught_up(&self, seat: Seat) -> Result<bool> {
        let Protocol { now, config, .. } = self.protocol;
        let Some(progress) = self.leader.followers.get(&seat) else { return Ok(true) };
        if self.answers(seat) && self.protocol.is_caught_up(self.leader, seat) {
            return Ok(true);
        }
        let last_sign = progress.heard_at.unwrap_or(progress.since).max(self.began);
        let patience = config.request_timeout.0.max(10 * config.election_timeout.0);
        let fetching = matches!(progress.flow, Flow::Snapshot { .. });
        let fault = if now.since(last_sign) >= self.patience() {
            "does not answer"
        } else if self.answers(seat) && !fetching && progress.catch_up.is_hopeless(patience, *now) {
            "is too slow to catch up with the log"
        } else {
            return Ok(false);
        };
        let message = format!(
            "node {} {fault}; it stays without a vote, and the voters are unchanged",
            seat.id
        );
        Err(Error::new(ErrorKind::Unreachable, message))
    }

    fn wait_or(&self, kind: ErrorKind, message: impl FnOnce() -> String) -> Result<Step> {
        if self.protocol.now.since(self.began) < self.patience() {
            Ok(Step::Wait)
        } else {
            Err(Error::new(kind, message()))
        }
    }

    /// How long to wait for a node's answer: less than the call does, so that it hears why.
    fn patience(&self) -> Duration {
        (4 * self.protocol.election_timeout()).min(self.protocol.config.request_timeout.0 / 2)
    }
}
