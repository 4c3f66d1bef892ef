//! Moving a cluster up: to a newer version of the service, and of the stored formats.
//!
//! Either move is a membership entry, and needs every member to have shown the version.

use super::{Protocol, Role};
use crate::format::{Membership, Versions};
use crate::ids::Seat;
use crate::{Error, ErrorKind, NodeId, Result};

/// The refusal of something new while node `id` knows only up to `newest`.
pub fn held_back_by(id: NodeId, newest: u8, needed: u8) -> Error {
    let message = format!(
        "this needs stored version {needed}, but node {id} runs a release that knows only up to \
         {newest}; upgrade every member first"
    );
    Error::new(ErrorKind::Refused, message)
}

impl Protocol {
    /// A member that is silent may be on its way back to an older release, so it counts as 0.
    pub(super) fn raise_service_version(&self) -> Option<Membership> {
        let Role::Leader(leader) = &self.role else { return None };
        let membership = self.log.membership();
        if self.service_version <= membership.versions.service {
            return None;
        }
        let versions = leader.followers.iter().map(|(seat, progress)| {
            if self.is_reachable(*seat) { progress.service_version } else { 0 }
        });
        let service = versions.fold(self.service_version, u32::min);
        let versions = Versions { service, ..membership.versions };
        (service > membership.versions.service)
            .then(|| Membership { versions, ..Membership::clone(membership) })
    }

    /// Fails if this node, or a member as it was last heard, does not know `version`.
    pub fn check_members_know(&self, version: u8) -> Result<()> {
        let mut members = self.log.membership().profiles();
        let older = |(seat, _): (Seat, _)| {
            let [_, newest] = self.versions_of(seat)?;
            (newest < version).then(|| held_back_by(seat.id, newest, version))
        };
        members.find_map(older).map_or(Ok(()), Err)
    }

    /// Fails if a node cannot read what the log holds. `recorded` serves until it is heard.
    pub(super) fn check_reads_log(&self, seat: Seat, recorded: [u8; 2]) -> Result<()> {
        let stored = self.log.membership().versions.stored;
        let [_, newest] = self.versions_of(seat).unwrap_or(recorded);
        if newest >= stored {
            return Ok(());
        }
        let message = format!(
            "the cluster has moved up to stored version {stored}, but node {} runs a release that \
             knows only up to {newest}; start it on a newer one",
            seat.id,
        );
        Err(Error::new(ErrorKind::Mismatch, message))
    }

    /// A member can be rolled back just as the cluster moves up, and would not say what it lacks.
    pub(super) fn refuse_outdated_followers(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        let live = leader.followers.values().filter(|it| self.is_reachable(it.peer.seat));
        let outdated = live.filter_map(|progress| {
            let error = self.check_reads_log(progress.peer.seat, [1, u8::MAX]).err()?;
            Some((progress.peer.clone(), error))
        });
        for (peer, error) in outdated.collect::<Vec<_>>() {
            self.refuse(&peer, None, error);
        }
    }
}
