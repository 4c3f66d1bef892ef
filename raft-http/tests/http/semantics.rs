//! Headers that change what a request means, and what caches are told.

use hyper::Response;
use hyper::header::IF_MATCH;
use raft_http::{ApiError, Body, HttpNetwork, check_headers};

use crate::access::with_tokens;
use crate::limits::head;
use crate::support::*;

const MEANINGFUL: [(&str, &str, u16, &str); 6] = [
    ("content-range", "bytes 5-6/7", 400, "invalid_request"),
    ("content-encoding", "gzip", 415, "unsupported_encoding"),
    ("content-encoding", "identity, br", 415, "unsupported_encoding"),
    ("if-match", "\"7\"", 412, "precondition_failed"),
    ("if-match", "", 412, "precondition_failed"),
    ("if-none-match", "*", 412, "precondition_failed"),
];

/// Every path but `/unchecked` appends to the journal once the headers have passed.
async fn with_routes() -> Node {
    let node = single(HttpNetwork::builder()).await;
    let raft = node.raft.clone();
    node.server.attach(move |request| {
        let raft = raft.clone();
        async move {
            match request.uri().path() {
                "/unchecked" => {}
                "/conditional" => check_headers(request.method(), request.headers(), &[IF_MATCH])?,
                _ => check_headers(request.method(), request.headers(), &[])?,
            }
            Ok(raft_http::json_response(&raft.propose("x".into()).await?))
        }
    });
    node
}

#[tokio::test]
async fn a_header_that_a_route_cannot_honor_is_refused_and_nothing_changes() {
    let node = with_routes().await;
    let before = node.status().last_log_index;
    for line in [
        "PUT /data",
        "POST /raft/v1/init",
        "POST /raft/v1/members",
        "PUT /raft/v1/voters",
        "POST /raft/v1/transfer",
        "POST /raft/v1/snapshot",
        "POST /raft/v1/client/open",
        "POST /raft/v1/client/propose",
    ] {
        for (name, value, status, code) in MEANINGFUL {
            let reply = request(&node.address, line, &[(name, value)], "{}").await;
            assert_mentions(reply.refused(status, code), name);
            assert_eq!(reply.headers.contains_key("accept-encoding"), status == 415);
        }
        let coded =
            [head(line, "transfer-encoding: gzip, chunked"), b"2\r\n{}\r\n0\r\n\r\n".into()];
        let answer = exchange(connect(&node.address).await, &coded.concat()).await;
        assert!(answer.starts_with("HTTP/1.1 501"), "{answer}");
    }
    let removal = request(&node.address, "DELETE /raft/v1/members/1", &[("if-match", "\"7\"")], "");
    removal.await.refused(412, "precondition_failed");
    let twice = [("raft-session", "1"), ("raft-session", "2")];
    let closing = request(&node.address, "POST /raft/v1/client/close", &twice, "").await;
    assert_mentions(closing.refused(400, "invalid_request"), "more than one value");
    assert_eq!((node.status().last_log_index, node.metrics().snapshots_taken), (before, 0));
}

#[tokio::test]
async fn harmless_and_handled_headers_pass() {
    let node = with_routes().await;
    for (line, name, value) in [
        ("PUT /data", "content-encoding", "Identity"),
        ("PUT /data", "if-match", "*"),
        ("PUT /data", "if-none-match", "\"7\""),
        ("PUT /conditional", "if-match", "\"7\""),
        ("PUT /unchecked", "content-range", "bytes 5-6/7"),
        ("GET /raft/v1/status", "content-range", "bytes 5-6/7"),
        ("GET /raft/v1/status", "range", "bytes=5-"),
        ("GET /raft/v1/status", "if-modified-since", "Sat, 01 Jan 2050 00:00:00 GMT"),
    ] {
        request(&node.address, line, &[(name, value)], "").await.ok();
    }
}

#[tokio::test]
async fn no_answer_is_served_from_a_cache_unchecked_unless_its_handler_says_so() {
    let node = single(with_tokens()).await;
    node.server.attach(async |request| {
        let response = match request.uri().path() {
            "/static" => Response::builder().header("cache-control", "max-age=60"),
            "/dated" => Response::builder().header("expires", "Sat, 01 Jan 2050 00:00:00 GMT"),
            "/value" => Response::builder(),
            _ => return Err(ApiError::new(hyper::StatusCode::NOT_FOUND, "not_found", "no key")),
        };
        Ok(response.body(Body::default()).unwrap())
    });
    let shown = [("authorization", "Bearer admin-secret")];
    for (line, status, directive) in [
        ("GET /value", 200, Some("no-cache")),
        ("HEAD /value", 200, Some("no-cache")),
        ("GET /missing", 404, Some("no-cache")),
        ("GET /static", 200, Some("max-age=60")),
        ("GET /dated", 200, None),
        ("GET /raft/v1/status", 200, Some("no-store")),
        ("GET /raft/v1/client/view", 200, Some("no-store")),
        ("GET /raft/v1/later", 404, Some("no-store")),
        ("GET /raft/v1/init", 405, Some("no-store")),
    ] {
        let reply = request(&node.address, line, &shown, "").await;
        let told = reply.headers.get("cache-control").map(|it| it.to_str().unwrap());
        assert_eq!((reply.status, told), (status, directive), "{line}");
    }
    let wrong_method = request(&node.address, "PUT /raft/v1/status", &shown, "").await;
    assert_eq!(wrong_method.headers["allow"], "GET, HEAD");
}
