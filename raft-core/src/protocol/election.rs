//! Choosing a leader (§3.4, §3.6), with pre-vote (§9.6) and stickiness (§4.2.3).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::message::{Peer, Rpc, VoteKind};
use super::quorum::quorum_value;
use super::{Output, Protocol, Role, Time};
use crate::Term;
use crate::format::{Address, LogId};
use crate::ids::Seat;

/// The most that a follower waits for each one ahead of it when the leader's process is gone.
const FAILOVER_STAGGER: Duration = Duration::from_millis(5);

pub struct Timers {
    pub election_at: Time,
    /// Until then, a leader may be serving reads on this node's word (§6.4.1).
    pub promised_until: Time,
    /// Until then, the leader is known to be gone, so campaigns are retried quickly.
    pub hurry_until: Time,
    /// When this node last led or heard a leader, or else started.
    pub leader_seen_at: Time,
    /// Since then, how many sources of a fetch were given up.
    pub failed_fetches: u32,
    /// When this process last came out of a pause.
    woke_at: Time,
}

impl Timers {
    pub fn new(now: Time, promise: Duration) -> Self {
        let promised_until = now + promise;
        Self {
            election_at: now,
            promised_until,
            hurry_until: now,
            leader_seen_at: now,
            failed_fetches: 0,
            woke_at: now,
        }
    }
}

pub struct Campaign {
    id: u64,
    kind: VoteKind,
    granted: BTreeSet<Seat>,
    /// The voters that refused only because their log is newer.
    ahead: BTreeMap<Seat, (LogId, Peer)>,
    /// It leaves this election to a rival, and only listens for who is ahead.
    yielded: bool,
}

impl Protocol {
    /// A sole voter has no leader to wait for.
    pub(super) fn start_election_timer(&mut self) {
        let me = self.seat();
        if !quorum_value(self.log.membership(), |seat| seat == me) {
            self.reset_election_timer();
        }
    }

    /// Followers of one leader start their timers together. Each draws early in its own share of
    /// the range, so the first stands sooner than by chance alone, and well before the second.
    pub(super) fn reset_election_timer(&mut self) {
        let timeout = self.election_timeout();
        let wait = if self.followed().is_some() {
            let (ahead, followers) = self.place_in_line();
            let share = timeout / followers.max(ahead + 1);
            timeout + share * ahead + self.one_to_two(share / 12)
        } else {
            self.one_to_two(timeout)
        };
        self.timers.election_at = self.now + wait;
    }

    fn one_to_two(&mut self, span: Duration) -> Duration {
        span + Duration::from_nanos(self.rng.u64(..=span.as_nanos() as u64))
    }

    pub(super) fn check_election_timer(&mut self) {
        if self.is_leader() || self.now < self.timers.election_at {
            return;
        }
        if self.now < self.timers.promised_until {
            self.timers.election_at = self.timers.promised_until + self.stagger();
        } else if matches!(self.role, Role::Fetcher(_)) {
            self.drop_source();
        } else if !self.may_campaign() || self.stays_back() {
            self.role = Role::Follower(None);
            self.reset_election_timer();
        } else if let Some(sources) = self.logs_in_the_way() {
            self.fetch_from(sources);
        } else {
            self.campaign(VoteKind::Pre);
        }
    }

    /// The voters whose newer logs alone cost this campaign its quorum, the newest last. They have
    /// had a whole timeout to stand themselves.
    fn logs_in_the_way(&self) -> Option<Vec<Peer>> {
        let Role::Candidate(Campaign { granted, ahead, .. }) = &self.role else { return None };
        let would_vote = |seat| granted.contains(&seat) || ahead.contains_key(&seat);
        let is_hurried = self.now < self.timers.hurry_until;
        if ahead.is_empty() || is_hurried || !quorum_value(self.log.membership(), would_vote) {
            return None;
        }
        let mut sources: Vec<_> = ahead.values().collect();
        sources.sort_by_key(|(last, _)| *last);
        Some(sources.into_iter().map(|(_, peer)| peer.clone()).collect())
    }

    /// The whole process was paused, so the silence was its own. Peers in the same process, or on
    /// the same paused machine, get time to be heard. A follower grants that once for each silence.
    pub(super) fn note_pause(&mut self) {
        match &mut self.role {
            Role::Leader(leader) => leader.awake_since = self.now,
            Role::Follower(Some(_)) if self.timers.leader_seen_at >= self.timers.woke_at => {
                self.reset_election_timer();
            }
            _ => {}
        }
        self.timers.woke_at = self.now;
    }

