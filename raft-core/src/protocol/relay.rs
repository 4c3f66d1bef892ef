//! Reaching the leader through a peer, when the direct link is down and the peer's is not.
//!
//! The follower decides. It probes its direct link, asks its peers when that fails, and sends
//! through the first that offers. The leader only answers by the way that it was last addressed.

use super::frame::{Envelope, Header, Route};
use super::message::{Admission, Peer, Presence, Rpc};
use super::{Protocol, Role, Time};
use crate::NodeId;
use crate::format::Address;
use crate::ids::Seat;

/// After how many election timeouts a link or a relay that has carried nothing counts as down.
const SILENCE: u32 = 2;

pub struct Detour {
    leader: Peer,
    via: NodeId,
    /// When it began, or last carried a frame of the leader's.
    worked_at: Time,
}

impl Protocol {
    fn is_recent(&self, at: Time) -> bool {
        self.now.since(at) < SILENCE * self.election_timeout()
    }

    /// The node that frames for `seat` go through.
    pub(super) fn relay_to(&self, seat: Seat) -> Option<NodeId> {
        match &self.detour {
            Some(detour) if detour.leader.seat == seat => Some(detour.via),
            _ => {
                self.contact(seat)?.relay.filter(|(_, at)| self.is_recent(*at)).map(|(via, _)| via)
            }
        }
    }

    /// What happens to a direct link to `address` then says nothing of the node there.
    pub fn is_relayed(&self, address: &Address) -> bool {
        let mut members = self.log.membership().profiles();
        self.detour.as_ref().is_some_and(|detour| detour.leader.address == *address)
            || members.any(|(seat, it)| it.address == *address && self.relay_to(seat).is_some())
    }

    /// Passes on a frame for another member. It goes only to the address on record, or a copy of
    /// a member's storage could be reached where it should not be.
    pub fn relay(&self, envelope: Envelope) -> Option<(Address, Envelope)> {
        let to = envelope.to.filter(|to| self.speaks(*to, 2))?;
        let address = self.address_of(to.id).filter(|_| envelope.database == self.database())?;
        let header = Header { route: Route::RelayedBy(self.seat().id), ..envelope.header };
        Some((address.clone(), Envelope { header, ..envelope }))
    }

    pub(super) fn note_route(&mut self, from: &Peer, route: Route) {
        let (now, is_leader) = (self.now, self.is_leader());
        if let Some(detour) = &mut self.detour
            && (from.seat, route) == (detour.leader.seat, Route::RelayedBy(detour.via))
        {
            detour.worked_at = now;
        }
        if let Some(contact) = self.contact_mut(from) {
            contact.relay = match route {
                Route::RelayedBy(via) if is_leader => Some((via, now)),
                _ => None,
            };
        }
    }

    /// Whether the leader has stopped answering, though its own frames may still arrive.
    pub(super) fn needs_detour(&self) -> bool {
        let Role::Follower(Some(following)) = &self.role else { return false };
        let is_silent = !self.is_recent(following.answered_at.unwrap_or(following.since));
        is_silent && self.detour.is_none() && self.speaks(following.leader.seat, 2)
    }

    pub(super) fn tick_relay(&mut self) {
        if self.detour.as_ref().is_some_and(|it| !self.is_recent(it.worked_at)) {
            self.detour = None;
        }
        match (&self.role, &self.detour) {
            (Role::Follower(Some(following)), _) => {
                if following
                    .answered_at
                    .is_none_or(|at| self.now.since(at) >= self.election_timeout())
                {
                    self.outbox.reply(&following.leader, Admission::Probe);
                }
            }
            (_, Some(detour)) => self.outbox.rpc(&detour.leader, self.state.term, Rpc::Detour),
            (_, None) => {}
        }
    }

    /// Answers a member that probes or asks to join.
    pub(super) fn show_presence(&mut self, asker: &Peer) {
        let Some(address) = self.address_of(asker.seat.id).cloned() else { return };
        let relays_to = match &self.role {
            Role::Follower(Some(it)) if it.answered_at.is_some_and(|at| self.is_recent(at)) => {
                Some(it.leader.clone())
            }
            _ => None,
        };
        let can_vote = self.can_vote();
        if address != asker.address {
            let presence = Presence { relays_to: None, can_vote, misplaced: true };
            self.outbox.reply(asker, Admission::Presence(presence));
        }
        let presence = Presence { relays_to, can_vote, misplaced: false };
        self.outbox.reply(&Peer { seat: asker.seat, address }, Admission::Presence(presence));
    }

    pub(super) fn handle_presence(&mut self, from: &Peer, presence: Presence) {
        self.note_answer(from, Some(presence.can_vote));
        if presence.misplaced {
            self.tell_of_move(from);
        }
        if let Role::Follower(Some(following)) = &mut self.role
            && following.leader.seat == from.seat
        {
            following.answered_at = Some(self.now);
        }
        if self.detour.take_if(|detour| detour.leader.seat == from.seat).is_some() {
            rare!(DirectAgain);
            tracing::info!(leader = %from.seat.id, "the direct link to the leader works again");
        }

        let Some(leader) = presence.relays_to.filter(|it| it.seat.id != self.seat().id) else {
            return;
        };
        let is_wanted = match self.followed() {
            Some(followed) => followed.seat == leader.seat && self.needs_detour(),
            None => !self.is_leader() && self.detour.is_none(),
        };
        if is_wanted {
            rare!(Relayed);
            tracing::warn!(leader = %leader.seat.id, via = %from.seat.id, "no direct link to the leader");
            self.outbox.rpc(&leader, self.state.term, Rpc::Detour);
            self.detour = Some(Detour { leader, via: from.seat.id, worked_at: self.now });
        }
    }

    pub(super) fn leave_other_detours(&mut self, leader: Seat) {
        self.detour.take_if(|detour| detour.leader.seat != leader);
    }

    /// A relay that asks for votes has lost the leader, and so has everyone behind it.
    pub(super) fn note_campaign_of(&mut self, candidate: Seat) {
        if self.detour.take_if(|detour| detour.via == candidate.id).is_some() {
            self.give_up_on_leader();
        }
    }
}
