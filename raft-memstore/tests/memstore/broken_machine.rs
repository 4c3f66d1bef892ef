//! The state machine suite catches each kind of bug.

use std::sync::Arc;

use parking_lot::Mutex;
use raft_core::{
    BoxError, Bytes, Context, PartName, Snapshot, StateMachine, StoredSnapshot, async_trait,
};
use raft_memstore::State;

use crate::ledger::{self, Ledger};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    None,
    NamelessFormat,
    OneResponsePerBatch,
    OneContextPerBatch,
    ShowsHalfACommand,
    ReservedPartName,
    SnapshotOmitsAField,
    SnapshotIsLazy,
    RestoreMerges,
    NeverResets,
}

struct Broken(Arc<Mutex<Ledger>>, Bug);

#[async_trait]
impl StateMachine for Broken {
    type Service = Ledger;

    fn format(&self) -> String {
        if self.1 == Bug::NamelessFormat { "" } else { "ledger" }.to_owned()
    }

    async fn apply(&self, batch: Vec<(Context, i64)>) -> Result<Vec<i64>, BoxError> {
        let mut responses = Vec::new();
        for &(context, amount) in &batch {
            if self.1 == Bug::ShowsHalfACommand {
                self.0.lock().total += 1000;
                tokio::task::yield_now().await;
                self.0.lock().total -= 1000;
            }
            let context = if self.1 == Bug::OneContextPerBatch { batch[0].0 } else { context };
            responses.push(self.0.lock().apply(context, amount));
        }
        if self.1 == Bug::OneResponsePerBatch {
            responses.truncate(1);
        }
        Ok(responses)
    }

    async fn query(&self, (): ()) -> Result<Ledger, BoxError> {
        Ok(self.0.lock().clone())
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let mut frozen = self.0.lock().clone();
        if self.1 == Bug::SnapshotOmitsAField {
            frozen.by_session.clear();
        }
        let lazy = self.1 == Bug::SnapshotIsLazy;
        let source = if lazy { self.0.clone() } else { Arc::new(Mutex::new(frozen)) };
        let bytes = async move { Ok(Bytes::from(rmp_serde::to_vec(&*source.lock()).unwrap())) };
        let name = if self.1 == Bug::ReservedPartName { "raft.all" } else { "all" };
        Ok(Snapshot::new().stream(PartName::new(name)?, futures::stream::once(bytes)))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let restored: Ledger = match &snapshot {
            Some(snapshot) => rmp_serde::from_slice(&snapshot.parts()[0].bytes().await?)?,
            None if self.1 == Bug::NeverResets => return Ok(()),
            None => Ledger::default(),
        };
        let mut ledger = self.0.lock();
        let old = std::mem::replace(&mut *ledger, restored);
        if self.1 == Bug::RestoreMerges && snapshot.is_some() {
            ledger.by_session.extend(old.by_session);
        }
        Ok(())
    }
}

#[tokio::test]
async fn each_bug_is_caught_under_its_rule() {
    ledger::check(|| Broken(Arc::default(), Bug::None)).await.unwrap();
    for (bug, rule) in [
        (Bug::NamelessFormat, "the format is a fixed name"),
        (Bug::OneResponsePerBatch, "each command gets one response"),
        (Bug::OneContextPerBatch, "however batched"),
        (Bug::ShowsHalfACommand, "whole commands only"),
        (Bug::ReservedPartName, "distinct names"),
        (Bug::SnapshotOmitsAField, "the state that it was taken of"),
        (Bug::SnapshotIsLazy, "later commands stay out"),
        (Bug::RestoreMerges, "replaces the whole state"),
        (Bug::NeverResets, "gives the initial state"),
    ] {
        let outcome = ledger::check(|| Broken(Arc::default(), bug)).await;
        assert!(outcome.as_ref().is_err_and(|it| it.rule().contains(rule)), "{bug:?}: {outcome:?}");
    }
}
