//! A leadership: how it begins, takes entries, shows that it is alive, and ends.

use std::time::Duration;

use super::leader::Leader;
use super::message::{Peer, Round, Rpc};
use super::progress::Progress;
use super::{Protocol, Role};
use crate::format::{Batch, Body, Item, Stamp};
use crate::ids::Seat;
use crate::{Index, Term};

impl Protocol {
    pub(super) fn become_leader(&mut self, inherited: bool) {
        tracing::info!(term = %self.term(), "elected leader");
        let first_index = self.log.last().index.next();
        self.role = Role::Leader(Box::new(Leader {
            awake_since: self.now,
            inherited,
            first_index,
            ..Leader::default()
        }));
        self.outbox.notice = None;
        self.joiner.removed = false;
        (self.detour, self.timers.failed_fetches) = (None, 0);
        self.track_members();
        // Entries of earlier terms are committed only through one of this term (§3.6.2).
        self.append_single(Body::Noop);
        self.begin_round(|_| true);
    }

    /// Makes the followers those of the latest membership. A new incarnation starts from nothing.
    ///
    /// A replaced incarnation is tracked for as long as it holds a vote: its storage may only have
    /// been unmounted, and the quorum may need it.
    pub(super) fn track_members(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        let (membership, next) = (self.log.membership(), self.log.last().index.next());
        leader.followers.retain(|seat, progress| {
            if membership.seat(seat.id).is_none() {
                leader.departed.push(progress.peer.clone());
            }
            membership.contains(*seat) || membership.votes(*seat)
        });
        let voters = membership.voters.union(&membership.outgoing).copied();
        let seats = membership.profiles().map(|(seat, _)| seat).chain(voters);
        for seat in seats.filter(|seat| seat.id != self.state.seat.id) {
            let Some(profile) = membership.profile(seat.id) else { continue };
            let peer = Peer { seat, address: profile.address.clone() };
            let fresh = || Progress::new(peer.clone(), next, self.now);
            leader.followers.entry(seat).or_insert_with(fresh).peer = peer.clone();
        }
    }

    /// Whether this node leads and has room, and is not handing over (§3.10).
    pub fn takes_items(&self) -> bool {
        let Role::Leader(leader) = &self.role else { return false };
        let has_room = leader.unapplied_size < self.config.max_queue_size.bytes();
        has_room && leader.transfer.is_none() && !self.disk_is_far_behind()
    }

    /// Appends one batch. Ask [`takes_items`](Self::takes_items) first.
    pub fn append_items(&mut self, items: &[Item]) {
        self.append_own(|first, term, stamp| Batch::of_items(first, term, stamp, items));
    }

    pub(super) fn append_single(&mut self, body: Body) {
        self.append_own(|first, term, stamp| Batch::single(first, term, stamp, body));
    }

    fn append_own(&mut self, make: impl FnOnce(Index, Term, Stamp) -> Batch) {
        let Role::Leader(leader) = &mut self.role else { return };
        let elapsed_millis = leader.unlogged_time.as_millis() as u64;
        leader.unlogged_time -= Duration::from_millis(elapsed_millis);
        let stamp = Stamp { unix_millis: self.unix_millis, elapsed_millis };
        let batch = make(self.log.last().index.next(), self.state.term, stamp);
        leader.appended_at = self.now;
        leader.uncommitted.push_back((batch.last(), self.now));
        leader.unapplied.push_back((batch.last(), batch.size(), elapsed_millis));
        leader.unapplied_size += batch.size();
        leader.unapplied_millis += elapsed_millis;
        if matches!(batch.body(), Body::Noop) {
            leader.latest_noop = (batch.last(), self.now);
        }
        self.log.append(batch);
    }

    /// Sends a heartbeat with a new number to the chosen followers.
    pub(super) fn begin_round(&mut self, chosen: impl Fn(Seat) -> bool) {
        let Role::Leader(leader) = &mut self.role else { return };
        leader.round = Round((self.now.0.as_nanos() as u64).max(leader.round.0 + 1));
        self.send_heartbeats(|progress| chosen(progress.peer.seat));
    }

    pub(super) fn send_heartbeats(&mut self, chosen: impl Fn(&Progress) -> bool) {
        let promise = self.lease_promise();
        let Role::Leader(leader) = &mut self.role else { return };
        let (round, commit) = (leader.round, self.commit);
        for progress in leader.followers.values_mut().filter(|progress| chosen(progress)) {
            progress.sent_commit = commit;
            let heartbeat = Rpc::Heartbeat { round, commit, promise };
            self.outbox.rpc(&progress.peer, self.state.term, heartbeat);
        }
    }

    pub(super) fn tick_leader(&mut self) {
        self.tick_resigning();
        if !self.is_leader() {
            return;
        }
        self.timers.leader_seen_at = self.now;
        self.begin_round(|_| true);
        self.tick_replication();
        self.refuse_outdated_followers();
        self.tick_operations();
        self.tick_transfer();
    }
}
