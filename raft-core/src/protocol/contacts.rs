//! Who has been heard lately, and what a frame to each must look like.

use std::collections::BTreeMap;

use super::frame::{Envelope, Header, Route};
use super::message::Peer;
use super::{Outgoing, Protocol, Time};
use crate::NodeId;
use crate::format::Address;
use crate::ids::Seat;

/// Nodes that ask to join are heard too, so their number needs a limit.
const MAX_CONTACTS: usize = 1024;

pub type Contacts = BTreeMap<NodeId, Contact>;

/// A node as its latest frame showed it.
pub struct Contact {
    pub peer: Peer,
    speaks: [u8; 2],
    pub heard_at: Time,
    /// Its process was reported gone, and may come back as another release.
    gone: bool,
    /// Since when it has had this seat and address.
    pub since: Time,
    /// When it last answered this node, which shows that the link works both ways.
    pub answered_at: Option<Time>,
    pub can_vote: bool,
    /// It says that it has moved here, and the membership does not have that yet.
    pub moved: bool,
    /// The node that its frames come through, and when the latest did.
    pub relay: Option<(NodeId, Time)>,
}

impl Protocol {
    pub(super) fn note_contact(&mut self, from: &Peer, header: Header) {
        let (now, timeout, speaks) = (self.now, self.election_timeout(), header.speaks);
        let has_room = self.contacts.len() < MAX_CONTACTS;
        match self.contacts.get_mut(&from.seat.id) {
            Some(known) if known.peer == *from => {
                (known.speaks, known.heard_at, known.gone) = (speaks, now, false);
            }
            // A second process with a node's id does not speak for one that runs.
            Some(known) if !known.gone && now.since(known.heard_at) < timeout => {}
            None if !has_room => {}
            _ => {
                let contact = Contact {
                    peer: from.clone(),
                    speaks,
                    heard_at: now,
                    gone: false,
                    since: now,
                    answered_at: None,
                    can_vote: true,
                    moved: false,
                    relay: None,
                };
                self.contacts.insert(from.seat.id, contact);
            }
        }
    }

    pub(super) fn note_contact_gone(&mut self, address: &str) {
        let there = self.contacts.values_mut().filter(|it| *it.peer.address == *address);
        there.for_each(|contact| contact.gone = true);
    }

    pub(super) fn forget_strangers(&mut self) {
        let (membership, patience) = (self.log.membership(), 10 * self.election_timeout());
        self.contacts.retain(|id, contact| {
            membership.seat(*id).is_some() || self.now.since(contact.heard_at) < patience
        });
    }

    pub(super) fn contact(&self, seat: Seat) -> Option<&Contact> {
        self.contacts.get(&seat.id).filter(|contact| contact.peer.seat == seat)
    }

    /// `None` if another process speaks for its id.
    pub(super) fn contact_mut(&mut self, peer: &Peer) -> Option<&mut Contact> {
        self.contacts.get_mut(&peer.seat.id).filter(|contact| contact.peer == *peer)
    }

    pub(super) fn note_answer(&mut self, from: &Peer, can_vote: Option<bool>) {
        let now = self.now;
        if let Some(contact) = self.contact_mut(from) {
            contact.answered_at = Some(now);
            contact.can_vote = can_vote.unwrap_or(contact.can_vote);
        }
    }

    /// The oldest and newest version that a node knows, as it was last heard.
    pub fn versions_of(&self, seat: Seat) -> Option<[u8; 2]> {
        if seat == self.seat() {
            return Some(self.profile.wire_versions);
        }
        self.contact(seat).map(|contact| contact.speaks)
    }

    /// Whether a message of this version can pass between this node and that one.
    pub fn speaks(&self, seat: Seat, version: u8) -> bool {
        let theirs = self.versions_of(seat).map_or(1, |[_, newest]| newest);
        version <= theirs.min(self.profile.wire_versions[1])
    }

    /// Addresses a message, in the newest version that its receiver speaks. `None` if that is too
    /// old for it, or another node has the receiver's address.
    #[inline]
    pub fn frame(
        &self,
        Outgoing { to, address, message }: Outgoing,
    ) -> Option<(Address, Envelope)> {
        let speaks = self.profile.wire_versions;
        let relay = to.filter(|_| message.may_be_relayed()).and_then(|seat| self.relay_to(seat));
        let (address, version, route) = match (relay, to) {
            (Some(relay), _) => (self.address_of(relay)?.clone(), 2, Route::Through(relay)),
            (None, Some(seat)) if self.joiner.displaced.contains(&seat) => return None,
            (None, Some(seat)) => {
                let address = self.moved_to(seat).cloned().unwrap_or(address);
                (address, self.version_for(seat, message.version())?, Route::Direct)
            }
            (None, None) => (address, message.version(), Route::Direct),
        };
        let header = Header { version, speaks, route };
        Some((
            address,
            Envelope { header, database: self.database(), from: self.me(), to, message },
        ))
    }

    fn version_for(&self, seat: Seat, needed: u8) -> Option<u8> {
        let Some(contact) = self.contact(seat) else { return (needed == 1).then_some(1) };
        let shared = contact.speaks[1].clamp(1, self.profile.wire_versions[1]);
        // A peer that has fallen silent may come back on an older release, and must understand.
        let is_current =
            !contact.gone && self.now.since(contact.heard_at) < self.election_timeout();
        (needed <= shared).then_some(if is_current { shared } else { needed })
    }
}
