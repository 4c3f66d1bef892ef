//! Sessions with large responses, which the simulator's service does not have.

use std::time::Duration;

use raft_core::{Config, Context, ErrorKind, Raft, RequestId, Result, Service};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

/// Counts commands, and responds with as many bytes as each asks for.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Filler(u64);

impl Service for Filler {
    type Command = usize;
    type Response = String;
    type Query = ();
    type Answer = u64;
}

impl State for Filler {
    type Service = Self;
    const FORMAT: &str = "filler";

    fn apply(&mut self, _: Context, size: usize) -> String {
        self.0 += 1;
        "x".repeat(size)
    }

    fn query(&self, (): ()) -> u64 {
        self.0
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_is_kept_if_it_fits_the_cache_and_no_copy_is_applied_either_way() -> Result<()> {
    let raft = Raft::builder(1)
        .storage(MemStorage::new())
        .network(MemNetwork::new().node("a"))
        .state_machine(InMemory::new(Filler::default()))
        .config(Config::default().session_cache_size(10_000))
        .start()
        .await?;
    raft.init().await?;
    let session = raft.session().await?;
    let send =
        |sequence, size| raft.propose_in_session(RequestId::new(session.id(), sequence), size);

    let first = send(1, 9000).await?;
    assert!(send(1, 9000).await? == first);

    send(2, 10_000).await?;
    assert_eq!(send(2, 10_000).await.unwrap_err().kind(), ErrorKind::ResponseForgotten);
    assert!(send(1, 9000).await? == first, "a response that cannot fit pushes out no other");
    assert_eq!(raft.query(()).await?, 2);
    raft.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_holder_learns_of_a_lost_session_before_the_cluster_ends_it() -> Result<()> {
    let (network, mut nodes) = (MemNetwork::new(), Vec::new());
    let lifetime = Duration::from_secs(20);
    for (id, address) in (1..).zip(["a", "b", "c"]) {
        let builder = Raft::builder(id)
            .storage(MemStorage::new())
            .network(network.node(address))
            .state_machine(InMemory::new(Filler::default()))
            .config(Config::default().session_timeout(lifetime))
            .join(["a", "b", "c"]);
        nodes.push(builder.start().await?);
    }
    nodes[0].init().await?;
    let (closed, cut_off) = (nodes[1].session().await?, nodes[2].session().await?);
    assert!(timeout(lifetime * 5, closed.lost()).await.is_err(), "a renewed one is not lost");

    nodes[0].close_session(closed.id()).await?;
    timeout(lifetime / 3, closed.lost()).await.expect("the next keep-alive tells");

    network.isolate("c");
    timeout(lifetime, cut_off.lost()).await.expect("no keep-alive is confirmed");
    assert_eq!(nodes[0].metrics().sessions, 1);
    sleep(lifetime).await;
    assert_eq!(nodes[0].metrics().sessions, 0);
    Ok(())
}