    pub(super) fn may_campaign(&self) -> bool {
        let (me, membership) = (self.seat(), self.log.membership());
        // Until its removal is committed, a node may be the only one that can win (§4.2.2).
        let still_needed = membership.index > self.commit
            && self.log.membership_at(membership.index.previous()).votes(me);
        let eligible = (membership.votes(me) || still_needed) && self.stray_from().is_none();
        eligible && !self.retiring && !self.joiner.removed
    }

    /// The recorded address, if nothing shows that this process is the one there. A copy of a
    /// member's storage, started somewhere else, must not act as that member.
    pub(super) fn stray_from(&self) -> Option<&Address> {
        let membership = self.log.membership();
        let recorded = &membership.profile(self.seat().id)?.address;
        let at_home =
            self.joiner.reached || self.joiner.may_move || *recorded == self.profile.address;
        (!at_home && membership.members.len() > 1).then_some(recorded)
    }

    pub(super) fn campaign(&mut self, kind: VoteKind) {
        let me = self.seat();
        if kind != VoteKind::Pre {
            self.state.term = self.term().next();
            self.state.vote = Some(me);
            self.disk.save_vote();
            self.outbox.emit(Output::Campaigned);
            tracing::info!(term = %self.term(), "standing for election");
        }
        let id = self.rng.u64(..);
        let (granted, ahead) = ([me].into(), BTreeMap::new());
        self.role = Role::Candidate(Campaign { id, kind, granted, ahead, yielded: false });
        let wait = match kind {
            _ if self.now >= self.timers.hurry_until => self.election_timeout(),
            VoteKind::Pre => self.config.heartbeat_interval() / 2,
            VoteKind::Real | VoteKind::Transfer => self.config.heartbeat_interval(),
        };
        self.timers.election_at = self.now + self.one_to_two(wait);

        let (membership, last) = (self.log.membership(), self.log.last());
        for &seat in membership.voters.union(&membership.outgoing).filter(|seat| **seat != me) {
            if let Some(profile) = membership.profile(seat.id) {
                let voter = Peer { seat, address: profile.address.clone() };
                let request = Rpc::VoteRequest { campaign: id, kind, last };
                self.outbox.rpc(&voter, self.state.term, request);
            }
        }
        self.count_votes();
    }

    /// Membership plays no part here: a node may be a voter before it knows (§4.1).
    pub(super) fn handle_vote_request(
        &mut self,
        from: Peer,
        term: Term,
        campaign: u64,
        kind: VoteKind,
        last: LogId,
    ) {
        self.joiner.reached = true;
        self.note_campaign_of(from.seat);
        let loyal = kind != VoteKind::Transfer && self.is_loyal();
        if loyal {
            rare!(VoteRefusedBySticking);
        } else if kind != VoteKind::Pre && term > self.term() {
            self.become_follower(term);
        }
        let up_to_date = last >= self.log.last();
        let free = match kind {
            VoteKind::Pre => self.can_vote(),
            VoteKind::Real | VoteKind::Transfer => {
                self.state.vote.is_none_or(|vote| vote == from.seat)
            }
        };
        if kind == VoteKind::Pre && !loyal && free && !up_to_date && self.speaks(from.seat, 2) {
            let behind = Rpc::Behind { campaign, last: self.log.last() };
            return self.outbox.rpc(&from, self.state.term, behind);
        }
        let granted = !loyal && term >= self.term() && up_to_date && free;
        if granted && kind != VoteKind::Pre {
            self.state.vote = Some(from.seat);
            self.disk.save_vote();
            self.role = Role::Follower(None);
            self.reset_election_timer();
        } else if granted {
            self.yield_to(from.seat, last);
            self.fetch_own_promotion(&from, term, last);
        }
        // A refusal carries our term too, which a node that was cut off needs to stand at all.
        self.outbox.rpc(&from, self.state.term, Rpc::VoteReply { campaign, granted });
    }

    fn is_loyal(&self) -> bool {
        let has_leader = match &self.role {
            Role::Leader(_) => true,
            Role::Follower(Some(_)) => {
                self.now.since(self.timers.leader_seen_at) < self.election_timeout()
            }
            _ => false,
        };
        has_leader || self.now < self.timers.promised_until
    }

