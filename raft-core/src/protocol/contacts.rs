//! Who has been heard lately, and what a frame to each must look like.

use std::collections::BTreeMap;

use super::frame::{Envelope, Header};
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
                let contact = Contact { peer: from.clone(), speaks, heard_at: now, gone: false };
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

    /// Puts a message in the newest version that its receiver speaks, or drops it if there is none.
    pub fn frame(
        &self,
        Outgoing { to, address, message }: Outgoing,
    ) -> Option<(Address, Envelope)> {
        let speaks = self.profile.wire_versions;
        let contact = to.and_then(|seat| self.contact(seat));
        let shared = contact.map_or(1, |contact| contact.speaks[1].clamp(1, speaks[1]));
        let needed = message.version();
        if needed > shared {
            return None;
        }
        // A peer that has fallen silent may come back on an older release, and must be understood.
        let is_current = contact
            .is_some_and(|it| !it.gone && self.now.since(it.heard_at) < self.election_timeout());
        let header = Header { version: if is_current { shared } else { needed }, speaks };
        Some((
            address,
            Envelope { header, database: self.database(), from: self.me(), to, message },
        ))
    }
}
