//! Commands that tie something to another client's session.

use raft_core::{Context, ErrorKind, Result, Service, SessionId};
use raft_memstore::State;
use serde::{Deserialize, Serialize};

use crate::support::Cluster;

/// Counts commands, each of which names a session.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Claims<const NEEDS_IT: bool>(u64);

impl<const NEEDS_IT: bool> Service for Claims<NEEDS_IT> {
    type Command = SessionId;
    type Response = ();
    type Query = ();
    type Answer = u64;

    fn session_needed(owner: &SessionId) -> Option<SessionId> {
        NEEDS_IT.then_some(*owner)
    }
}

impl<const NEEDS_IT: bool> State for Claims<NEEDS_IT> {
    type Service = Self;
    const FORMAT: &str = "claims";

    fn apply(&mut self, _: Context, _: SessionId) {
        self.0 += 1;
    }

    fn query(&self, (): ()) -> u64 {
        self.0
    }
}

#[tokio::test(start_paused = true)]
async fn an_ended_session_refuses_commands_but_none_from_before_the_move_up() -> Result<()> {
    let (cluster, ended) = (Cluster::of(1), SessionId::new(5));
    let old = cluster.found::<Claims<false>>().await?.remove(0);
    old.propose(ended).await?;
    old.shutdown().await?;

    let new = cluster.start::<Claims<true>>(1).await?;
    assert_eq!(new.query(()).await?, 1);
    assert_eq!(new.propose(ended).await.unwrap_err().kind(), ErrorKind::SessionExpired);
    new.propose(new.open_session().await?.id).await?;
    assert_eq!(new.query(()).await?, 2);
    Ok(())
}
