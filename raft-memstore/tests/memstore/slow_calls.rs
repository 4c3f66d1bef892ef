//! A slow `apply` or `query` leaves the runtime to the node.

use std::sync::mpsc;
use std::time::Duration;

use futures::future::join;
use parking_lot::Mutex;
use raft_core::{Context, Result, Service};
use raft_memstore::{InMemory, State};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::support::Cluster;

struct Gate {
    entered: Notify,
    open: Mutex<mpsc::Receiver<()>>,
}

/// A slow call lasts until the test, which runs on the nodes' only thread, lets it go.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Worker {
    #[serde(skip)]
    gate: Option<std::sync::Arc<Gate>>,
}

#[derive(Serialize, Deserialize)]
enum Work {
    Of { slow: bool },
    Rare,
}

impl Service for Worker {
    type Command = Work;
    type Response = bool;
    type Query = Work;
    type Answer = bool;
}

impl State for Worker {
    type Service = Self;
    const FORMAT: &str = "worker";

    fn apply(&mut self, _: Context, work: Work) -> bool {
        self.query(work)
    }

    /// Whether it was let go, or needed no letting go.
    fn query(&self, work: Work) -> bool {
        let is_quick = matches!(work, Work::Of { slow: false });
        self.gate.as_ref().filter(|_| !is_quick).is_none_or(|gate| {
            gate.entered.notify_one();
            gate.open.lock().recv_timeout(Duration::from_secs(30)).is_ok()
        })
    }
}

/// The clock is paused, and moves only as the test says. So no load on the machine can cause an
/// election, and a call that held the thread would keep the test from letting it go.
async fn no_election_during(quick_calls: usize, slow: fn() -> Work) -> Result<()> {
    let (cluster, (open, opened)) = (Cluster::of(3), mpsc::channel());
    let gate = std::sync::Arc::new(Gate { entered: Notify::new(), open: Mutex::new(opened) });
    // A command is slow on every node. A leader that alone is slow would rightly hand over.
    let start = |id| cluster.start_with(id, InMemory::new(Worker { gate: Some(gate.clone()) }));
    let (leader, followers) = (start(1).await?, [start(2).await?, start(3).await?]);
    leader.init().await?;
    let term = leader.status().term;
    let let_go_later = async |nodes| {
        gate.entered.notified().await;
        for _ in 0..250 {
            tokio::time::advance(Duration::from_millis(10)).await;
        }
        (0..nodes).for_each(|_| open.send(()).unwrap());
    };

    for _ in 0..quick_calls {
        leader.query(Work::Of { slow: false }).await?;
    }
    assert!(join(leader.query(slow()), let_go_later(1)).await.0?);
    for _ in 0..quick_calls {
        leader.propose(Work::Of { slow: false }).await?;
    }
    assert!(join(leader.propose(slow()), let_go_later(3)).await.0?);
    for node in followers.iter().chain([&leader]) {
        node.query(Work::Of { slow: false }).await?;
        assert_eq!(node.status().term, term);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn one_slow_call_among_quick_ones_causes_no_election() -> Result<()> {
    no_election_during(100, || Work::Of { slow: true }).await
}

#[tokio::test(start_paused = true)]
async fn a_slow_variant_causes_none_after_a_flood_of_another() -> Result<()> {
    no_election_during(5000, || Work::Rare).await
}
