//! What clients were told, checked against what the replicas did.
//!
//! Each response and answer carries its position in the one order of applied commands. That order
//! is the only linearization possible, so checking needs no search: a call must come after every
//! call that ended before it began.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::check::{Check, require};
use crate::{Index, Indexed, NodeId};

/// A command: its number, and its payload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write(pub u64, pub Bytes);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    /// How many steps the state has taken.
    pub position: u64,
    pub digest: u64,
    pub user_answer: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub index: Index,
    /// `None` for the end of a session.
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
    /// What a user's state machine answered, by position and query.
    answers: BTreeMap<(u64, u64), u64>,
    /// The latest position that a finished call saw.
    pub acknowledged: u64,
    last_write: u64,
}

impl History {
    pub fn new_write(&mut self) -> u64 {
        self.last_write += 1;
        self.last_write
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
        let Seen { position, digest, user_answer } = answer.value;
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
        let first = *self.answers.entry((position, query)).or_insert(user_answer);
        require(first == user_answer, "replicas give the same answer to a query", || {
            format!("query {query} has two answers after the same {position} commands")
        })?;
        self.acknowledged = self.acknowledged.max(position);
        Ok(())
    }
}
