//! A bug in `apply`: one that makes a replica differ, and one that stops every node.
//!
//! `raft-kv` has neither, so the faulty release runs in the test's process, on the same folders.

use futures::future::try_join_all;
use raft_core::{BoxError, Context, ErrorKind, Raft};
use raft_http::HttpNetwork;
use raft_kv::{Action, Answer, Command, Kv, Outcome, Query, Store};
use raft_kv_rig::{Cluster, Node, eventually};
use raft_rocksdb::{Logic, ReadKeys, RocksStateMachine, RocksStorage, WriteKeys};
use serde_json::{Value, json};

use crate::support::*;

/// [`Store`], but for two keys.
struct Faulty;

impl Logic for Faulty {
    type Service = Kv;
    const FORMAT: &str = Store::FORMAT;

    fn apply(
        &self,
        keys: &mut impl WriteKeys,
        context: Context,
        mut command: Command,
    ) -> Result<Outcome, BoxError> {
        match &command.key[..] {
            b"fatal" => panic!("a bug"),
            b"odd" => command.action = Action::Put("wrong".into()),
            _ => {}
        }
        Store.apply(keys, context, command)
    }

    fn query(&self, keys: &impl ReadKeys, query: &Query) -> Result<Answer, BoxError> {
        Store.query(keys, query)
    }
}

async fn start_faulty(node: &Node) -> raft_core::Result<Raft<Kv>> {
    let network = HttpNetwork::bind(node.address().to_string()).await?;
    Raft::builder(node.id)
        .storage(RocksStorage::open(&node.data_dir)?)
        .state_machine(RocksStateMachine::open(&node.data_dir, Faulty)?)
        .network(network)
        .start()
        .await
}

fn verify(via: &Node) -> Run {
    raftctl(&format!("verify --cluster {}", via.address()))
}

#[tokio::test]
async fn equal_replicas_verify_as_equal_however_they_came_by_their_state() {
    for state in ["rocksdb", "memory"] {
        let flags = format!("{STEADY} --state {state} --snapshot-log-size 8KiB");
        let mut cluster = cluster(2, &flags).await;
        write_samples(&cluster[1].api, 0..30).await;
        cluster[1].api.call("DELETE /kv/sample/7").send().await.expect(200);
        purge_log(&cluster[1]).await;
        cluster.add().with("--compression").start();
        cluster.whole().await;
        let found = cluster[3].api.call("POST /raft/v1/verify").settle().await.expect(200).json();
        let digests = found["digests"].as_object().unwrap();
        assert!(found["equal"] == true && digests.len() == 3, "{found}");
        verify(&cluster[2]).succeeds();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_odd_replica_is_reported_unasked_and_heals_when_it_is_replaced() {
    let mut cluster = cluster(3, "--election-timeout 2s").await;
    cluster[3].kill();
    cluster[1].api.put("odd", "right").await;
    let faulty = start_faulty(&cluster[3]).await.unwrap();
    eventually("it to catch up", || faulty.query(Query::Get("odd".into()))).await;
    faulty.snapshot().await.unwrap();
    faulty.shutdown().await.unwrap();
    cluster[3].start();
    assert_eq!(cluster[3].api.get("odd").await.unwrap(), "wrong");

    for node in &cluster.nodes {
        let status = node.api.wait_for("a report", |status| status.divergence.is_some()).await;
        assert_eq!(status.divergence.unwrap().odd, [3.into()]);
        assert_eq!(node.api.metric("raft_replicas_differ").await, 1.0);
        expect_in_log(node, "replicas differ").await;
    }
    verify(&cluster[1]).ends(3);

    cluster[3].wipe();
    cluster[3].start();
    cluster.whole().await;
    verify(&cluster[1]).succeeds();
    for node in &cluster.nodes {
        node.api.wait_for("the report to end", |status| status.divergence.is_none()).await;
        assert_eq!(node.api.get("odd").await.unwrap(), "right");
    }
}

/// Three stopped nodes whose logs hold a fatal command between samples, its index, and its session.
async fn with_a_fatal_command() -> (Cluster, u64, u64) {
    let mut cluster = cluster(3, "").await;
    let api = cluster[1].api.clone();
    write_samples(&api, 0..5).await;
    let session = api.call("POST /sessions").settle().await.expect(200).number("session");
    let put = api.call("PUT /kv/fatal").in_session(session, 1).body("\u{1b}[2J\n");
    let index = put.settle().await.expect(200).number("index");
    write_samples(&api, 5..10).await;
    cluster.whole().await;
    // Not killed: a node may apply an entry before its own log has it.
    for node in &mut cluster.nodes {
        assert!(node.terminate().await.success());
    }
    (cluster, index, session)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_that_kills_apply_is_named_and_a_fixed_apply_loses_nothing() {
    let (mut cluster, index, _) = with_a_fatal_command().await;
    // The others are the fixed release already, so the faulty one always learns of the commit.
    [2, 3].into_iter().for_each(|id| cluster[id].start());
    for _ in 0..2 {
        let stopped = async { start_faulty(&cluster[1]).await?.stopped().await };
        let error = stopped.await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StateMachine);
        expect_words(error.message(), &[&format!("entry {index} panicked"), "a bug"]);
    }
    cluster[1].start();
    expect_samples(&cluster[1].api, 0..10).await;
    assert!(cluster[1].api.get("fatal").await.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_skipped_command_is_never_applied_and_its_caller_is_told() {
    let (mut cluster, index, session) = with_a_fatal_command().await;
    let run = |words: &str, id| raft_kv(words).on_folder_of(&cluster[id]);
    let line = run(&format!("log --from {index} --limit 1"), 1).succeeds();
    let ending = format!("command session={session} sequence=1 put \"fatal\" \"\\x1b[2J\\n\"\n");
    assert!(line.starts_with(&format!("{index} ")) && line.ends_with(&ending), "{line}");
    expect_words(&run("log", 1).succeeds(), &["membership", "put \"sample/9\"", "(2048 bytes)"]);

    run(&format!("skip {index}"), 1).input("no\n").fails(1, &["nothing was changed", "--yes"]);
    run("skip 1 --yes", 1).fails(2, &["no command"]);
    run("skip 9999 --yes", 1).fails(2, &["no entry 9999"]);
    for id in [1, 3] {
        expect_words(&run(&format!("skip {index} --yes"), id).succeeds(), &["\"fatal\"", "skips"]);
    }
    run(&format!("skip {index} --yes"), 2).succeeds_unread();
    let listed = run(&format!("log --json --from {index} --limit 1"), 2).succeeds();
    let listed: Value = serde_json::from_str(&listed).unwrap();
    let command = json!({"action": "put", "key": "fatal", "value": "\u{1b}[2J\n"});
    assert_eq!((&listed["kind"], &listed["command"]), (&json!("skipped"), &command));

    let faulty = try_join_all(cluster.nodes.iter().map(start_faulty)).await.unwrap();
    for node in &faulty {
        let query = || node.query(Query::Get("fatal".into()));
        assert_eq!(eventually("an answer", query).await, Answer::Missing);
    }
    try_join_all(faulty.iter().map(|node| node.shutdown())).await.unwrap();
    cluster.start_all();
    expect_samples(&cluster[1].api, 0..10).await;
    let again = cluster[2].api.call("PUT /kv/fatal").in_session(session, 1).settle().await;
    expect_words(&again.expect_error(409, "refused"), &[&format!("entry {index} skipped")]);
    assert_eq!(cluster[3].api.get("fatal").await, None);
}
