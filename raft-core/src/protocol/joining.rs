//! How a node becomes a member, and learns that it no longer is (§4.4, Ingo §3).

use std::collections::BTreeSet;

use super::message::{Admission, Peer};
use super::{Protocol, Role, Time};
use crate::format::{Address, MAX_MEMBERS, Profile};
use crate::ids::Seat;
use crate::{DatabaseId, Error, ErrorKind, Index, NodeId, Result};

#[derive(Default)]
pub struct Joiner {
    pub configured: Vec<Address>,
    /// A founder that reserved this node, or a cluster that is looking for it.
    pub lead: Option<Address>,
    /// When a cluster last took this node for an earlier incarnation.
    pub sought_at: Option<Time>,
    next_ask: Time,
    /// One redirect is followed for each round of asking, so that they cannot loop.
    redirected: bool,
    /// A peer has reached this node at its recorded address.
    pub reached: bool,
    pub removed: bool,
    /// The leader that a peer last pointed to, that peer, and when.
    pub pointed_to: Option<(Address, NodeId, Time)>,
    /// This node's storage is never copied, so wherever it runs is its address.
    pub may_move: bool,
    /// The cluster has recorded that address.
    pub placed: bool,
    /// Silent members whose address another member has now.
    pub displaced: BTreeSet<Seat>,
}

impl Joiner {
    pub fn new(configured: Vec<Address>, may_move: bool) -> Self {
        Self { configured, may_move, ..Self::default() }
    }

    pub fn note_leader(&mut self) {
        (self.reached, self.removed) = (true, false);
    }
}

impl Protocol {
    pub(super) fn handle_admission(
        &mut self,
        from: Peer,
        database: Option<DatabaseId>,
        admission: Admission,
    ) {
        match admission {
            Admission::Join { token, format, profile } => {
                self.handle_join(from, database, token, &format, profile);
            }
            Admission::Welcome { token } if token == self.boot => {
                if database.is_some_and(|database| self.adopt_database(database)) {
                    self.ask_to_join(&from.address);
                }
            }
            Admission::Redirect { token, leader } if token == self.boot => {
                self.joiner.pointed_to = Some((leader.clone(), from.seat.id, self.now));
                if !std::mem::replace(&mut self.joiner.redirected, true) {
                    self.ask_to_join(&leader);
                }
            }
            Admission::Welcome { .. } | Admission::Redirect { .. } => {}
            Admission::Removed { index } => self.handle_removed(index),
            Admission::Invite { token, id, format } => {
                self.handle_invite(&from, database, token, id, &format);
            }
            Admission::Accept { token, profile } => {
                if database == self.state.database {
                    self.handle_invited(token, Ok((from.seat, profile)));
                }
            }
            Admission::Reserve { token, slot, format, hold } => {
                self.handle_reserve(from, token, slot, &format, hold);
            }
            Admission::Reserved { token, slot, wants_vote } => {
                self.handle_reserved(from, token, slot, wants_vote);
            }
            Admission::Contended { token, slot, rival } => {
                self.handle_contended(token, slot, rival)
            }
            Admission::Release { token } => self.handle_release(from.seat, token),
            Admission::Refuse { token, error } => self.handle_refusal(&from, token, error),
            Admission::Probe => self.show_presence(&from),
            Admission::Presence(presence) => self.handle_presence(&from, presence),
            Admission::Moved => self.handle_moved(&from),
        }
    }

    /// A node with no leader keeps asking, since it cannot know whether it is still a member.
    pub(super) fn tick_joining(&mut self) {
        let (me, membership) = (self.seat(), self.log.membership());
        let (timeout, is_member) = (self.election_timeout(), membership.contains(me));
        let silent = !is_member || self.now.since(self.timers.leader_seen_at) >= timeout;
        // A follower can find itself replaced by another incarnation, which has since gone.
        let unsettled = if self.followed().is_some() {
            !is_member || self.needs_detour()
        } else {
            !self.is_leader() && silent
        };
        let needs_to = unsettled && !self.joiner.removed;
        if !needs_to || self.now < self.joiner.next_ask {
            return;
        }
        self.joiner.next_ask = if is_member { self.now + timeout } else { self.now };
        self.joiner.redirected = false;
        let mut addresses: BTreeSet<Address> = self.joiner.lead.iter().cloned().collect();
        addresses.extend(self.joiner.configured.iter().cloned());
        // Its own recorded address too: hearing itself there shows that it is only an alias.
        addresses.extend(membership.members.keys().filter_map(|id| self.address_of(*id)).cloned());
        addresses.remove(&self.profile.address);
        addresses.iter().for_each(|address| self.ask_to_join(address));
    }

    fn ask_to_join(&mut self, address: &Address) {
        let (format, profile) = (self.state.format.clone(), self.profile.clone());
        self.outbox.ask(address, Admission::Join { token: self.boot, format, profile });
    }

    /// The frame is for an earlier incarnation. This is how a node finds its cluster again if it
    /// has no join addresses, or the members at those are gone.
    pub(super) fn handle_frame_for_lost_self(&mut self, from: Peer) {
        (self.joiner.lead, self.joiner.sought_at) = (Some(from.address), Some(self.now));
    }

    /// Returns whether the node was empty and free, and so now belongs to `database`.
    fn adopt_database(&mut self, database: DatabaseId) -> bool {
        if self.state.database.is_some() {
            return false;
        }
        tracing::info!(%database, "joining");
        self.give_up_founding(Error::new(
            ErrorKind::AlreadyInitialized,
            format!("this node has just joined database {database}"),
        ));
        self.state.database = Some(database);
        self.disk.save_vote();
        true
    }