    /// Avoids a split vote with a node that was just granted a pre-vote.
    fn yield_to(&mut self, rival: Seat, rival_last: LogId) {
        let is_better = rival_last > self.log.last() || rival < self.seat();
        let timeout = self.election_timeout();
        match &mut self.role {
            Role::Candidate(Campaign { kind: VoteKind::Pre, yielded, .. }) => *yielded |= is_better,
            // Once for each silence, or a rival that cannot win would hold this node back for ever.
            Role::Follower(_)
                if self.timers.election_at.since(self.timers.leader_seen_at) < 2 * timeout =>
            {
                let soonest = self.now + self.config.heartbeat_interval();
                self.timers.election_at = self.timers.election_at.max(soonest);
            }
            _ => {}
        }
    }

    pub(super) fn handle_vote_reply(&mut self, from: Seat, term: Term, id: u64, granted: bool) {
        if term > self.term() {
            self.become_follower(term);
        } else if let Role::Candidate(campaign) = &mut self.role
            && campaign.id == id
            && granted
            && (campaign.kind == VoteKind::Pre || term == self.state.term)
        {
            campaign.granted.insert(from);
            self.count_votes();
        }
    }

    /// A later term does not end the campaign, which has asked for no vote yet.
    pub(super) fn handle_behind(&mut self, from: Peer, term: Term, id: u64, last: LogId) {
        let is_later = term > self.term();
        match &mut self.role {
            Role::Candidate(campaign) if campaign.id == id && campaign.kind == VoteKind::Pre => {
                campaign.ahead.insert(from.seat, (last, from));
                self.take_term(term);
            }
            _ if is_later => self.become_follower(term),
            _ => {}
        }
    }

    pub(super) fn count_votes(&mut self) {
        let Role::Candidate(campaign) = &self.role else { return };
        let has_granted = |seat| campaign.granted.contains(&seat);
        if campaign.yielded || !quorum_value(self.log.membership(), has_granted) {
            return;
        }
        if campaign.kind == VoteKind::Pre {
            self.campaign(VoteKind::Real);
        } else if self.disk.vote_is_synced() {
            self.become_leader(campaign.kind == VoteKind::Transfer);
        }
    }

    pub(super) fn take_term(&mut self, term: Term) {
        if term > self.term() {
            (self.state.term, self.state.vote) = (term, None);
            self.disk.save_vote();
        }
    }

    /// Follows nobody yet, in `term` if that is later than the current one.
    pub(super) fn become_follower(&mut self, term: Term) {
        self.take_term(term);
        if let Role::Leader(leader) = std::mem::replace(&mut self.role, Role::Follower(None)) {
            tracing::info!(term = %self.term(), "no longer the leader");
            self.abandon_operations(leader.operations);
            self.timers.leader_seen_at = self.now;
            self.reset_election_timer();
        }
    }

    /// Nothing listens at `address` any more. If that was the leader, waiting out a timeout is
    /// pointless. A false report costs only this node's loyalty, which is a minority's.
    pub fn handle_peer_gone(&mut self, address: &str) {
        self.note_contact_gone(address);
        match &mut self.role {
            Role::Leader(leader) => leader.note_gone(address),
            Role::Follower(Some(following)) if *following.leader.address == *address => {
                rare!(FastFailover);
                tracing::info!(leader = %following.leader.seat.id, "the leader's process is gone");
                self.give_up_on_leader();
            }
            _ => {}
        }
    }

    pub(super) fn give_up_on_leader(&mut self) {
        if self.followed().is_some() {
            let start = self.now.max(self.timers.promised_until);
            self.timers.election_at = start + self.stagger();
            self.timers.hurry_until = start + self.election_timeout();
            self.role = Role::Follower(None);
        }
    }

    /// Spreads out followers that would otherwise all stand at the same moment.
    fn stagger(&self) -> Duration {
        (self.config.heartbeat_interval() / 4).min(FAILOVER_STAGGER) * self.place_in_line().0
    }

    /// Of the voters other than the leader: how many come before this node, and how many there are.
    fn place_in_line(&self) -> (u32, u32) {
        let leader = self.followed().map(|leader| leader.seat);
        let line = self.log.membership().voters.iter().filter(|seat| Some(**seat) != leader);
        (line.clone().filter(|seat| **seat < self.seat()).count() as u32, line.count() as u32)
    }
}
