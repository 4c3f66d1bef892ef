//! Keys that end with time or with a session, and the `lock` command.

use std::fs;
use std::time::{Duration, Instant};

use raft_kv_rig::{Api, eventually};
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Run, cluster, others, raft_kv};

async fn until_gone(api: &Api, key: &str) {
    eventually("the key to go", || async { api.get(key).await.map_or(Ok(()), Err) }).await;
}

#[tokio::test]
async fn a_key_ends_after_its_ttl_unless_it_is_put_again() {
    for state in ["rocksdb", "memory"] {
        let cluster = cluster(1, &format!("--state {state}")).await;
        let api = &cluster[1].api;
        api.put("plain", "").await;
        assert_eq!(api.status().await.unwrap().stored_version, 1);
        let mut changes = api.call("GET /watch?prefix=short").lines().await.unwrap();
        for line in ["kept?ttl=2s", "kept", "renewed?ttl=2s", "renewed?ttl=1h"] {
            api.call(format!("PUT /kv/{line}")).send().await.expect(200);
        }
        let began = Instant::now();
        raft_kv("put short 1 --ttl 2s").via(&cluster[1]).succeeds();
        assert_eq!(changes.next_change().await["type"], "put");
        assert_eq!(changes.next_change().await["type"], "delete");
        assert!(began.elapsed() >= Duration::from_secs(2));
        assert_eq!(api.keys("").await, ["kept", "plain", "renewed"]);
        assert_eq!(api.status().await.unwrap().stored_version, 2);
    }
}

#[tokio::test]
async fn a_lifetime_outlasts_its_leader_a_snapshot_and_a_restart_of_all() {
    let mut cluster = cluster(3, "").await;
    let leader = cluster.leader().await;
    let [other, _] = others(leader);
    cluster[leader].kill();
    cluster[other].api.call("PUT /kv/first?ttl=1s").settle().await.expect(200);
    until_gone(&cluster[other].api, "first").await;

    cluster[other].api.call("PUT /kv/second?ttl=3s").settle().await.expect(200);
    for node in cluster.running() {
        node.api.call("POST /raft/v1/snapshot").settle().await.expect(200);
    }
    cluster.kill_all();
    cluster.start_all();
    until_gone(&cluster[leader].api, "second").await;
    assert_eq!(cluster[1].api.call("POST /raft/v1/verify").settle().await.json()["equal"], true);
}

#[tokio::test]
async fn keys_end_together_with_their_session_and_none_can_follow() {
    let cluster = cluster(2, "").await;
    let api = &cluster[2].api;
    let open = async || api.call("POST /sessions").settle().await.number("session");
    let (owner, sender) = (open().await, open().await);
    let put = |key: &str| api.call(format!("PUT /kv/{key}?session={owner}"));
    let first = put("a").in_session(sender, 1).settle().await.expect(200).number("index");
    put("b").settle().await.expect(200);
    put("taken-over").settle().await.expect(200);
    let after = api.put("taken-over", "").await;

    api.call(format!("DELETE /sessions/{owner}")).settle().await;
    let mut changes = api.call(format!("GET /watch?after={after}")).lines().await.unwrap();
    let (a, b) = (changes.next_change().await, changes.next_change().await);
    assert!(a["index"] == b["index"] && a["last"].is_null() && b["last"] == true, "{a} {b}");
    put("c").settle().await.expect_error(410, "session_expired");
    for _ in 0..2 {
        put("c").in_session(sender, 2).settle().await.expect_error(410, "session_expired");
    }
    assert_eq!(put("a").in_session(sender, 1).settle().await.number("index"), first);
    assert_eq!(api.keys("").await, ["taken-over"]);
}

#[tokio::test]
async fn a_lifetime_that_makes_no_sense_is_refused_by_name() {
    let cluster = cluster(1, "--storage memory").await;
    let reserved = "%FF%9C%41%E7%0B%D2%68%35%AE%17%F3%5C%80%C9%26%00n";
    for (line, words) in [
        ("PUT /kv/k?ttl=30", "such as 30s"),
        ("PUT /kv/k?ttl=0s", "such as 30s"),
        ("PUT /kv/k?ttl=", "ttl has no value"),
        ("PUT /kv/k?ttl=1s&session", "session has no value"),
        ("PUT /kv/k?session=me", "whole number"),
        ("DELETE /kv/k?ttl=1s", "not a parameter"),
        (&format!("PUT /kv/{reserved}"), "reserved"),
    ] {
        let message = cluster[1].api.call(line).send().await.expect_error(400, "invalid_request");
        assert!(message.contains(words), "{line}: {message}");
    }
    raft_kv("put k v --ttl 0s").via(&cluster[1]).fails(2, &["more than 0"]);
    assert!(cluster[1].api.keys("").await.is_empty());
}

fn lock(node: &raft_kv_rig::Node, flags: &str, script: &str) -> Run {
    let flags = format!("lock job --cluster {} --timeout 60s {flags} -- sh -c", node.address());
    raft_kv(&flags).path("", script.as_ref())
}

#[tokio::test]
async fn commands_under_one_lock_take_turns_and_give_their_status() {
    let cluster = cluster(1, "--storage memory").await;
    let journal = cluster.path("journal");
    let script = format!(
        "echo $LOCK_TOKEN >>{0}; sleep 0.1; echo $LOCK_TOKEN >>{0}; exit 42",
        journal.display()
    );
    for (mut child, _) in [(); 4].map(|()| lock(&cluster[1], "", &script).start()) {
        assert_eq!(child.wait().await.unwrap().code(), Some(42));
    }
    let tokens: Vec<u64> =
        fs::read_to_string(journal).unwrap().lines().map(|it| it.parse().unwrap()).collect();
    assert!(tokens.len() == 8 && tokens.is_sorted() && tokens[1] < tokens[2], "{tokens:?}");

    let (mut holder, mut output) = lock(&cluster[1], "", "echo held; exec cat").start();
    let _input = holder.stdin.take();
    output.next_line().await.unwrap();
    lock(&cluster[1], "--wait 0s", "true").fails(1, &["is taken"]);
    kill_process(Pid::from_raw(holder.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    assert_eq!(holder.wait().await.unwrap().code(), Some(143));
    raft_kv(&format!("lock job --cluster {} -- no-such-program", cluster[1].address()))
        .fails(2, &["no-such-program"]);
    lock(&cluster[1], "--wait 0s", "true").succeeds();
}

#[tokio::test]
async fn a_dead_holders_lock_comes_free_and_a_cut_off_holders_command_is_killed() {
    let cluster = cluster(1, "--storage memory --session-timeout 4s").await;
    let hold = async || {
        let (mut holder, mut output) = lock(&cluster[1], "", "echo held; exec cat").start();
        assert_eq!(output.next_line().await.unwrap().unwrap(), "held");
        (holder.stdin.take(), holder, output)
    };
    drop(hold().await);
    let (_input, mut holder, mut output) = hold().await;
    cluster[1].freeze();
    assert_eq!(output.next_line().await.unwrap(), None);
    assert_eq!(holder.wait().await.unwrap().code(), Some(6));
}
