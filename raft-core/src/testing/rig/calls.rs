//! Writes and reads whose results are checked against the history.

use bytes::Bytes;
use futures::future::join_all;

use super::cluster::Cluster;
use super::history::{Seen, Write};
use super::ledger::Ledger;
use super::world::Event;
use crate::{Consistency, Indexed, NodeId, Raft, Result, Session};

impl Cluster {
    /// Makes one write of about `size` bytes by whatever means, and checks what it is told.
    pub async fn checked_write<F>(
        &self,
        size: usize,
        send: impl FnOnce(Write) -> F,
    ) -> Result<Indexed<Seen>>
    where
        F: Future<Output = Result<Indexed<Seen>>>,
    {
        let (write, floor) = {
            let mut history = self.world.history.lock();
            (history.new_write(self.world.now()), history.acknowledged)
        };
        let payload = match &self.user_service {
            Some(user_service) => {
                user_service.command(self.world.draw(0..=u64::MAX)).unwrap_or_else(|cause| {
                    self.world.check(Err(("a command encodes", cause.to_string())));
                    Bytes::new()
                })
            }
            None => vec![0; size].into(),
        };
        let result = send(Write(write, payload)).await;
        let mut history = self.world.history.lock();
        let (what, checked) = match &result {
            Ok(response) => ("acknowledged write", history.wrote(write, floor, response)),
            Err(error) if error.is_outcome_unknown() => ("unknown write", Ok(())),
            Err(_) => ("refused write", history.refused(write)),
        };
        drop(history);
        self.world.record(Event::Number(NodeId::default(), what, write));
        self.world.check(checked);
        result
    }

    pub async fn write(&self, id: impl Into<NodeId>, size: usize) -> Result<Indexed<Seen>> {
        let propose = |write| self.call(id, async |raft| raft.propose_indexed(write).await);
        self.checked_write(size, propose).await
    }

    pub async fn write_in_order(
        &self,
        session: &Session<Ledger>,
        count: u64,
        size: usize,
    ) -> Vec<Result<Indexed<Seen>>> {
        self.world.invariants.lock().move_up_wanted = true;
        let run = {
            let runs = &mut self.world.history.lock().in_order;
            runs.push(Vec::new());
            runs.len() - 1
        };
        let send = |write: Write| {
            self.world.history.lock().in_order[run].push(write.0);
            session.propose_in_order(write)
        };
        join_all((0..count).map(|_| self.checked_write(size, send))).await
    }

    /// A stale read must see position `least`. The others must see all that was acknowledged.
    pub async fn read(
        &self,
        id: impl Into<NodeId>,
        consistency: Consistency,
        query: u64,
        least: u64,
    ) -> Result<Indexed<Seen>> {
        let id = id.into();
        let reading = async |raft: Raft<Ledger>| {
            let (rule, floor) = match consistency {
                Consistency::Stale(_) => ("a stale read sees its minimum index", least),
                _ => ("linearizability", self.world.history.lock().acknowledged),
            };
            let answer = raft.query_with(query, consistency).await?;
            self.world.record(Event::Number(id, "read position", answer.value.position));
            let checked = self.world.history.lock().read(rule, floor, query, &answer);
            self.world.check(checked);
            Ok(answer)
        };
        self.call(id, reading).await
    }
}
