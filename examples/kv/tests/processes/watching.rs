//! `GET /watch`, and the `watch` command.

use std::io::Write;
use std::net::TcpStream;

use raft_kv_rig::{Api, Lines, eventually};
use serde_json::{Value, json};

use crate::support::{STEADY, cluster, noise, others, raft_kv};

async fn watch(api: &Api, query: &str) -> Lines {
    api.call(format!("GET /watch?{query}")).lines().await.unwrap()
}

#[tokio::test]
async fn list_then_watch_gives_each_change_under_the_prefix_on_any_node() {
    let cluster = cluster(3, STEADY).await;
    let api = &cluster[1].api;
    api.put("a/old", "").await;
    let after = cluster[2].api.call("GET /kv?prefix=a/").send().await.number("watch_after");
    let mut from_now = watch(&Api::http2(cluster[2].address()), "prefix=a/").await;

    let put = api.put("a/\"x\"\n", "hello").await;
    api.put("b/other", "").await;
    api.call("DELETE /kv/a/missing").send().await.expect(200);
    api.call("PUT /kv/a/old").header("If-None-Match", "*").send().await.expect(412);
    let counted = api.call("POST /incr/a/%FF").send().await.number("index");
    let deleted = api.call("DELETE /kv/a/old").send().await.number("index");
    let odd = json!({"percent_encoded": "a%2F%FF"});
    let mut expected = [
        json!({"index": put, "key": "a/\"x\"\n", "type": "put", "value": "aGVsbG8=", "last": true}),
        json!({"index": counted, "key": odd, "type": "put", "value": "MQ==", "last": true}),
        json!({"index": deleted, "key": "a/old", "type": "delete", "last": true}),
    ];

    let mut resumed = watch(&cluster[3].api, &format!("prefix=a/&after={after}&values=true")).await;
    let (_running, mut printed) =
        raft_kv(&format!("watch a/ --after {after} --values")).via(&cluster[3]).start();
    for line in &mut expected {
        assert_eq!(resumed.next_change().await, *line);
        assert_eq!(printed.next_line().await.unwrap().unwrap().parse::<Value>().unwrap(), *line);
        line.as_object_mut().unwrap().remove("value");
        assert_eq!(from_now.next_change().await, *line);
    }
    let unseen = api.put("b/other", "").await;
    while from_now.next().await.unwrap() != json!({"index": unseen, "type": "progress"}) {}
}

#[tokio::test]
async fn a_watch_waits_on_a_node_that_lags_and_ends_on_one_with_no_leader() {
    let mut cluster = cluster(3, "--storage memory").await;
    let leader = cluster.leader().await;
    let [stays, goes] = others(leader);
    let next = cluster[leader].api.put("k", "").await + 1;
    let mut ahead = watch(&cluster[stays].api, &format!("after={next}")).await;
    cluster[leader].api.put("k", "").await;
    let later = cluster[leader].api.put("k", "").await;
    let first = ahead.next_change().await["index"].as_u64().unwrap();
    assert!(next < first && first <= later);

    [leader, goes].into_iter().for_each(|id| cluster[id].kill());
    for _ in 0..20 {
        if let Err(how) = ahead.next().await {
            return assert_eq!(how, "ended");
        }
    }
    panic!("the stream goes on");
}

#[tokio::test]
async fn an_old_cursor_a_wrong_parameter_and_one_watcher_too_many_are_refused() {
    let cluster = cluster(1, "--storage memory --event-history-size 1KiB --max-watchers 2").await;
    let api = &cluster[1].api;
    api.put("large", noise(1, 2000)).await;
    assert!(
        api.call("GET /watch?after=1")
            .send()
            .await
            .expect_error(410, "too_old")
            .contains("entry 1")
    );
    raft_kv("watch --after 1").via(&cluster[1]).fails(1, &["too old"]);
    for query in ["after=x", "values=yes", "limit=1"] {
        api.call(format!("GET /watch?{query}")).send().await.expect_error(400, "invalid_request");
    }
    api.call("POST /watch").send().await.expect_error(405, "method_not_allowed");

    let open = [watch(api, "").await, watch(api, "").await];
    assert!(
        api.call("GET /watch").send().await.expect_error(503, "overloaded").contains("2 streams")
    );
    drop(open);
    eventually("a place to come free", || async { api.call("GET /watch").lines().await }).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn watchers_that_do_not_read_take_little_memory_and_delay_nobody() {
    const WRITTEN_MIB: u64 = 40;
    let cluster =
        cluster(1, "--event-history-size 2MiB --memory-budget 16MiB --log-cache-size 1MiB").await;
    let (node, request) =
        (&cluster[1], b"GET /watch?values=true HTTP/1.1\r\nhost: localhost\r\n\r\n");
    let mut reader = watch(&node.api, "").await;
    let mut write_all = async || {
        for _ in 0..WRITTEN_MIB * 16 {
            let index = node.api.put("k", vec![7; 64 << 10]).await;
            assert_eq!(reader.next_change().await["index"], index);
        }
        node.usage().unwrap().memory
    };
    let before = write_all().await;
    let deaf = [(); 8].map(|()| TcpStream::connect(node.address()).unwrap());
    deaf.iter().for_each(|mut socket| socket.write_all(request).unwrap());
    let grown = write_all().await.saturating_sub(before);
    // Each was owed all that was written.
    assert!(grown < (2 * WRITTEN_MIB) << 20, "{grown} bytes");
}
