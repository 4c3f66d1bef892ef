//! A small service that uses all of its context.

use std::collections::BTreeMap;

use raft_core::testing::{BrokenRule, check_state_machine};
use raft_core::{BoxError, Context, Service, SessionId, StateMachine};
use raft_memstore::State;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub total: i64,
    pub last_index: u64,
    pub by_session: BTreeMap<SessionId, i64>,
}

impl Service for Ledger {
    type Command = i64;
    type Response = i64;
    type Query = ();
    type Answer = Self;
}

impl State for Ledger {
    type Service = Self;
    const FORMAT: &str = "ledger";

    fn apply(&mut self, context: Context, amount: i64) -> i64 {
        if let Some(session) = context.session() {
            *self.by_session.entry(session).or_default() += amount;
        }
        self.last_index = context.index().get();
        self.total = self.total.checked_add(amount).expect("the total fits");
        self.total
    }

    fn query(&self, (): ()) -> Self {
        self.clone()
    }

    fn end_session(&mut self, _: Context, session: SessionId) {
        self.by_session.remove(&session);
    }
}

pub async fn check<M: StateMachine<Service = Ledger>>(
    new: impl Fn() -> M,
) -> Result<(), BrokenRule> {
    check_state_machine(async || Ok::<_, BoxError>(new()), 1..=12, [()]).await
}
