//! The protocol's state, as an operator sees it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::progress::Flow;
use super::{Protocol, Role};
use crate::{Error, FollowerStatus, NodeId, Status};

const NOTICE_LIFETIME: Duration = Duration::from_secs(30);

impl Protocol {
    pub fn leader_id(&self) -> Option<NodeId> {
        match &self.role {
            Role::Leader(_) => Some(self.seat().id),
            _ => self.followed().map(|leader| leader.seat.id),
        }
    }

    /// Longer than any ordinary election takes.
    pub(super) fn is_long_leaderless(&self) -> bool {
        let silence = self.now.since(self.timers.leader_seen_at);
        self.leader_id().is_none() && silence >= 4 * self.election_timeout()
    }

    /// Shows `error` in the status for a while.
    pub fn report(&mut self, error: &Error) {
        self.outbox.report(error.message(), self.now);
    }

    pub fn problem(&self) -> Option<&str> {
        let notice = self.outbox.notice.as_ref();
        let notice = notice.filter(|(_, at)| self.now.since(*at) < NOTICE_LIFETIME);
        if self.joiner.removed {
            Some("this node was removed from the cluster; it returns only if it is added again")
        } else if let Some((text, _)) = notice {
            Some(text)
        } else if self.state.database.is_none() {
            Some(
                "this node is in no cluster yet; it joins by itself if one runs at its join \
                 addresses, and a new one needs `init`, once",
            )
        } else if self.is_long_leaderless() && self.stray_from().is_some() {
            Some(
                "this node is not at the address that the cluster has for it, so it does not stand \
                 for election; start it there, or change its address on the leader",
            )
        } else if self.is_long_leaderless() && self.now < self.timers.promised_until {
            Some("no leader: this node is waiting out a lease that it promised before it restarted")
        } else if self.is_long_leaderless() {
            Some(
                "no leader: a majority of the voters must be running, with their storage, and \
                 reach each other. If a majority is gone for good, use `recover` on the survivor \
                 with the latest log",
            )
        } else {
            None
        }
    }

    /// Apart from [`describe`](Self::describe), since it need not be done at every turn.
    pub fn wire_versions(&self) -> BTreeMap<NodeId, [u8; 2]> {
        let seats = self.log.membership().profiles().map(|(seat, _)| seat).chain([self.seat()]);
        seats.filter_map(|seat| Some((seat.id, self.versions_of(seat)?))).collect()
    }

    /// Updates all of `status` that the protocol knows, except for the members.
    pub fn describe(&self, status: &mut Status) {
        let (me, membership) = (self.seat(), self.log.membership());
        status.role = match &self.role {
            Role::Leader(_) => crate::Role::Leader,
            _ if self.joiner.removed => crate::Role::Removed,
            Role::Candidate(_) => crate::Role::Candidate,
            Role::Follower(_) if membership.votes(me) => crate::Role::Follower,
            Role::Follower(_) if membership.contains(me) => crate::Role::Learner,
            Role::Follower(_) => crate::Role::Waiting,
        };
        status.term = self.term();
        status.leader = self.leader_id();
        status.database_id = self.database();
        let versions = self.log.membership_at(self.applied).versions;
        (status.service_version, status.stored_version) = (versions.service, versions.stored);
        status.commit_index = self.commit;
        status.applied_index = self.applied;
        status.snapshot_index = self.snapshot_index();
        status.first_log_index = self.log.base().index.next();
        status.last_log_index = self.log.last().index;
        // The entry that ends a joint change is in force at once, but may still be lost.
        status.joint = membership.is_joint() || self.log.membership_at(self.commit).is_joint();
        if status.problem.as_deref() != self.problem() {
            status.problem = self.problem().map(str::to_owned);
        }
        status.followers.clear();
        if let Role::Leader(leader) = &self.role {
            let enrolled = leader.followers.iter().filter(|(seat, _)| membership.contains(**seat));
            status.followers.extend(enrolled.map(|(seat, progress)| FollowerStatus {
                id: seat.id,
                synced_index: progress.synced,
                reachable: progress.heard_within(self.election_timeout(), self.now),
                receiving_snapshot: matches!(progress.flow, Flow::Snapshot { .. }),
                service_version: progress.service_version,
            }));
        }
    }
}
