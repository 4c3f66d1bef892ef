//! What keeps a node from working, in words for an operator.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::time::Duration;

use super::quorum::quorum_value;
use super::{Protocol, Role, Time};
use crate::Error;
use crate::ids::Seat;

const NOTICE_LIFETIME: Duration = Duration::from_secs(30);

impl Protocol {
    /// Longer ago than any ordinary election takes.
    fn is_long_ago(&self, at: Time) -> bool {
        self.now.since(at) >= 4 * self.election_timeout()
    }

    pub(super) fn is_long_leaderless(&self) -> bool {
        self.leader_id().is_none() && self.is_long_ago(self.timers.leader_seen_at)
    }

    /// Shows `error` in the status for a while.
    pub fn report(&mut self, error: &Error) {
        self.outbox.report(error.message(), self.now);
    }

    pub fn problem(&self) -> Option<Cow<'_, str>> {
        let notice = self.outbox.notice.as_ref();
        let notice = notice.filter(|(_, at)| self.now.since(*at) < NOTICE_LIFETIME);
        let text = if self.joiner.removed {
            "this node was removed from the cluster; it returns only if it is added again"
        } else if self.is_disk_stalled() {
            "this node's disk is stalled: a write to it has not completed"
        } else if let Some((text, _)) = notice {
            text
        } else if self.state.database.is_none() {
            "this node is in no cluster yet; it joins by itself if one runs at its join addresses, \
             and a new one needs `init`, once"
        } else if self.is_machine_stalled() {
            "this node's state machine is stalled: committed entries wait, and none is applied"
        } else if self.is_long_leaderless() {
            return Some(self.why_no_leader().into());
        } else {
            return None;
        };
        Some(text.into())
    }

    /// Silence never shows that a node is lost, and `recover` beside a live majority splits the
    /// cluster. So it is advised only when voters have come back without their storage.
    pub(super) fn why_no_leader(&self) -> String {
        let (me, membership) = (self.seat(), self.log.membership());
        let voters = || membership.voters.union(&membership.outgoing).copied();
        let ids = |fits: &dyn Fn(Seat) -> bool| -> BTreeSet<u64> {
            voters().filter(|seat| fits(*seat)).map(|seat| seat.id.get()).collect()
        };
        let answers = |seat| {
            let answered_at = self.contact(seat).and_then(|contact| contact.answered_at);
            seat == me || answered_at.is_some_and(|at| !self.is_long_ago(at))
        };
        let can_vote = |seat| self.contact(seat).is_none_or(|contact| contact.can_vote);
        let is_wiped = |seat: Seat| match self.contacts.get(&seat.id) {
            _ if seat.id == me.id => seat != me,
            Some(contact) => contact.peer.seat != seat && !self.is_long_ago(contact.heard_at),
            None => false,
        };
        let pointed_to = self.joiner.pointed_to.as_ref().filter(|(.., at)| !self.is_long_ago(*at));
        let others = ids(&|seat| seat != me && answers(seat));

        let cause = if self.stray_from().is_some() {
            "this node is not at the address that the cluster has for it, so it does not stand for \
             election; start it there, change its address on the leader, or if its storage is no \
             copy, start it with `may_move` (--may-move)"
                .into()
        } else if self.now < self.timers.promised_until {
            "this node is waiting out a lease that it promised before it restarted".into()
        } else if let Some((leader, peer, _)) = pointed_to {
            format!("this node is cut off from the leader at {leader:?}, which node {peer} follows")
        } else if !quorum_value(membership, |seat| !is_wiped(seat)) && !ids(&is_wiped).is_empty() {
            format!(
                "too few voters are left, since nodes {:?} came back without their storage. Unless \
                 it can be brought back, use `recover` on the survivor with the latest log",
                ids(&is_wiped),
            )
        } else if others.is_empty() {
            "this node is cut off: no other voter answers it; check that they run, and the network"
                .into()
        } else if !quorum_value(membership, answers) {
            let (all, silent) = (ids(&|_| true), ids(&|seat| !answers(seat)));
            format!(
                "too few voters: of {all:?}, nodes {silent:?} do not answer; check that they run, and the network"
            )
        } else if let Role::Fetcher(fetch) = &self.role {
            format!(
                "waiting for node {}, whose newer log this node is copying",
                fetch.source.seat.id
            )
        } else if !quorum_value(membership, |seat| answers(seat) && can_vote(seat)) {
            let stalled = ids(&|seat| answers(seat) && !can_vote(seat));
            format!("waiting for nodes {stalled:?}, whose disk or state machine is stalled")
        } else {
            format!(
                "waiting for nodes {others:?}, which answer, to agree on a leader; see their status"
            )
        };
        format!("no leader: {cause}")
    }
}
