//! Changing the membership, one committed step at a time (chapter 4).
//!
//! Every change of voters goes through a joint membership (§4.3). The single-server rule of §4.1
//! is not used: as printed, it is unsafe across terms.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::leader::Leader;
use super::message::Admission;
use super::progress::Progress;
use super::quorum::majority_value;
use super::{Protocol, Role};
use crate::format::{Body, MAX_MEMBERS, Membership, Profile};
use crate::ids::Seat;
use crate::{Error, ErrorKind, NodeId, Result};

pub fn unknown_member(id: NodeId) -> Error {
    Error::new(ErrorKind::UnknownMember, format!("node {id} is not a member"))
}

impl Protocol {
    pub(super) fn step_membership(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        let membership = self.log.membership();
        // An earlier leader's change may still be out there until this one has committed.
        let at_rest = self.knows_commit(leader) && membership.index <= self.commit;
        if !at_rest || leader.transfer.is_some() {
            return;
        }
        if membership.is_joint() {
            return self.append_membership(membership.settled());
        }
        self.tell_departed();
        if !self.log.membership().votes(self.seat()) {
            self.finish_reached_operations();
            return self.leave_office();
        }
        let next = self
            .reclaim_own_record()
            .or_else(|| self.record_moves())
            .or_else(|| self.admit_joiners())
            .or_else(|| self.promote_ready())
            .or_else(|| self.raise_service_version());
        if let Some(next) = next.or_else(|| self.step_operations()) {
            self.append_membership(next);
        }
    }

    fn append_membership(&mut self, next: Membership) {
        if next.is_joint() {
            rare!(JointChange);
        }
        tracing::info!(
            members = ?next.members.keys(),
            voters = ?next.voter_ids(),
            joint = next.is_joint(),
            service_version = next.versions.service,
            stored_version = next.versions.stored,
            "changing the membership",
        );
        self.append_single(Body::Membership(Arc::new(next)));
        self.track_members();
    }

    fn tell_departed(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        for peer in leader.departed.drain(..) {
            self.outbox.reply(&peer, Admission::Removed { index: self.log.membership().index });
        }
    }

    /// A leader has nobody to ask. It takes its id back from an incarnation that stood in for it,
    /// and if it is the only member, it records the address that it has now.
    fn reclaim_own_record(&self) -> Option<Membership> {
        let (me, membership) = (self.seat(), self.log.membership());
        let recorded = membership.profile(me.id)?;
        let moved = membership.members.len() == 1
            && recorded.address != self.profile.address
            && !self.joiner.reached;
        if membership.contains(me) && !moved {
            return None;
        }
        let address = if moved { &self.profile.address } else { &recorded.address }.clone();
        let mut next = Membership::clone(membership);
        next.enroll(me, Profile { address, ..recorded.clone() });
        Some(next)
    }

    fn admit_joiners(&mut self) -> Option<Membership> {
        while let Role::Leader(leader) = &mut self.role
            && let Some((_, (seat, profile))) = leader.joins.pop_first()
        {
            // The membership may have moved on since the node asked.
            let membership = self.log.membership();
            let unwanted = membership.contains(seat) || membership.removed.contains(&seat.id);
            if unwanted || self.check_joiner(seat, &profile).is_err() {
                continue;
            }
            let mut next = Membership::clone(membership);
            let profile = match membership.profile(seat.id) {
                Some(recorded) => {
                    rare!(Rejoin);
                    tracing::warn!(node = %seat.id, "a member is back with a new storage");
                    let Profile { address, wire_versions, .. } = profile;
                    Profile { address, wire_versions, ..recorded.clone() }
                }
                None => profile,
            };
            next.enroll(seat, profile);
            return Some(next);
        }
        None
    }

    /// Whether a node may become, or go on as, a member at its own request.
    pub(super) fn check_joiner(&self, seat: Seat, profile: &Profile) -> Result<()> {
        let id = seat.id;
        match self.log.membership().profile(id) {
            Some(recorded)
                if recorded.address != profile.address
                    && self.moved_to(seat) != Some(&profile.address) =>
            {
                let message = format!(
                    "node {id} is a member at {:?}, but a process at {:?} claims its id; stop that \
                     process, or if the member has moved, change its address or start it with \
                     `may_move` (--may-move)",
                    recorded.address, profile.address,
                );
                Err(Error::new(ErrorKind::Refused, message))
            }
            _ => self.check_enrolment(seat, profile),
        }
    }

    pub(super) fn check_enrolment(&self, seat: Seat, profile: &Profile) -> Result<()> {
        profile.check()?;
        self.check_reads_log(seat, profile.wire_versions)?;
        let refuse = |message| Err(Error::new(ErrorKind::Refused, message));
        let (id, membership) = (seat.id, self.log.membership());
        // Members that move may swap addresses, with their storage or without.
        let has_moved =
            membership.seat(id).is_some() && self.moved_to(seat) == Some(&profile.address);
        let mut others = membership.profiles().filter(|(other, _)| other.id != id && !has_moved);
        if let Some((other, _)) = others.find(|(_, other)| other.address == profile.address) {
            let (address, other) = (&profile.address, other.id);
            return refuse(format!(
                "{address:?} is the address of node {other}; remove or move it first"
            ));
        }
        let mut claimants = membership.seat(id).into_iter().chain(membership.voting_seat(id));
        match membership.seat(id) {
            None if membership.members.len() >= MAX_MEMBERS => {
                refuse(format!("a cluster has at most {MAX_MEMBERS} members"))
            }
            Some(_) if claimants.any(|other| other != seat && self.is_reachable(other)) => {
                refuse(format!("node {id} is running, and a second process claims its id"))
            }
            _ => Ok(()),
        }
    }

    /// Gives a vote to those that asked when they joined, and back to those that lost their disk.
    fn promote_ready(&self) -> Option<Membership> {
        let Role::Leader(leader) = &self.role else { return None };
        let membership = self.log.membership();
        let ready = membership.profiles().filter(|(seat, profile)| {
            let waits = !membership.voters.contains(seat)
                && (profile.wants_vote || membership.is_rejoining(seat.id));
            waits && self.is_caught_up(leader, *seat)
        });
        let mut ready = ready.map(|(seat, _)| seat).peekable();
        ready.peek()?;
        let mut voters = membership.voters.clone();
        for seat in ready {
            voters.retain(|voter| voter.id != seat.id);
            voters.insert(seat);
        }
        self.has_live_majority(&voters).then(|| membership.entering(voters))
    }

    /// A node whose service is too old is about to stop, so it must not gain a vote.
    pub(super) fn is_caught_up(&self, leader: &Leader, seat: Seat) -> bool {
        leader.followers.get(&seat).is_some_and(|progress| {
            progress.service_version >= self.log.membership().versions.service
                && progress.catch_up.kept_up_for(self.election_timeout(), self.now).is_some()
        })
    }

    pub(super) fn has_live_majority(&self, voters: &BTreeSet<Seat>) -> bool {
        majority_value(voters, |seat| self.is_reachable(seat))
    }

    pub(super) fn is_reachable(&self, seat: Seat) -> bool {
        let Role::Leader(leader) = &self.role else { return false };
        let heard = |p: &Progress| !p.gone && p.heard_within(self.election_timeout(), self.now);
        seat == self.seat() || leader.followers.get(&seat).is_some_and(heard)
    }
}
