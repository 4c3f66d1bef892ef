//! What a leader knows of one follower, and how much it may send (§10.2.2).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::Time;
use super::message::{Ack, Condition, Peer, Round};
use crate::Index;
use crate::format::Manifest;

/// §4.2.1 suggests ten.
const MAX_SLOW_ROUNDS: u32 = 10;

pub enum Flow {
    /// Asking where the logs meet, one question at a time.
    Probe { asked: bool },
    /// Sending without waiting for answers, up to the window.
    Stream,
    /// The follower is fetching this snapshot, which must stay until it is done.
    Snapshot { manifest: Arc<Manifest>, offered_at: Option<Time> },
}

pub struct Progress {
    pub peer: Peer,
    pub since: Time,
    pub flow: Flow,
    pub next: Index,
    /// The `matchIndex` of Figure 3.1.
    pub synced: Index,
    /// Rises whenever `next` is set back, so that older rejections can be ignored.
    pub epoch: u64,
    /// `synced` when the epoch began. A rejection below this means that the follower lost data.
    pub synced_at_epoch: Index,
    /// Where the logs met when a rejection last made the leader send entries again.
    pub resent_after: Option<Index>,
    /// The last index and size of each message that is not yet synced there.
    window: VecDeque<(Index, usize)>,
    pub in_flight: usize,
    pub reading_back: bool,
    /// What the latest acknowledgement said matches, now and at the previous heartbeat.
    reported: [Index; 2],
    pub sent_commit: Index,
    pub round: Round,
    pub service_version: u32,
    pub heard_at: Option<Time>,
    /// Its process was reported gone, and it has not answered since.
    pub gone: bool,
    /// After a snapshot, the follower needs the log from here.
    pub needs_log_after: Option<Index>,
    /// Of that snapshot. The current one may be a checkpoint, which has no size.
    pub snapshot_size: u64,
    pub catch_up: CatchUp,
    /// `None` until it answers, and from the first release.
    pub condition: Option<Condition>,
    /// How its applied index follows the commit index.
    pub applying: CatchUp,
}

impl Progress {
    pub fn new(peer: Peer, next: Index, now: Time) -> Self {
        Self {
            peer,
            since: now,
            flow: Flow::Stream,
            next,
            synced: Index::default(),
            epoch: 0,
            synced_at_epoch: Index::default(),
            resent_after: None,
            window: VecDeque::new(),
            in_flight: 0,
            reading_back: false,
            reported: Default::default(),
            sent_commit: Index::default(),
            round: Round::default(),
            service_version: 0,
            heard_at: None,
            gone: false,
            needs_log_after: None,
            snapshot_size: 0,
            catch_up: CatchUp::new(next.previous(), now),
            condition: None,
            applying: CatchUp::new(next.previous(), now),
        }
    }

    pub fn heard_within(&self, span: Duration, now: Time) -> bool {
        self.heard_at.is_some_and(|at| now.since(at) < span)
    }

    pub fn matched(&self) -> Index {
        self.reported[0]
    }

    pub fn is_stalled(&self) -> bool {
        self.condition.is_some_and(|condition| condition.stalled)
    }

    /// Forgets all that is in flight, and goes on from `next`.
    pub fn restart(&mut self, flow: Flow, next: Index) {
        (self.flow, self.next) = (flow, next);
        self.epoch += 1;
        self.synced_at_epoch = self.synced;
        self.window.clear();
        self.in_flight = 0;
    }

    pub fn note_sent(&mut self, last: Index, size: usize) {
        self.next = last.next();
        self.window.push_back((last, size));
        self.in_flight += size;
    }

    pub fn note_ack(&mut self, ack: Ack, log_base: Index, now: Time) {
        (self.heard_at, self.gone) = (Some(now), false);
        self.round = self.round.max(ack.round);
        self.service_version = ack.service_version;
        self.reported[0] = ack.matched;
        // A snapshot under way is progress that no index shows.
        if ack.synced > self.synced || matches!(self.flow, Flow::Snapshot { .. }) {
            self.catch_up.moved_at = now;
        }
        self.synced = self.synced.max(ack.synced);
        while let Some((_, size)) = self.window.pop_front_if(|(last, _)| *last <= self.synced) {
            self.in_flight -= size;
        }
        let found_match = match &self.flow {
            Flow::Probe { .. } => ack.matched.next() >= self.next,
            Flow::Stream => ack.matched >= self.next,
            Flow::Snapshot { manifest, .. } => ack.matched >= manifest.last.index.min(log_base),
        };
        if found_match {
            self.restart(Flow::Stream, ack.matched.next());
        }
    }

    /// Called once a heartbeat: whether what was sent may have been lost.
    pub fn seems_stuck(&mut self) -> bool {
        let [now, before] = self.reported;
        self.reported[1] = now;
        now <= before && now.next() < self.next
    }
}

/// Replication in rounds (§4.2.1). Each round ends when the follower has what the leader had at
/// its start. They run all the time, so the answer is ready when a vote is to be given.
pub struct CatchUp {
    target: Index,
    round_began: Time,
    slow_rounds: u32,
    /// The first and the latest of the current run of quick rounds.
    quick: Option<(Time, Time)>,
    moved_at: Time,
}

impl CatchUp {
    pub fn new(target: Index, now: Time) -> Self {
        Self { target, round_began: now, slow_rounds: 0, quick: None, moved_at: now }
    }

    pub fn update(&mut self, synced: Index, last: Index, timeout: Duration, now: Time) {
        if synced < self.target {
            return;
        }
        if now.since(self.round_began) < timeout {
            self.quick = Some((self.quick.map_or(now, |(first, _)| first), now));
            self.slow_rounds = 0;
        } else {
            self.quick = None;
            self.slow_rounds += 1;
        }
        (self.target, self.round_began, self.moved_at) = (last, now, now);
    }

    /// For how long the follower has kept up, if it does now.
    pub fn kept_up_for(&self, timeout: Duration, now: Time) -> Option<Duration> {
        let (first, latest) = self.quick?;
        (now.since(latest) < timeout).then(|| now.since(first))
    }

    pub fn is_hopeless(&self, patience: Duration, now: Time) -> bool {
        self.slow_rounds >= MAX_SLOW_ROUNDS || now.since(self.moved_at) > patience
    }

    pub fn interrupt(&mut self) {
        self.quick = None;
    }
}
