//! The backends keep their contracts.

use std::sync::Arc;

use raft_core::testing::{BrokenRule, check_network, check_state_machine, check_storage};
use raft_core::{BoxError, Context, Index, SessionId, StateMachine};
use raft_memstore::{InMemory, MemNetwork, MemStorage};

use crate::ledger::{self, Ledger};

#[tokio::test]
async fn storage_conforms() -> Result<(), BrokenRule> {
    let storage = MemStorage::new();
    check_storage(async || Ok::<_, BoxError>(storage.clone())).await
}

#[tokio::test]
async fn network_conforms() -> Result<(), BrokenRule> {
    let (network, mut names) = (MemNetwork::new(), 1..);
    check_network(async || names.next().map(|n| network.node(n.to_string())).ok_or("no name")).await
}

#[tokio::test]
async fn state_machine_conforms() -> Result<(), BrokenRule> {
    ledger::check(|| InMemory::new(Ledger { total: 100, ..Ledger::default() })).await
}

#[tokio::test]
async fn a_suite_that_could_see_nothing_fails() {
    let create = async || Ok::<_, BoxError>(InMemory::<Ledger>::default());
    let broken = check_state_machine(create, [1, 2], []).await.unwrap_err();
    assert_eq!(broken.rule(), "the suite's commands change what its queries answer");
}

#[tokio::test]
async fn the_state_learns_of_a_session_end_and_resets_to_its_initial_value() -> Result<(), BoxError>
{
    let initial = Ledger { total: 100, ..Ledger::default() };
    let machine = InMemory::new(initial.clone());
    let context = Context::new(Index::new(1), 0, Some(SessionId::new(9)));
    assert_eq!(machine.apply(vec![(context, 5)]).await?, [105]);
    assert_eq!(machine.query(()).await?.by_session.len(), 1);
    machine.end_session(context, SessionId::new(9)).await?;
    assert_eq!(machine.query(()).await?.by_session.len(), 0);
    machine.restore(None).await?;
    assert_eq!(machine.query(()).await?, initial);
    Ok(())
}

#[tokio::test]
async fn nothing_reads_the_state_that_a_panic_left() {
    let machine = Arc::new(InMemory::<Ledger>::default());
    let context = |index| Context::new(Index::new(index), 0, None);
    let (applier, batch) = (machine.clone(), vec![(context(1), i64::MAX), (context(2), 1)]);
    assert!(tokio::spawn(async move { applier.apply(batch).await }).await.unwrap_err().is_panic());
    for error in [machine.query(()).await.unwrap_err(), machine.snapshot().await.unwrap_err()] {
        assert!(error.to_string().contains("a command panicked"), "{error}");
    }
}
