//! The protocol's state, as an operator sees it.

use std::collections::BTreeMap;

use super::progress::Flow;
use super::{Protocol, Role};
use crate::{FollowerStatus, NodeId, Status};

impl Protocol {
    pub fn leader_id(&self) -> Option<NodeId> {
        match &self.role {
            Role::Leader(_) => Some(self.seat().id),
            _ => self.followed().map(|leader| leader.seat.id),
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
            Role::Candidate(_) | Role::Fetcher(_) => crate::Role::Candidate,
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
        let problem = self.problem();
        if status.problem.as_deref() != problem.as_deref() {
            status.problem = problem.map(Into::into);
        }
        status.ready = self.is_ready();
        status.disk_stalled = self.is_disk_stalled();
        status.state_machine_stalled = self.is_machine_stalled();
        status.relayed_by = self.followed().and_then(|leader| self.relay_to(leader.seat));
        status.followers.clear();
        if let Role::Leader(leader) = &self.role {
            let enrolled = leader.followers.iter().filter(|(seat, _)| membership.contains(**seat));
            status.followers.extend(enrolled.map(|(seat, progress)| FollowerStatus {
                id: seat.id,
                synced_index: progress.synced,
                reachable: progress.heard_within(self.election_timeout(), self.now),
                receiving_snapshot: matches!(progress.flow, Flow::Snapshot { .. }),
                service_version: progress.service_version,
                applied_index: progress.condition.map(|condition| condition.applied),
                stalled: progress.is_stalled(),
                relayed_by: self.relay_to(*seat),
            }));
        }
    }
}
