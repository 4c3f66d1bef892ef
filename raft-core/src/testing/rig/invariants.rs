//! The rules that hold at every step: Figure 3.2's, and those that they rest on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::check::{Check, require};
use super::disk_image::{Disk, DiskImage};
use crate::format::{Body, LogId, Membership};
use crate::ids::Seat;
use crate::protocol::{Envelope, Message, Protocol, Route, Rpc, VoteKind};
use crate::{DatabaseId, Index, NodeId, Term};

/// One process as it was last seen.
#[derive(Default)]
pub struct Observed {
    term: Term,
    commit: Index,
    applied: Index,
    last: LogId,
    led: Option<Term>,
}

#[derive(Default)]
pub struct Invariants {
    /// Each host's disks, the current one last. A wiped one still shows what it had promised.
    pub disks: BTreeMap<NodeId, Vec<Disk>>,
    /// Something new was asked for. Until then, nothing may end rollback.
    pub move_up_wanted: bool,
    database: Option<DatabaseId>,
    /// Each term's leader, and its boot.
    leaders: BTreeMap<Term, (Seat, u64)>,
    /// Every batch in any log, with the entry before it.
    batches: BTreeMap<LogId, (LogId, Bytes)>,
    committed: BTreeMap<Index, Term>,
    /// The last entry committed during each term.
    committed_in: BTreeMap<Term, LogId>,
    memberships: BTreeMap<LogId, Arc<Membership>>,
    /// The campaigns that ask for real votes, and not pre-votes.
    elections: BTreeMap<u64, Seat>,
}

impl Invariants {
    pub fn observe(&mut self, node: &Protocol, before: &mut Observed) -> Check {
        let (id, log) = (node.seat().id, node.log());
        require(node.term() >= before.term, "a node's term never falls", || format!("node {id}"))?;
        let forward = node.commit() >= before.commit && node.applied() >= before.applied;
        require(forward, "the commit and applied index never fall", || format!("node {id}"))?;
        require(node.applied() <= node.commit(), "only committed entries are applied", || {
            format!("node {id} applied {}", node.applied())
        })?;

        let intact = before.last.index < log.base().index || log.contains(before.last);
        require(intact || before.led != Some(node.term()), "Leader Append-Only", || {
            format!("node {id} dropped {:?}", before.last)
        })?;
        if log.last() != before.last {
            self.check_new_batches(node, if intact { before.last.index } else { before.commit })?;
        }
        if node.commit() > before.commit {
            self.check_commit(node)?;
        }
        if node.is_leader() {
            self.check_leader(node)?;
        }
        *before = Observed {
            term: node.term(),
            commit: node.commit(),
            applied: node.applied(),
            last: log.last(),
            led: node.is_leader().then_some(node.term()),
        };
        Ok(())
    }

    fn check_new_batches(&mut self, node: &Protocol, after: Index) -> Check {
        for batch in node.log().cached_after(after) {
            let previous = node.log().id_at(batch.first().previous()).unwrap_or_default();
            let found = (previous, batch.record().data);
            let known = self.batches.entry(batch.id()).or_insert_with(|| found.clone());
            require(*known == found, "Log Matching", || {
                format!("node {} has another {batch:?}, or another entry before it", node.seat().id)
            })?;
            let rule = "stored data moves up only when it must";
            require(batch.version() == 1 || self.move_up_wanted, rule, || format!("{batch:?}"))?;
            if let Body::Membership(membership) = batch.body() {
                self.memberships.insert(batch.id(), membership.clone());
            }
        }
        Ok(())
    }

    fn check_commit(&mut self, node: &Protocol) -> Check {
        let (me, index) = (node.seat().id, node.commit());
        let Some(id) = node.log().id_at(index) else {
            return Err((
                "State Machine Safety",
                format!("node {me} lacks its committed entry {index}"),
            ));
        };
        let tip = self.committed.last_key_value().map(|(index, _)| *index).unwrap_or_default();
        let mut at = id;
        while at.index > tip {
            self.committed.insert(at.index, at.term);
            at = self.batches.get(&at).map(|(previous, _)| *previous).unwrap_or_default();
        }
        let agrees = self.committed.get(&at.index).copied().unwrap_or_default() == at.term;
        require(agrees && (index <= tip || at.index == tip), "State Machine Safety", || {
            format!("node {me} commits {id:?}, which conflicts with a committed entry")
        })?;
        if index > tip {
            // Until then, a rival with a later last entry can win and replace it (Figure 3.7).
            let rule = "a leader commits only through an entry of its own term";
            require(id.term == node.term() || !node.is_leader(), rule, || {
                format!("node {me} commits {id:?} in term {}", node.term())
            })?;
            self.committed_in.insert(node.term(), id);
            self.check_durable(node, id)?;
        }
        Ok(())
    }

