//! The probes, used as an orchestrator uses them.

use std::cell::Cell;
use std::future::ready;

use futures::future::join_all;
use raft_http::Client;
use raft_kv::{Action, Command, Kv, Outcome};
use raft_kv_rig::eventually;

use crate::support::*;

#[tokio::test]
async fn a_rolling_restart_that_waits_for_readiness_fails_no_write() {
    const WRITERS: usize = 16;
    const MISSED_WRITES: u64 = 500;
    let mut cluster = cluster(3, "").await;
    let addresses = cluster.nodes.iter().map(|node| node.address().to_string());
    let client = Client::<Kv>::connect(addresses).await.unwrap();
    let (done, acknowledged) = (Cell::new(false), Cell::new(0));
    let write = async |_| {
        while !done.get() {
            let outcome = client.propose(Command::new("n", Action::Increment)).await;
            assert!(matches!(outcome, Ok(Outcome::Incremented(_))), "{outcome:?}");
            acknowledged.set(acknowledged.get() + 1);
        }
    };
    let roll = async {
        for id in 1..=3 {
            assert!(cluster[id].terminate().await.success());
            let enough = acknowledged.get() + MISSED_WRITES;
            let count = || Some(acknowledged.get()).filter(|count| *count >= enough);
            let before = eventually("writes without it", || ready(count().ok_or("too few"))).await;

            cluster[id].start();
            cluster[id].api.wait_until_probed("health").await;
            let own = cluster[id].api.call("GET /kv/n?consistency=stale").send().await;
            let own = own.expect(200).json().as_u64().unwrap();
            assert!(own >= before, "node {id} was ready with {own} of {before} writes");
        }
        done.set(true);
    };
    tokio::join!(join_all((0..WRITERS).map(write)), roll);
    assert_eq!(cluster[1].api.get("n").await.unwrap(), acknowledged.get().to_string());
}

#[tokio::test]
async fn a_node_without_a_majority_is_live_but_not_ready() {
    let mut cluster = cluster(3, "").await;
    cluster.kill_all();
    cluster[1].start();
    cluster[1].api.wait_until_probed("live").await;
    cluster[1].api.call("GET /raft/v1/health").send().await.expect(503);
    cluster[2].start();
    cluster[1].api.wait_until_probed("health").await;
}
