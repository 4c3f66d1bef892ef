//! Real nodes on the in-memory backends.

use std::io::ErrorKind;

use raft_core::{Consistency, Lane, Raft, RaftNetwork, Result};
use raft_memstore::{InMemory, MemNetwork, MemStorage};

use crate::ledger::Ledger;

async fn start(
    network: &MemNetwork,
    id: u64,
    storage: &MemStorage,
    size: u64,
) -> Result<Raft<Ledger>> {
    Raft::builder(id)
        .storage(storage.clone())
        .network(network.node(id.to_string()))
        .state_machine(InMemory::<Ledger>::default())
        .join((1..=size).map(|id| id.to_string()))
        .start()
        .await
}

#[tokio::test(start_paused = true)]
async fn a_node_restarts_on_a_clone_of_its_storage() -> Result<()> {
    let (network, storage) = (MemNetwork::new(), MemStorage::new());
    let raft = start(&network, 1, &storage, 1).await?;
    raft.init().await?;
    raft.propose(5).await?;
    raft.snapshot().await?;
    raft.propose(2).await?;
    raft.shutdown().await?;

    let restarted = start(&network, 1, &storage, 1).await?;
    drop(raft);
    restarted.wait_for_leader().await?;
    assert_eq!(restarted.query(()).await?.total, 7);
    assert!(network.node("2").connect("1", Lane::Control).await.is_ok());
    restarted.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn an_isolated_leader_is_replaced_and_catches_up_once_healed() -> Result<()> {
    let (network, mut nodes) = (MemNetwork::new(), Vec::new());
    for id in 1..=3 {
        nodes.push(start(&network, id, &MemStorage::new(), 3).await?);
    }
    nodes[0].init().await?;
    network.isolate("1");
    while nodes[1].status().leader.is_none_or(|leader| leader == nodes[0].id()) {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    let written = nodes[1].propose_indexed(5).await?;
    assert!(nodes[0].query_with((), Consistency::Linearizable).await.is_err());

    network.heal_all();
    nodes[0].read_barrier(Consistency::Stale(written.index)).await?;
    assert_eq!(nodes[0].query(()).await?.total, 5);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_cut_breaks_only_its_links_and_does_not_look_like_a_stopped_node() -> Result<()> {
    let network = MemNetwork::new();
    let raft = start(&network, 1, &MemStorage::new(), 1).await?;
    let refusal = async |from| {
        network.node(from).connect("1", Lane::Control).await.err().map(|error| error.kind())
    };
    let mut link = network.node("2").connect("1", Lane::Control).await.unwrap();

    network.cut("1", "2");
    assert_eq!(link.closed().await.kind(), ErrorKind::ConnectionReset);
    assert_eq!((refusal("2").await, refusal("3").await), (Some(ErrorKind::HostUnreachable), None));
    network.heal("2", "1");
    network.isolate("3");
    assert_eq!((refusal("2").await, refusal("3").await), (None, Some(ErrorKind::HostUnreachable)));
    network.reconnect("3");
    raft.shutdown().await?;
    assert_eq!(refusal("3").await, Some(ErrorKind::ConnectionRefused));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_second_node_cannot_take_an_address() -> Result<()> {
    let network = MemNetwork::new();
    let first = start(&network, 1, &MemStorage::new(), 1).await?;
    let error = start(&network, 1, &MemStorage::new(), 1).await.unwrap_err();
    assert!(error.message().contains("has the address \"1\" already"), "{error}");
    assert!(network.node("2").connect("1", Lane::Control).await.is_ok());
    first.shutdown().await
}