    fn check_durable(&self, node: &Protocol, id: LogId) -> Check {
        let data = self.batches.get(&id).map(|(_, data)| data);
        let holds = |image: &DiskImage| {
            image.records.get(&id.index) == data
                || image.manifest.as_ref().is_some_and(|it| it.last.index >= id.index)
        };
        let latest = node.log().membership();
        // The latest may have been appended in the same turn, after the commit.
        let earlier = node.log().membership_at(latest.index.previous());
        let durable =
            [latest, earlier].iter().any(|it| has_quorum(it, |seat| self.ask(seat, holds)));
        require(durable, "a committed entry is on the disks of a majority", || {
            format!("node {} commits {id:?}", node.seat().id)
        })
    }

    fn ask(&self, seat: Seat, question: impl Fn(&DiskImage) -> bool) -> bool {
        self.disks.get(&seat.id).into_iter().flatten().any(|disk| {
            let image = disk.lock();
            image.state.as_ref().is_some_and(|state| state.seat == seat) && question(&image)
        })
    }

    fn check_leader(&mut self, node: &Protocol) -> Check {
        let (seat, term, log) = (node.seat(), node.term(), node.log());
        let first = *self.leaders.entry(term).or_insert((seat, node.boot()));
        require(first == (seat, node.boot()), "Election Safety", || {
            format!("nodes {} and {} both lead term {term}", first.0.id, seat.id)
        })?;
        if let Some((_, id)) = self.committed_in.range(..term).next_back() {
            require(
                id.index < log.base().index || log.contains(*id),
                "Leader Completeness",
                || format!("node {} leads term {term} without {id:?}", seat.id),
            )?;
        }
        let superseded = self.leaders.last_key_value().is_some_and(|(latest, _)| *latest > term);
        require(!(superseded && node.has_lease()), "no leader is elected during a lease", || {
            format!("node {} still has a lease for term {term}", seat.id)
        })
    }

    /// Checks a frame as it leaves a node whose disk is `image`.
    pub fn check_sent(&mut self, envelope: &Envelope, image: &DiskImage) -> Check {
        let (sender, stored) = (envelope.from.seat.id, image.state.as_ref());
        // A relayed frame was checked when it left its sender.
        let is_own = !matches!(envelope.header.route, Route::RelayedBy(_));
        let (Message::Raft(term, rpc), true) = (&envelope.message, is_own) else { return Ok(()) };
        if let Some(database) = envelope.database {
            let first = *self.database.get_or_insert(database);
            require(first == database, "there is at most one cluster", || {
                format!("node {sender}")
            })?;
        }
        let vote = match rpc {
            Rpc::VoteRequest { campaign, kind: VoteKind::Real | VoteKind::Transfer, .. } => {
                self.elections.insert(*campaign, envelope.from.seat);
                Some(envelope.from.seat)
            }
            Rpc::VoteReply { campaign, granted: true } => self.elections.get(campaign).copied(),
            _ => None,
        };
        let durable = stored.is_some_and(|state| {
            state.term > *term || (state.term == *term && vote.is_none_or(|_| state.vote == vote))
        });
        require(durable, "a term or vote is synced before a peer hears of it", || {
            format!("node {sender} sends {rpc:?} in term {term}")
        })
    }

    /// Lets a script go on with a new database, after a recovery.
    #[cfg(test)]
    pub fn forget_history(&mut self) {
        *self = Self {
            disks: std::mem::take(&mut self.disks),
            move_up_wanted: self.move_up_wanted,
            ..Self::default()
        };
    }

    /// Whether every membership that is or may come into force keeps a quorum of its disks, even
    /// without that of `also_wiped`. If not, the cluster may rightly wait for ever.
    pub fn can_recover(&self, also_wiped: Option<NodeId>) -> bool {
        let survives = |seat: Seat| {
            let current = self.disks.get(&seat.id).and_then(|disks| disks.last());
            let stored = current.and_then(|disk| Some(disk.lock().state.as_ref()?.seat));
            stored == Some(seat) && also_wiped != Some(seat.id)
        };
        let is_committed = |id: &&LogId| self.committed.get(&id.index) == Some(&id.term);
        let known = self.memberships.keys().rfind(is_committed);
        let relevant = self.memberships.range(known.copied().unwrap_or_default()..);
        relevant.into_iter().all(|(_, membership)| has_quorum(membership, survives))
    }
}

/// Written apart from the protocol's own arithmetic, so that a fault there does not hide here.
fn has_quorum(membership: &Membership, counts: impl Fn(Seat) -> bool) -> bool {
    let sides = [&membership.voters, &membership.outgoing];
    let majority =
        |side: &&BTreeSet<Seat>| 2 * side.iter().filter(|seat| counts(**seat)).count() > side.len();
    majority(&sides[0]) && (sides[1].is_empty() || majority(&sides[1]))
}
