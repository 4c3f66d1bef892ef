//! Writes that are applied once, however often they are sent.

use std::cell::Cell;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use raft_core::RequestId;
use raft_http::Client;
use raft_kv::{Action, Command, Kv};
use raft_kv_rig::{Api, Reply, eventually};

use crate::support::{STEADY, cluster, purge_log};

async fn open_session(api: &Api) -> u64 {
    api.call("POST /sessions").settle().await.expect(200).number("session")
}

async fn increment(apis: &[Api], session: u64, sequence: u64) -> Reply {
    eventually("an increment", || async {
        let call = fastrand::choice(apis).unwrap().call("POST /incr/counter");
        let reply = call.in_session(session, sequence).try_send().await?;
        if matches!(reply.status, 503 | 504) { Err(format!("{reply:?}")) } else { Ok(reply) }
    })
    .await
}

#[tokio::test]
async fn a_counter_equals_its_increments_through_leader_kills_snapshots_and_restarts() {
    let mut cluster = cluster(3, "--snapshot-log-size 2KiB").await;
    let apis: Vec<_> = cluster.nodes.iter().map(|node| node.api.clone()).collect();
    let remote = Client::<Kv>::connect([cluster[1].address().to_string()]).await.unwrap();
    let (count, done) = (Cell::new(0), Cell::new(false));

    let over_routes = async |_| {
        let session = open_session(&apis[0]).await;
        let mut previous: Option<Reply> = None;
        for sequence in (1..).take_while(|_| !done.get()) {
            let reply = increment(&apis, session, sequence).await.expect(200);
            count.set(count.get() + 1);
            if let Some(previous) = previous.replace(reply) {
                assert_eq!(increment(&apis, session, sequence - 1).await.body, previous.body);
            }
        }
    };
    let through_the_client = async |_| {
        while !done.get() {
            remote.propose(Command::new("counter", Action::Increment)).await.unwrap();
            count.set(count.get() + 1);
        }
    };
    let progress = async || {
        let goal = count.get() + 30;
        eventually("progress", || async { (count.get() >= goal).then_some(()).ok_or(()) }).await;
    };
    let faults = async {
        for _ in 0..3 {
            progress().await;
            let leader = cluster.leader().await;
            cluster[leader].kill();
            progress().await;
            cluster[leader].start();
        }
        join_all(cluster.running().map(purge_log)).await;
        cluster.kill_all();
        cluster.start_all();
        progress().await;
        done.set(true);
    };
    tokio::join!(
        join_all((0..4).map(over_routes)),
        join_all((0..2).map(through_the_client)),
        faults
    );

    for api in &apis {
        assert_eq!(api.get("counter").await.unwrap(), count.get().to_string());
    }
}

#[tokio::test]
async fn a_copy_gets_the_first_answer_until_that_is_forgotten_or_the_session_ends() {
    let cluster = cluster(1, &format!("{STEADY} --storage memory")).await;
    let api = &cluster[1].api;
    let session = open_session(api).await;
    assert!(session < 1 << 53);
    let create = api.call("PUT /kv/a").header("If-None-Match", "*").in_session(session, 1);
    let first = create.send().await.expect(200);
    assert_eq!(create.send().await.expect(200).body, first.body);

    let send =
        async |n| _ = api.call("DELETE /kv/b").in_session(session, n).send().await.expect(200);
    let kept = RequestId::KEPT_RESPONSES as u64;
    stream::iter(2..=kept).for_each_concurrent(16, send).await;
    assert_eq!(create.send().await.expect(200).body, first.body);
    send(kept + 1).await;
    create.send().await.expect_error(410, "response_forgotten");

    let keep_alive = api.call(format!("POST /sessions/{session}/keep-alive"));
    let close = api.call(format!("DELETE /sessions/{session}"));
    keep_alive.send().await.expect(200);
    close.send().await.expect(200);
    for call in [keep_alive, close, api.call("PUT /kv/late").in_session(session, kept + 2)] {
        call.send().await.expect_error(410, "session_expired");
    }
    assert_eq!(api.get("late").await, None);
}
