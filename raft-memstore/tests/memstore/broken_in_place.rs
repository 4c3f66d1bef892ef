//! The state machine suite catches each kind of bug in resuming.

use parking_lot::Mutex;
use raft_core::{
    BoxError, Bytes, Context, InPlace, PartName, Snapshot, StateMachine, StoredSnapshot,
    async_trait,
};
use raft_memstore::State;

use crate::ledger::{self, Ledger};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    None,
    KeepsLaterCommands,
    CutsTheMark,
    KeepsTheFirstCheckpoint,
    RestoreKeepsTheMark,
}

struct Broken {
    state: Mutex<Ledger>,
    durable: Mutex<Option<(Ledger, Bytes)>>,
    bug: Bug,
}

#[async_trait]
impl StateMachine for Broken {
    type Service = Ledger;

    fn format(&self) -> String {
        "ledger".into()
    }

    async fn apply(&self, batch: Vec<(Context, i64)>) -> Result<Vec<i64>, BoxError> {
        Ok(batch
            .into_iter()
            .map(|(context, amount)| self.state.lock().apply(context, amount))
            .collect())
    }

    async fn query(&self, (): ()) -> Result<Ledger, BoxError> {
        Ok(self.state.lock().clone())
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        Ok(Snapshot::new().bytes(PartName::new("all")?, rmp_serde::to_vec(&*self.state.lock())?))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let restored = match snapshot {
            Some(snapshot) => rmp_serde::from_slice(&snapshot.part("all")?.bytes().await?)?,
            None => Ledger::default(),
        };
        *self.state.lock() = restored;
        self.durable.lock().take_if(|_| self.bug != Bug::RestoreKeepsTheMark);
        Ok(())
    }

    fn in_place(&self) -> Option<&dyn InPlace> {
        Some(self)
    }
}

#[async_trait]
impl InPlace for Broken {
    async fn checkpoint(&self, mut mark: Bytes) -> Result<(), BoxError> {
        mark.truncate(if self.bug == Bug::CutsTheMark { 1 << 16 } else { usize::MAX });
        let mut durable = self.durable.lock();
        if durable.is_none() || self.bug != Bug::KeepsTheFirstCheckpoint {
            *durable = Some((self.state.lock().clone(), mark));
        }
        Ok(())
    }

    async fn resume(&self) -> Result<Option<Bytes>, BoxError> {
        let (state, mark) = self.durable.lock().clone().unzip();
        if self.bug != Bug::KeepsLaterCommands {
            *self.state.lock() = state.unwrap_or_default();
        }
        Ok(mark)
    }
}

#[tokio::test]
async fn each_bug_is_caught_under_its_rule() {
    let check = |bug| {
        ledger::check(move || Broken { state: Mutex::default(), durable: Mutex::default(), bug })
    };
    check(Bug::None).await.unwrap();
    for (bug, rule) in [
        (Bug::KeepsLaterCommands, "goes back to the last checkpoint"),
        (Bug::CutsTheMark, "gives its mark"),
        (Bug::KeepsTheFirstCheckpoint, "the last checkpoint"),
        (Bug::RestoreKeepsTheMark, "restored state has no checkpoint"),
    ] {
        let outcome = check(bug).await;
        assert!(outcome.as_ref().is_err_and(|it| it.rule().contains(rule)), "{bug:?}: {outcome:?}");
    }
}
