//! Sessions with large responses, which the simulator's service does not have.

use raft_core::{Config, Context, ErrorKind, Raft, RequestId, Result, Service};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
use serde::{Deserialize, Serialize};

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
    let send = |sequence, size| raft.propose_once(RequestId::new(session.id(), sequence), size);

    let first = send(1, 9000).await?;
    assert!(send(1, 9000).await? == first);

    send(2, 10_000).await?;
    assert_eq!(send(2, 10_000).await.unwrap_err().kind(), ErrorKind::ResponseForgotten);
    assert!(send(1, 9000).await? == first, "a response that cannot fit pushes out no other");
    assert_eq!(raft.query(()).await?, 2);
    raft.shutdown().await
}
