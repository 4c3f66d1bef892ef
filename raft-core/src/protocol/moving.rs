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

    pub(super) fn tick_moving(&mut self) {
        let (latest, committed) = (self.log.membership(), self.log.membership_at(self.commit));
        let is_recorded = |peer: &Peer| {
            let has = |it: &Membership| {
                it.profile(peer.seat.id).is_some_and(|it| it.address == peer.address)
            };
            has(latest) && has(committed)
        };
        // Only under a leader, or the record may be older than one that a peer has. From then on,
        // an operator's change of the address stands.
        if self.is_ready() {
            self.joiner.placed |= is_recorded(&self.me());
            self.contacts.values_mut().for_each(|it| it.moved &= !is_recorded(&it.peer));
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
        let others = latest.profiles().map(|(seat, _)| seat).filter(|seat| *seat != self.seat());
        self.joiner.displaced = others.filter(is_silent).filter(|seat| is_taken(*seat)).collect();
    }
}
