//! Creating a cluster (§4.4).
//!
//! The founder first reserves every node at its join addresses. So racing calls, or a call on a
//! member that lost its disk, cannot found a second cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::message::{Admission, Peer};
use super::{Output, Protocol, Time};
use crate::format::{Batch, Body, Membership, Stamp, Versions};
use crate::ids::Seat;
use crate::{DatabaseId, Error, ErrorKind, NodeId, Result};

pub struct Founder {
    started_at: Time,
    attempts: u64,
    attempt: Option<Attempt>,
    reservation: Option<Reservation>,
}

impl Founder {
    pub fn new(now: Time) -> Self {
        Self { started_at: now, attempts: 0, attempt: None, reservation: None }
    }
}

struct Attempt {
    token: u64,
    force: bool,
    began: Time,
    /// By position among the join addresses, those that have not been reserved, and whether
    /// they answered at all.
    open: BTreeMap<u32, bool>,
    /// The nodes reserved, and whether each wants a vote.
    reserved: BTreeMap<NodeId, (Seat, bool)>,
    /// When the cluster came to be. The call ends once the others are in it.
    founded: Option<Time>,
}

struct Reservation {
    founder: Seat,
    token: u64,
    until: Time,
}

fn contested(rival: Seat) -> Error {
    rare!(FoundingRace);
    let message = format!("node {} is founding a cluster with these nodes", rival.id);
    Error::new(ErrorKind::AlreadyInitialized, message)
}

impl Protocol {
    /// Begins to found a cluster, which ends in [`Output::Founded`].
    pub fn handle_init(&mut self, force: bool) -> Result<()> {
        self.check_empty()?;
        if !force {
            self.check_not_sought()?;
        }
        if self.founder.attempt.is_some() {
            return Err(contested(self.seat()));
        }
        if let Some(reservation) = self.reservation() {
            return Err(contested(reservation.founder));
        }
        self.founder.attempts += 1;
        let addresses = (0..).zip(&self.joiner.configured);
        let others = addresses.filter(|(_, address)| **address != self.profile.address);
        self.founder.attempt = Some(Attempt {
            token: self.boot + self.founder.attempts,
            force,
            began: self.now,
            open: others.map(|(slot, _)| (slot, false)).collect(),
            reserved: BTreeMap::new(),
            founded: None,
        });
        self.tick_founding();
        Ok(())
    }

    fn check_not_sought(&self) -> Result<()> {
        if self.joiner.sought_at.is_none_or(|at| self.now.since(at) >= 4 * self.election_timeout())
        {
            return Ok(());
        }
        let message =
            "a cluster is looking for this node, which has lost its storage; it rejoins by itself";
        Err(Error::new(ErrorKind::AlreadyInitialized, message))
    }

    /// All the nodes at the join addresses may have lost their storage together. The rest of their
    /// cluster then calls within one election, as a leader or as a candidate.
    fn has_listened(&self, attempt: &Attempt) -> bool {
        let span = 2 * self.election_timeout() + self.config.heartbeat_interval();
        attempt.reserved.keys().all(|id| *id == self.seat().id)
            || self.now.since(self.founder.started_at)
                >= span.min(self.config.request_timeout.0 / 2)
    }

    fn check_empty(&self) -> Result<()> {
        let Some(database) = self.state.database else { return Ok(()) };
        let (id, address) = (self.seat().id, &self.profile.address);
        let message = format!(
            "node {id} at {address:?} already belongs to database {database}; a cluster is \
             initialized once, and empty nodes join it by themselves"
        );
        Err(Error::new(ErrorKind::AlreadyInitialized, message))
    }

    fn reservation(&self) -> Option<&Reservation> {
        self.founder.reservation.as_ref().filter(|reservation| self.now < reservation.until)
    }

    fn reserving(&mut self, token: u64) -> Option<&mut Attempt> {
        let attempt = self.founder.attempt.as_mut();
        attempt.filter(|attempt| attempt.token == token && attempt.founded.is_none())
    }

    pub(super) fn is_founding_with(&mut self, token: u64) -> bool {
        self.reserving(token).is_some()
    }

    pub(super) fn tick_founding(&mut self) {
        let Some(attempt) = &self.founder.attempt else { return };
        // Far longer than the founder takes, so that it never acts on a lapsed reservation.
        let hold = self.config.request_timeout.0 * 3;
        for &slot in attempt.open.keys() {
            let (token, format) = (attempt.token, self.state.format.clone());
            let reserve = Admission::Reserve { token, slot, format, hold };
            self.outbox.ask(&self.joiner.configured[slot as usize], reserve);
        }
    }

    pub(super) fn handle_reserve(
        &mut self,
        from: Peer,
        token: u64,
        slot: u32,
        format: &str,
        hold: Duration,
    ) {
        if let Err(error) = self.check_empty().and_then(|()| self.check_format(&from, format)) {
            return self.outbox.reply(&from, Admission::Refuse { token: Some(token), error });
        }
        let me = self.seat();
        // Of two racing founders the lower goes on, so that one of them succeeds.
        if from.seat < me {
            self.give_up_founding(contested(from.seat));
        }
        let own = self.founder.attempt.as_ref().map(|_| me);
        let holder = own.or(self.reservation().map(|reservation| reservation.founder));
        if let Some(rival) = holder.filter(|holder| *holder != from.seat) {
            return self.outbox.reply(&from, Admission::Contended { token, slot, rival });
        }
        if from.seat != me {
            let latest = self.reservation().map_or(token, |held| held.token.max(token));
            let until = self.now + hold;
            self.founder.reservation =
                Some(Reservation { founder: from.seat, token: latest, until });
            self.joiner.lead = Some(from.address.clone());
        }
        let wants_vote = self.profile.wants_vote;
        self.outbox.reply(&from, Admission::Reserved { token, slot, wants_vote });
    }

