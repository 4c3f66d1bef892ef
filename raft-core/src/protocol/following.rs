//! The follower's half of replication (§3.5).

use std::time::Duration;

use super::message::{Ack, Peer, Round, Rpc, VoteKind};
use super::{Output, Protocol, Role, Time};
use crate::format::{Batch, LogId};
use crate::{Index, Term};

/// No valid setting asks for a longer promise. Leaders rely on that, so it is part of the format.
const LONGEST_PROMISE: Duration = Duration::from_secs(3600);

pub struct Following {
    pub leader: Peer,
    pub since: Time,
    /// When it last answered a probe of the direct link.
    pub answered_at: Option<Time>,
    /// This log is known to equal the leader's up to here.
    matched: Index,
    leader_commit: Index,
    round: Round,
    acknowledged: Index,
    /// The leader waits for an answer, even if nothing more is synced.
    owes_ack: bool,
}

impl Following {
    /// `None` until a heartbeat has told it.
    pub fn leader_commit(&self) -> Option<Index> {
        (self.round > Round::default()).then_some(self.leader_commit)
    }

    pub fn note_match(&mut self, index: Index) {
        self.matched = self.matched.max(index);
    }
}

impl Protocol {
    pub(super) fn handle_leader_rpc(&mut self, from: Peer, term: Term, rpc: Rpc) {
        if term > self.term() {
            self.become_follower(term);
        } else if self.is_leader() {
            let text = format!("node {} also claims to lead term {term}", from.seat.id);
            return self.outbox.report(&text, self.now);
        }
        self.follow(from);
        match rpc {
            Rpc::Append { epoch, previous, commit, batches } => {
                self.handle_append(epoch, previous, batches);
                self.handle_leader_commit(term, commit);
            }
            Rpc::Heartbeat { round, commit, promise } => {
                self.handle_heartbeat(round, promise.min(LONGEST_PROMISE));
                self.handle_leader_commit(term, commit);
            }
            Rpc::Offer { manifest, chunk_size } => {
                if self.has_all_of(&manifest) {
                    self.note_match(manifest.last.index, true);
                } else if let Some(source) = self.followed().cloned() {
                    self.outbox.emit(Output::Download { source, manifest, chunk_size });
                }
            }
            Rpc::TimeoutNow if self.may_campaign() => self.campaign(VoteKind::Transfer),
            _ => {}
        }
    }

    fn follow(&mut self, leader: Peer) {
        if self.followed() != Some(&leader) {
            tracing::debug!(leader = %leader.seat.id, term = %self.term(), "following");
            self.outbox.notice = None;
            self.timers.failed_fetches = 0;
            self.leave_other_detours(leader.seat);
            self.role = Role::Follower(Some(Following {
                leader,
                since: self.now,
                answered_at: None,
                matched: self.commit,
                leader_commit: self.commit,
                round: Round::default(),
                acknowledged: Index::default(),
                owes_ack: false,
            }));
        }
        self.joiner.note_leader();
        self.timers.leader_seen_at = self.now;
        self.timers.hurry_until = self.now;
        self.reset_election_timer();
    }

    fn handle_heartbeat(&mut self, round: Round, promise: Duration) {
        let Role::Follower(Some(following)) = &mut self.role else { return };
        if round <= following.round {
            return;
        }
        (following.round, following.owes_ack) = (round, true);
        self.timers.promised_until = self.timers.promised_until.max(self.now + promise);
        // A longer promise stays on disk until it has run out.
        let is_longest = self.timers.promised_until <= self.now + promise;
        if promise > self.state.promise || (promise < self.state.promise && is_longest) {
            self.state.promise = promise;
            self.disk.save_vote();
        }
    }

    fn handle_append(&mut self, epoch: u64, previous: LogId, batches: Vec<Batch>) {
        // A rejection would only make the leader send it all again at once.
        if self.disk_is_far_behind() || self.has_excess_backlog() {
            rare!(AppendDropped);
            return;
        }
        let purged = |id: LogId| id.index < self.log.base().index;
        if !purged(previous) && !self.log.contains(previous) {
            rare!(AppendRejected);
            let hint = self.log.last_possible_match(previous).unwrap_or(self.log.base());
            if let Role::Follower(Some(following)) = &self.role {
                self.outbox.rpc(&following.leader, self.state.term, Rpc::Reject { epoch, hint });
            }
            return;
        }

        let is_probe = batches.is_empty();
        let end = self.extend_log(previous, batches);
        self.note_match(end.index, is_probe);
    }

    /// Takes batches that follow `previous`, and returns the last one that the log now has.
    pub(super) fn extend_log(&mut self, previous: LogId, batches: Vec<Batch>) -> LogId {
        let mut end = previous;
        for batch in batches {
            if !batch.follows(end) || batch.term() > self.term() {
                break;
            }
            let id = batch.id();
            // Only a real conflict truncates: this may be an old copy of a message.
            if id.index >= self.log.base().index && !self.log.contains(id) {
                if batch.first() <= self.commit {
                    break;
                }
                self.log.truncate_after(end.index);
                self.log.append(batch);
            }
            end = id;
        }
        end
    }

    fn note_match(&mut self, index: Index, answer_now: bool) {
        if let Role::Follower(Some(following)) = &mut self.role {
            following.note_match(index);
            following.owes_ack |= answer_now;
        }
    }

    /// The leader of `term` has committed `index`. Past `matched`, this log may still hold
    /// another leader's entries, so they do not count.
    pub fn handle_leader_commit(&mut self, term: Term, index: Index) {
        if let Role::Follower(Some(following)) = &mut self.role
            && term == self.state.term
        {
            following.leader_commit = following.leader_commit.max(index);
            self.commit = self.commit.max(following.leader_commit.min(following.matched));
        }
    }

    /// One acknowledgement answers all of a turn's messages.
    pub(super) fn acknowledge(&mut self) {
        let Role::Follower(Some(following)) = &mut self.role else { return };
        let Following { matched, round, .. } = *following;
        let synced = matched.min(self.log.synced());
        if std::mem::take(&mut following.owes_ack) || synced > following.acknowledged {
            following.acknowledged = synced;
            let leader = following.leader.clone();
            let ack = Ack { matched, synced, round, service_version: self.service_version };
            let rpc = if self.speaks(leader.seat, 2) {
                Rpc::Report(ack, self.condition())
            } else {
                Rpc::Ack(ack)
            };
            self.outbox.rpc(&leader, self.state.term, rpc);
        }
    }
}
