//! Callers that wait for a read index, and then for it to be applied.

use std::collections::VecDeque;

use crate::node::shared::{CALL_COST, Reply, Shared};
use crate::protocol::{Protocol, ReadKind, Time};
use crate::{Error, ErrorKind, Index, Result};

/// The reads of one kind that arrived in one turn.
struct Group {
    number: u64,
    index: Option<Index>,
    deadline: Time,
    replies: Vec<Reply<Index>>,
}

impl Group {
    fn answer(self, result: &Result<Index>, shared: &Shared) {
        shared.budget.give_back(CALL_COST * self.replies.len());
        for reply in self.replies {
            let _ = reply.send(result.clone());
        }
    }
}

/// By kind, oldest first.
#[derive(Default)]
pub struct Reads([VecDeque<Group>; 2]);

impl Reads {
    pub fn add(
        &mut self,
        arrived: &mut Vec<(ReadKind, Reply<Index>)>,
        protocol: &mut Protocol,
        deadline: Time,
    ) {
        for kind in [ReadKind::Quorum, ReadKind::Lease] {
            let of_kind = arrived.extract_if(.., |(theirs, _)| *theirs == kind);
            let replies: Vec<_> = of_kind.map(|(_, reply)| reply).collect();
            if !replies.is_empty() {
                let number = protocol.request_read(kind);
                self.0[kind as usize].push_back(Group { number, index: None, deadline, replies });
            }
        }
    }

    pub fn handle_ready(&mut self, kind: ReadKind, number: u64, index: Index) {
        let unserved =
            self.0[kind as usize].iter_mut().rev().take_while(|group| group.index.is_none());
        unserved.filter(|group| group.number <= number).for_each(|group| group.index = Some(index));
    }

    pub fn release(&mut self, applied: Index, shared: &Shared) {
        for groups in &mut self.0 {
            let ready = |group: &mut Group| group.index.is_some_and(|index| index <= applied);
            while let Some(group) = groups.pop_front_if(ready) {
                group.answer(&Ok(applied), shared);
            }
        }
    }

    /// Fails the reads whose deadline is `until` or earlier. `unserved` is for those with no index.
    pub fn expire(&mut self, until: Time, unserved: impl Fn() -> Error, shared: &Shared) {
        for groups in &mut self.0 {
            while let Some(group) = groups.pop_front_if(|group| group.deadline <= until) {
                let error = group.index.map_or_else(&unserved, |index| {
                    Error::new(
                        ErrorKind::Timeout,
                        format!("this node has not applied entry {index} yet"),
                    )
                });
                group.answer(&Err(error), shared);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(VecDeque::is_empty)
    }
}