    pub(super) fn handle_reserved(&mut self, from: Peer, token: u64, slot: u32, wants_vote: bool) {
        let (me, Peer { seat, address }) = (self.seat(), from);
        let Some(attempt) = self.reserving(token) else { return };
        let known = attempt.reserved.get(&seat.id).map(|(known, _)| *known);
        if known.or((seat.id == me.id).then_some(me)).is_some_and(|known| known != seat) {
            let message = format!("two nodes have the id {}; one is at {address:?}", seat.id);
            return self.give_up_founding(Error::new(ErrorKind::Mismatch, message));
        }
        attempt.open.remove(&slot);
        attempt.reserved.insert(seat.id, (seat, wants_vote));
    }

    pub(super) fn handle_contended(&mut self, token: u64, slot: u32, rival: Seat) {
        let me = self.seat();
        let Some(attempt) = self.reserving(token) else { return };
        attempt.open.entry(slot).and_modify(|answered| *answered = true);
        if rival < me {
            self.give_up_founding(contested(rival));
        }
    }

    pub(super) fn handle_release(&mut self, founder: Seat, token: u64) {
        self.founder.reservation.take_if(|held| held.founder == founder && held.token == token);
    }

    pub(super) fn give_up_founding(&mut self, error: Error) {
        let Some(attempt) = self.founder.attempt.take_if(|attempt| attempt.founded.is_none())
        else {
            return;
        };
        for address in &self.joiner.configured {
            self.outbox.ask(address, Admission::Release { token: attempt.token });
        }
        self.outbox.emit(Output::Founded(Err(error)));
    }

    pub(super) fn step_founding(&mut self) {
        let Some(attempt) = &self.founder.attempt else { return };
        let (timeout, waited) = (self.config.request_timeout.0, self.now.since(attempt.began));
        if let Some(founded) = attempt.founded {
            return self.check_members_arrived(self.now.since(founded) >= timeout);
        }
        let contended = attempt.open.values().any(|answered| *answered);
        let forced =
            attempt.force && !contended && waited >= (4 * self.election_timeout()).min(timeout / 2);
        let is_clear = attempt.open.is_empty() && (attempt.force || self.has_listened(attempt));
        if let (Err(error), false) = (self.check_not_sought(), attempt.force) {
            self.give_up_founding(error);
        } else if waited < timeout && (is_clear || forced) {
            self.found();
        } else if waited >= timeout {
            let open = attempt.open.keys().map(|slot| &self.joiner.configured[*slot as usize]);
            let open: Vec<_> = open.collect();
            self.give_up_founding(if contended {
                let message = format!("another node is founding a cluster with one of {open:?}");
                Error::new(ErrorKind::AlreadyInitialized, message)
            } else {
                let message = format!(
                    "no answer from {open:?}; start every node first, or force the init if none \
                     of them ever had a cluster"
                );
                Error::new(ErrorKind::Unreachable, message)
            });
        }
    }

    /// No election is needed: no other node can have the new database id.
    fn found(&mut self) {
        let database = DatabaseId(self.rng.u128(..));
        tracing::info!(%database, "founding a cluster");
        if let Some(attempt) = &mut self.founder.attempt {
            attempt.founded = Some(self.now);
            attempt.open.clear();
        }
        let (me, term) = (self.seat(), self.term().next());
        (self.state.database, self.state.term, self.state.vote) = (Some(database), term, Some(me));
        self.disk.save_vote();
        let versions = Versions { service: self.service_version, ..Versions::default() };
        let membership = Membership::of_one(me, self.profile.clone(), versions);
        let body = Body::Membership(Arc::new(membership));
        let stamp = Stamp { unix_millis: self.unix_millis, elapsed_millis: 0 };
        self.log.append(Batch::single(self.log.last().index.next(), term, stamp, body));
        self.become_leader(false);
    }

    fn check_members_arrived(&mut self, timed_out: bool) {
        let Some(attempt) = &self.founder.attempt else { return };
        let membership = self.log.membership_at(self.commit);
        let is_in = |(seat, wants_vote): &(Seat, bool)| {
            membership.contains(*seat) && (!wants_vote || membership.voters.contains(seat))
        };
        let missing = attempt.reserved.values().filter(|node| !is_in(node));
        let missing: Vec<NodeId> = missing.map(|(seat, _)| seat.id).collect();
        // Until its first entry is committed, a power loss would undo the founding.
        let is_durable = membership.contains(self.seat()) && membership.index <= self.commit;
        let result = if missing.is_empty() && !membership.is_joint() && is_durable {
            Ok(())
        } else if timed_out {
            let message = format!("the cluster exists, but nodes {missing:?} are not in it yet");
            Err(Error::new(ErrorKind::Timeout, message).with_outcome_unknown())
        } else {
            return;
        };
        self.founder.attempt = None;
        self.outbox.emit(Output::Founded(result));
    }
}
