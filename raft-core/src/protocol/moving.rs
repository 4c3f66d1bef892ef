//! Members that come back at another address.
//!
//! A node's frames say where it is, but a copy of its storage would say the same. So a new address
//! counts only from a node that was told that its storage is never copied.

use super::Protocol;
use super::message::{Admission, Peer};
use crate::NodeId;
use crate::format::{Address, Membership};
use crate::ids::Seat;

impl Protocol {
    pub(super) fn tell_of_move(&mut self, peer: &Peer) {
        // A node that hears its leader is reached, if only under an alias.
        if self.joiner.may_move && self.leader_id().is_none() {
            self.outbox.reply(peer, Admission::Moved);
        }
    }

    /// It takes effect at once, since the leader that will record it may have yet to be elected.
    pub(super) fn handle_moved(&mut self, from: &Peer) {
        if let Some(contact) = self.contact_mut(from) {
            contact.moved = true;
            self.joiner.displaced.remove(&from.seat);
        }
    }

    pub(super) fn moved_to(&self, seat: Seat) -> Option<&Address> {
        self.contact(seat).filter(|contact| contact.moved).map(|contact| &contact.peer.address)
    }

    /// Where a member is, by its own word or else by the membership.
    pub(super) fn address_of(&self, id: NodeId) -> Option<&Address> {
        let membership = self.log.membership();
        self.moved_to(membership.seat(id)?).or(membership.profile(id).map(|it| &it.address))
    }

    /// One entry for all moves, so that members can swap addresses.
    pub(super) fn record_moves(&mut self) -> Option<Membership> {
        self.settle_moves();
        let membership = self.log.membership();
        let own =
            Some(&self.profile.address).filter(|_| self.joiner.may_move && !self.joiner.placed);
        let mut next = None;
        for (seat, profile) in membership.profiles() {
            let address = if seat == self.seat() { own } else { self.moved_to(seat) };
            if let Some(address) = address.filter(|address| **address != profile.address) {
                tracing::info!(node = %seat.id, ?address, "a member has moved");
                let next = next.get_or_insert_with(|| Membership::clone(membership));
                next.members.entry(seat.id).and_modify(|it| it.profile.address = address.clone());
            }
        }
        if next.is_some() {
            rare!(MoveRecorded);
            self.outbox.notice = None;
        }
        next
    }

    /// Forgets the moves that are on record, so that an operator's change of the address stands.
    /// It needs a leader, or the record may be older than one that a peer has.
    fn settle_moves(&mut self) {
        let (latest, committed) = (self.log.membership(), self.log.membership_at(self.commit));
        let is_recorded = |id, address: &Address| {
            [latest, committed]
                .iter()
                .all(|it| it.profile(id).is_some_and(|it| it.address == *address))
        };
        if self.joiner.may_move && !self.joiner.placed {
            self.joiner.placed = is_recorded(self.seat().id, &self.profile.address);
        }
        for (id, contact) in self.contacts.iter_mut().filter(|(_, it)| it.moved) {
            contact.moved = !is_recorded(*id, &contact.peer.address);
        }
    }

    pub(super) fn tick_moving(&mut self) {
        if self.is_ready() {
            self.settle_moves();
        }

        // A frame for the wrong node closes the link, which the right one shares.
        let is_live = |at| self.now.since(at) < 4 * self.election_timeout();
        let is_taken = |seat: Seat| {
            let address = self.address_of(seat.id);
            self.contacts.iter().any(|(id, it)| {
                let is_there = Some(&it.peer.address) == address && self.address_of(*id) == address;
                *id != seat.id && is_there && is_live(it.heard_at)
            })
        };
        let is_silent = |seat: &Seat| self.contact(*seat).is_none_or(|it| !is_live(it.heard_at));
        let members = self.log.membership().profiles();
        let others = members.map(|(seat, _)| seat).filter(|seat| *seat != self.seat());
        self.joiner.displaced = others.filter(is_silent).filter(|seat| is_taken(*seat)).collect();
    }
}