    fn handle_join(
        &mut self,
        from: Peer,
        database: Option<DatabaseId>,
        token: u64,
        format: &str,
        profile: Profile,
    ) {
        if from.seat == self.seat() && token == self.boot {
            self.joiner.reached = true;
            return;
        }
        if self.state.database.is_none() || from == self.me() {
            return;
        }
        if let Err(error) = self.check_format(&from, format) {
            return self.refuse(&from, Some(token), error);
        }
        self.show_presence(&from);
        let (id, membership) = (from.seat.id, self.log.membership());
        if membership.removed.contains(&id) {
            // Only a leader can be sure that the id was not added again since.
            if let Role::Leader(leader) = &self.role
                && self.knows_commit(leader)
                && self.log.membership_at(self.commit).removed.contains(&id)
            {
                let index = self.log.membership_at(self.commit).index;
                return self.outbox.reply(&from, Admission::Removed { index });
            }
            if self.is_leader() {
                return;
            }
        }
        if !self.is_leader() {
            return self.direct_joiner(&from, token);
        }
        if let Err(error) = self.check_joiner(from.seat, &profile) {
            // After a quick restart, the process before is still remembered as alive.
            let restarted = membership.profile(id).is_some_and(|p| p.address == profile.address);
            // A member at a new address has just been asked whether it may move.
            let is_new_here = self.contact(from.seat).is_some_and(|it| {
                it.peer == from && self.now.since(it.since) < 2 * self.election_timeout()
            });
            let may_answer =
                is_new_here && membership.seat(id).is_some() && self.speaks(from.seat, 2);
            if error.kind() != ErrorKind::Refused || !(restarted || may_answer) {
                self.refuse(&from, Some(token), error);
            }
        } else if database.is_none() {
            self.outbox.reply(&from, Admission::Welcome { token });
        } else if let Role::Leader(leader) = &mut self.role
            && leader.joins.len() < MAX_MEMBERS
        {
            leader.joins.insert(id, (from.seat, profile));
        }
    }

    fn direct_joiner(&mut self, from: &Peer, token: u64) {
        let id = from.seat.id;
        let lost_vote = self.log.membership().voting_seat(id).is_some_and(|seat| seat != from.seat);
        if let Some(leader) = self.followed().map(|leader| leader.address.clone()) {
            self.outbox.reply(from, Admission::Redirect { token, leader });
        } else if lost_vote && self.is_long_leaderless() {
            let message = format!(
                "node {id} has lost its storage, and can vote again only after a majority of the \
                 other voters elects a leader. Node {} has {}",
                self.seat().id,
                self.why_no_leader(),
            );
            self.refuse(from, Some(token), Error::new(ErrorKind::NoLeader, message));
        }
    }

    fn handle_invite(
        &mut self,
        from: &Peer,
        database: Option<DatabaseId>,
        token: u64,
        id: NodeId,
        format: &str,
    ) {
        let Some(database) = database else { return };
        if id != self.seat().id {
            let (address, own) = (&self.profile.address, self.seat().id);
            let message = format!("the node at {address:?} has id {own}, not {id}");
            return self.refuse(from, Some(token), Error::new(ErrorKind::Mismatch, message));
        }
        if let Err(error) = self.check_format(from, format) {
            return self.refuse(from, Some(token), error);
        }
        // Its own invitation arrived, so the address is an alias and not one to take back.
        self.joiner.reached |= from.seat == self.seat();
        self.adopt_database(database);
        self.outbox.reply(from, Admission::Accept { token, profile: self.profile.clone() });
    }

    fn handle_removed(&mut self, index: Index) {
        // A later membership in this log, or a live leader, means that the news is old.
        let membership = self.log.membership();
        let added_since = membership.index > index && membership.contains(self.seat());
        if !added_since && !self.is_leader() && !self.joiner.removed {
            rare!(ToldRemoved);
            self.role = Role::Follower(None);
            self.note_removed();
        }
    }

    pub(super) fn note_removed(&mut self) {
        tracing::warn!("this node was removed from the cluster");
        self.joiner.removed = true;
    }

    pub fn is_removed(&self) -> bool {
        self.joiner.removed
    }

    pub(super) fn check_format(&self, from: &Peer, theirs: &str) -> Result<()> {
        if theirs == self.state.format {
            return Ok(());
        }
        let (other, me, ours) = (from.seat.id, self.seat().id, &self.state.format);
        let message = format!(
            "node {other} has the state format {theirs:?}, but node {me} has {ours:?}; all nodes \
             of a cluster need the same kind of state machine"
        );
        Err(Error::new(ErrorKind::Mismatch, message))
    }

    /// Shows `error` in the status of both nodes.
    pub fn refuse(&mut self, peer: &Peer, token: Option<u64>, error: Error) {
        self.report(&error);
        self.outbox.reply(peer, Admission::Refuse { token, error });
    }

    fn handle_refusal(&mut self, from: &Peer, token: Option<u64>, error: Error) {
        if token.is_some_and(|token| self.is_founding_with(token)) {
            return self.give_up_founding(error);
        }
        if let Some(token) = token {
            self.handle_invited(token, Err(error.clone()));
        }
        if error.kind() == ErrorKind::Corrupt {
            self.offer_latest_snapshot(from.seat);
        }
        // A late copy of this founder's own reservation is refused once the cluster exists.
        if error.kind() != ErrorKind::AlreadyInitialized {
            self.report(&error);
        }
    }
}
