use std::time::Duration;

use raft_http::{HttpNetwork, Limits};
use tokio::io::AsyncWriteExt;

use crate::peers::open_link;
use crate::routes::echo;
use crate::support::*;

const SHORT: Duration = Duration::from_millis(300);

async fn limited(limits: Limits) -> Node {
    let node = single(HttpNetwork::builder().limits(limits)).await;
    node.server.attach_service(echo(&node.server));
    node
}

pub fn head(line: &str, header: &str) -> Vec<u8> {
    format!("{line} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n{header}\r\n\r\n").into()
}

pub async fn metric_becomes(address: &str, line: &str) {
    let page = async || call(address, "GET /raft/v1/metrics", "").await;
    until(line, async || page().await.text().lines().any(|found| found == line)).await;
}

#[tokio::test]
async fn a_large_body_is_refused_from_its_header() {
    let node = limited(Limits::new()).await;
    let stream = connect(&node.address).await;
    let asking = head("PUT /echo", "content-length: 1048577\r\nexpect: 100-continue");
    assert!(exchange(stream, &asking).await.starts_with("HTTP/1.1 413"));
    assert_eq!(call(&node.address, "PUT /echo", vec![7; 1 << 20]).await.body, vec![7; 1 << 20]);
}

#[tokio::test]
async fn a_caller_that_sends_all_of_a_large_body_first_still_reads_its_refusal() {
    let node = limited(Limits::new()).await;
    let body = vec![b'x'; 20 << 20];
    let declared = [head("PUT /echo", "content-length: 20971520"), body.clone()].concat();
    let chunked = [
        head("PUT /echo", "transfer-encoding: chunked"),
        b"1400000\r\n".into(),
        body,
        b"\r\n0\r\n\r\n".into(),
    ];
    for request in [declared, chunked.concat()] {
        assert_mentions(exchange(connect(&node.address).await, &request).await, "too_large");
    }
}

#[tokio::test]
async fn bodies_share_one_memory_budget() {
    let node = limited(Limits::new().max_body_size(1000).body_memory(1500)).await;
    let mut slow = connect(&node.address).await;
    slow.write_all(&head("PUT /echo", "content-length: 1000")).await.unwrap();
    metric_becomes(&node.address, "raft_http_body_bytes 1000").await;
    call(&node.address, "PUT /echo", vec![0; 501]).await.refused(503, "overloaded");
    assert_eq!(call(&node.address, "PUT /echo", vec![0; 500]).await.status, 200);
    drop(slow);
    metric_becomes(&node.address, "raft_http_body_bytes 0").await;
}

#[tokio::test]
async fn a_slow_body_and_a_slow_handler_time_out() {
    let node = limited(Limits::new().body_timeout(SHORT)).await;
    let stalled =
        exchange(connect(&node.address).await, &head("PUT /echo", "content-length: 9")).await;
    assert!(stalled.starts_with("HTTP/1.1 408"), "{stalled}");
    let node = limited(Limits::new().handler_timeout(SHORT)).await;
    call(&node.address, "GET /hang", "").await.refused(504, "timeout");
}

#[tokio::test]
async fn excess_requests_are_refused_and_admin_routes_still_answer() {
    let node = limited(Limits::new().max_requests(1)).await;
    let mut waiting = connect(&node.address).await;
    waiting.write_all(&head("GET /hang", "accept: */*")).await.unwrap();
    metric_becomes(&node.address, "raft_http_requests 1").await;
    call(&node.address, "PUT /echo", "").await.refused(503, "overloaded");
    drop(waiting);
    metric_becomes(&node.address, "raft_http_requests 0").await;
}

#[tokio::test]
async fn a_flood_of_connections_keeps_out_clients_but_no_peer() {
    let node = limited(Limits::new().max_connections(2).handshake_timeout(2 * PATIENCE)).await;
    let mut flood = Vec::new();
    for _ in 0..100 {
        flood.push(connect(&node.address).await);
    }
    assert_mentions(
        call(&node.address, "PUT /echo", "").await.refused(503, "overloaded"),
        "connections",
    );
    call(&node.address, "GET /raft/v1/health", "").await.ok();
    open_link(&node.address).await;
    assert_eq!(exchange(flood.remove(2), b"").await, "");
    drop(flood);
    until("room", async || call(&node.address, "PUT /echo", "").await.status == 200).await;
}

#[tokio::test]
async fn a_connection_that_never_finishes_its_handshake_is_closed() {
    let node = limited(Limits::new().handshake_timeout(SHORT)).await;
    for opening in
        [&b""[..], b"GET /raft/v1/sta", b"PRI * HTTP/2.0\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"]
    {
        assert!(!exchange(connect(&node.address).await, opening).await.contains("200"));
    }
}

#[tokio::test]
async fn idle_connections_and_half_open_links_are_closed() {
    let second = Duration::from_secs(1);
    let node = limited(Limits::new().handshake_timeout(2 * second).idle_timeout(SHORT)).await;
    let kept_alive = b"GET /raft/v1/health HTTP/1.1\r\nhost: localhost\r\n\r\n";
    assert_mentions(exchange(connect(&node.address).await, kept_alive).await, "200 OK");
    assert_eq!(exchange(open_link(&node.address).await, b"").await, "");
}

#[tokio::test]
async fn a_limit_out_of_range_is_named() {
    for (limits, name) in [
        (Limits::new().max_connections(0), "max_connections"),
        (Limits::new().body_memory(1), "body_memory"),
        (Limits::new().answer_memory(0), "answer_memory"),
        (Limits::new().idle_timeout(Duration::MAX), "idle_timeout"),
    ] {
        assert_mentions(
            HttpNetwork::builder().limits(limits).bind("127.0.0.1:0").await.unwrap_err(),
            name,
        );
    }
}
