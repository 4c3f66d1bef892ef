//! What clients were told, checked against what the replicas did.
//!
//! Each response and answer carries its position in the one order of applied commands. That order
//! is the only linearization possible, so checking needs no search: a call must come after every
//! call that ended before it began.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::check::{Check, require};
use crate::{Index, Indexed, LogTime, NodeId};

/// The fastest that a simulated clock runs.
pub const TOP_SPEED: f64 = 1.1;

/// A command: its number, and its payload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write(pub u64, pub Bytes);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    /// How many steps the state has taken.
    pub position: u64,
    pub digest: u64,
    pub user_answer: u64,
    pub timer: Option<Timer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timer {
    pub deadline: LogTime,
    /// The write that set it, and for how long.
    pub write: u64,
    pub span: Duration,
}

/// How many events the step at a position emits. Each is that position.
pub fn events_at(position: u64) -> usize {
    (position % 3) as usize
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub index: Index,
    /// `None` for the end of a session, or a deadline.
    pub write: Option<u64>,
    /// Of the whole state after this step.
    pub digest: u64,
}

#[derive(Default)]
pub struct History {
    /// The step at each position, from 1.
    steps: Vec<Step>,
    positions: BTreeMap<u64, u64>,
    refused: BTreeSet<u64>,
    /// Runs of writes that were sent in order.
    pub in_order: Vec<Vec<u64>>,
    /// What a user's state machine answered, by position and query.
    answers: BTreeMap<(u64, u64), u64>,
    /// The latest position that a finished call saw.
    pub acknowledged: u64,
    /// When each write began, from 1.
    began: Vec<Duration>,
}

impl History {
    pub fn new_write(&mut self, now: Duration) -> u64 {
        self.began.push(now);
        self.began.len() as u64
    }

    pub fn fired(&self, timer: Timer, now: Duration) -> Check {
        let waited = now - self.began[timer.write as usize - 1];
        require(waited.mul_f64(TOP_SPEED) >= timer.span, "a deadline never fires early", || {
            format!("{timer:?} fired after {waited:?}")
        })
    }

    /// A subscriber whose cursor was `after` got these events.
    pub fn notified(&self, after: Index, events: &Indexed<Vec<u64>>) -> Check {
        let steps =
            (1..).zip(&self.steps).filter(|(_, it)| after < it.index && it.index <= events.index);
        let expected = steps.flat_map(|(position, _)| vec![position; events_at(position)]);
        let rule = "a subscriber gets every event once, in order";
        require(after < events.index && expected.eq(events.value.iter().copied()), rule, || {
            format!("{events:?} follows {after}")
        })
    }

    /// Both were sent in order, in one session.
    fn check_order(&self, earlier: u64, later: u64) -> Check {
        let positions = self.positions.get(&earlier).zip(self.positions.get(&later));
        require(positions.is_none_or(|(a, b)| a < b), "ordered commands keep their order", || {
            format!("write {later} was applied before write {earlier}")
        })
    }

    fn applied_in_order(&self, write: u64) -> Check {
        let later = self.in_order.iter().filter(|it| it.contains(&write)).flatten();
        later.filter(|it| **it > write).try_for_each(|later| self.check_order(write, *later))
    }

    pub fn len(&self) -> u64 {
        self.steps.len() as u64
    }

    fn step(&self, position: u64) -> Option<&Step> {
        self.steps.get(position.checked_sub(1)? as usize)
    }

    pub fn applied(&mut self, node: NodeId, position: u64, step: Step) -> Check {
        if position == self.len() + 1 {
            self.steps.push(step);
            if let Some(write) = step.write {
                let first = self.positions.insert(write, position).is_none();
                require(first, "a command is applied at most once", || format!("write {write}"))?;
                self.check_refusal(write)?;
                self.applied_in_order(write)?;
            }
        }
        require(self.step(position) == Some(&step), "replicas agree at equal index", || {
            format!("node {node} has {step:?} where another had {:?}", self.step(position))
        })
    }

    /// The caller of `write` was told that it was certainly not applied.
    pub fn refused(&mut self, write: u64) -> Check {
        self.refused.insert(write);
        self.check_refusal(write)
    }

    fn check_refusal(&self, write: u64) -> Check {
        let both = self.refused.contains(&write) && self.positions.contains_key(&write);
        require(!both, "a call answered \"not applied\" never takes effect", || {
            format!("write {write}")
        })
    }

    /// `floor` is what [`acknowledged`](Self::acknowledged) was when the call began.
    pub fn wrote(&mut self, write: u64, floor: u64, response: &Indexed<Seen>) -> Check {
        let position = response.value.position;
        let expected =
            Step { index: response.index, write: Some(write), digest: response.value.digest };
        require(self.step(position) == Some(&expected), "a write gets its own response", || {
            format!("write {write} got {response:?}")
        })?;
        self.acknowledged = self.acknowledged.max(position);
        require(position > floor, "linearizability", || {
            format!("write {write} is at position {position}, but began after {floor} was seen")
        })
    }

    pub fn read(
        &mut self,
        rule: &'static str,
        floor: u64,
        query: u64,
        answer: &Indexed<Seen>,
    ) -> Check {
        let Seen { position, digest, user_answer, .. } = answer.value;
        require(position >= floor, rule, || {
            format!("a read saw position {position}, but began after {floor} was seen")
        })?;
        let step = self.step(position).copied();
        require(
            step.map_or(0, |step| step.digest) == digest,
            "replicas agree at equal index",
            || format!("a read saw another state at position {position}"),
        )?;
        require(
            step.is_none_or(|step| step.index <= answer.index),
            "a read's index covers what it saw",
            || format!("{answer:?}"),
        )?;
        let unseen = self.step(position + 1);
        require(
            unseen.is_none_or(|it| it.index > answer.cursor),
            "a read includes its cursor",
            || format!("{answer:?} lacks {unseen:?}"),
        )?;
        let first = *self.answers.entry((position, query)).or_insert(user_answer);
        require(first == user_answer, "replicas give the same answer to a query", || {
            format!("query {query} has two answers after the same {position} commands")
        })?;
        self.acknowledged = self.acknowledged.max(position);
        Ok(())
    }
}
