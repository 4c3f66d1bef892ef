//! Reads that bypass the log (§6.4), and leases (§6.4.1).

use std::time::Duration;

use super::leader::{Leader, WaitingRead};
use super::message::{Peer, ReadKind, ReadTicket, Round, Rpc};
use super::quorum::quorum_value;
use super::{Output, Protocol, Role, Time};
use crate::{Index, Term};

/// Each entry stands for all of one node's reads at the time, so this is far from ordinary use.
const MAX_WAITING_READS: usize = 4096;
/// A round's number can run a little ahead of the clock.
const LEASE_MARGIN: Duration = Duration::from_millis(1);

/// This node's own reads, by kind. They are numbered, and served in runs.
#[derive(Default)]
pub struct LocalReads([ReadQueue; 2]);

#[derive(Default)]
struct ReadQueue {
    wanted: u64,
    served: u64,
    /// The latest request to a leader: its number, term and time.
    asked: Option<(u64, Term, Time)>,
}

impl Protocol {
    /// Asks for an index that is safe to read at. [`Output::ReadReady`] names the number.
    pub fn request_read(&mut self, kind: ReadKind) -> u64 {
        let queue = &mut self.reads.0[kind as usize];
        queue.wanted += 1;
        queue.wanted
    }

    pub(super) fn handle_read_request(&mut self, from: Peer, ticket: ReadTicket) {
        self.queue_read(Some(from), ticket);
    }

    pub(super) fn handle_read_reply(&mut self, ticket: ReadTicket, index: Index) {
        let ReadTicket { boot, kind, number } = ticket;
        let queue = &mut self.reads.0[kind as usize];
        if boot == self.boot && queue.served < number && number <= queue.wanted {
            queue.served = number;
            self.outbox.emit(Output::ReadReady { kind, number, index });
            self.handle_leader_commit(self.term(), index);
        }
    }

    pub(super) fn step_reads(&mut self) {
        self.ask_for_reads(ReadKind::Quorum);
        self.ask_for_reads(ReadKind::Lease);
        self.serve_confirmed_reads();
        // One round at a time: the reads that arrive meanwhile share the next.
        if let Role::Leader(leader) = &self.role
            && let Some(newest) = leader.reads.back()
            && newest.after == leader.round
            && self.confirmed_round(leader) == leader.round
        {
            let membership = self.log.membership().clone();
            self.begin_round(|seat| membership.votes(seat));
            self.serve_confirmed_reads();
        }
    }

    fn ask_for_reads(&mut self, kind: ReadKind) {
        let is_leader = self.is_leader();
        let queue = &mut self.reads.0[kind as usize];
        if queue.wanted == queue.served {
            return;
        }
        let under_way = queue.asked.is_some_and(|(number, term, at)| {
            let covers = if is_leader { number == queue.wanted } else { number > queue.served };
            covers
                && term == self.state.term
                && self.now.since(at) < self.config.heartbeat_interval()
        });
        if under_way {
            return;
        }
        let ticket = ReadTicket { boot: self.boot, kind, number: queue.wanted };
        let asked = Some((ticket.number, self.state.term, self.now));
        match &self.role {
            Role::Leader(_) => {
                queue.asked = asked;
                self.queue_read(None, ticket);
            }
            Role::Follower(Some(following)) => {
                queue.asked = asked;
                self.outbox.rpc(&following.leader, self.state.term, Rpc::ReadRequest(ticket));
            }
            _ => {}
        }
    }

    fn queue_read(&mut self, from: Option<Peer>, ticket: ReadTicket) {
        if ticket.kind == ReadKind::Lease && self.has_lease() {
            rare!(LeaseRead);
            self.serve_read(from, ticket);
        } else if let Role::Leader(leader) = &mut self.role
            && leader.reads.len() < MAX_WAITING_READS
        {
            leader.reads.push_back(WaitingRead { from, ticket, after: leader.round });
        }
    }

    fn serve_confirmed_reads(&mut self) {
        let Role::Leader(leader) = &self.role else { return };
        if leader.reads.is_empty() || !self.knows_commit(leader) {
            return;
        }
        let confirmed = self.confirmed_round(leader);
        while let Role::Leader(leader) = &mut self.role
            && let Some(read) = leader.reads.pop_front_if(|read| read.after < confirmed)
        {
            self.serve_read(read.from, read.ticket);
        }
    }

    fn serve_read(&mut self, from: Option<Peer>, ticket: ReadTicket) {
        match from {
            Some(peer) => {
                self.outbox.rpc(&peer, self.state.term, Rpc::ReadReply(ticket, self.commit))
            }
            None => self.handle_read_reply(ticket, self.commit),
        }
    }

    /// Until it commits an entry of its own, a leader does not know how far others did.
    pub(super) fn knows_commit(&self, leader: &Leader) -> bool {
        self.commit >= leader.first_index
    }

    pub(super) fn confirmed_round(&self, leader: &Leader) -> Round {
        quorum_value(self.log.membership(), |seat| match leader.followers.get(&seat) {
            _ if seat == self.seat() => leader.round,
            Some(progress) => progress.round,
            None => Round::default(),
        })
    }

    /// How long a heartbeat asks followers to refuse votes.
    pub(super) fn lease_promise(&self) -> Duration {
        if self.config.lease_reads { self.election_timeout() } else { Duration::ZERO }
    }

    pub fn has_lease(&self) -> bool {
        let Role::Leader(leader) = &self.role else { return false };
        let round = self.confirmed_round(leader);
        let length = self.lease_promise().div_f64(1.0 + self.config.max_clock_drift);
        let end = Time(Duration::from_nanos(round.0)) + length.saturating_sub(LEASE_MARGIN);
        let granted = self.config.lease_reads && round > Round::default();
        granted && self.now < end && !leader.lease_given_up && self.knows_commit(leader)
    }
}
