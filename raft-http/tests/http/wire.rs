//! What released nodes and clients send. These bytes never change: a later release must still
//! send them to an earlier one, and take them from it.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, Method, Uri};
use bytes::Bytes;
use parking_lot::Mutex;
use raft_core::{Consistency, Index, Lane, RaftNetwork};
use raft_http::{Client, Credentials, HttpNetwork};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::access::with_tokens;
use crate::support::*;

const DATABASE: &str = "000102030405060708090a0b0c0d0e0f";
const LINK_ACCEPTED: &str = "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\n\
                             upgrade: raft-link/1\r\nraft-timeout-ms: 120000\r\n";

fn link_request(host: &str, lane: &str) -> String {
    format!(
        "GET /raft/v1/link HTTP/1.1\r\nhost: {host}\r\nraft-from: 7\r\nraft-lane: {lane}\r\n\
         connection: upgrade\r\nupgrade: raft-link/1\r\nraft-timeout-ms: 20000\r\n\
         authorization: Bearer admin-secret\r\n\r\n"
    )
}

async fn read<const N: usize>(stream: &mut TcpStream) -> [u8; N] {
    let mut bytes = [0; N];
    timeout(PATIENCE, stream.read_exact(&mut bytes)).await.unwrap().unwrap();
    bytes
}

#[tokio::test]
async fn a_node_opens_a_link_with_these_bytes() {
    let network = Arc::new(bind(&with_tokens()).await);
    let slow = config().election_timeout(PATIENCE / 3);
    let _node =
        builder(7, Wrapped(network.clone(), network.address())).config(slow).start().await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    for (lane, name) in
        [(Lane::Control, "control"), (Lane::Replication, "replication"), (Lane::Bulk, "bulk")]
    {
        let accept = async {
            let (mut peer, _) = listener.accept().await.unwrap();
            assert_eq!(read_head(&mut peer).await, link_request(&address, name));
            let answer = format!("{LINK_ACCEPTED}raft-later: 1\r\n\r\n");
            peer.write_all(answer.as_bytes()).await.unwrap();
            peer
        };
        let (link, mut peer) = tokio::join!(network.connect(&address, lane), accept);
        let mut link = link.unwrap();
        link.send(vec!["ab".into()]).await.unwrap();
        assert_eq!(&read(&mut peer).await, b"\0\0\0\x02ab");
        peer.write_all(b"\0\0\0\0\0\0\0\0\x06\x01\0\x02no").await.unwrap();
        assert_eq!(link.closed().await.to_string(), "the peer refused a frame: no");
    }
}

#[tokio::test]
async fn a_node_accepts_a_link_with_these_bytes() {
    let node = single(with_tokens()).await;
    let mut peer = connect(&node.address).await;
    let request = link_request(&node.address, "later").replace("20000", "40");
    peer.write_all(request.as_bytes()).await.unwrap();
    let head = read_head(&mut peer).await;
    assert!(head.starts_with(LINK_ACCEPTED), "{head}");
    peer.write_all(b"\0\0\0\0").await.unwrap();
    assert_eq!(&read(&mut peer).await, b"\0\0\0\0\0\0\0\0\x04");
}

/// A request's line, its own headers in order, and its body.
fn transcript(method: &Method, uri: &Uri, headers: &HeaderMap, body: &[u8]) -> String {
    assert_eq!(headers["authorization"], "Bearer secret");
    assert_eq!(headers["sec-raft-client"], "1");
    let ours = headers.iter().filter(|(name, _)| name.as_str().starts_with("raft-"));
    let ours = ours.map(|(name, value)| format!(" {name}={}", value.to_str().unwrap()));
    let ours: String = ours.collect::<BTreeSet<_>>().into_iter().collect();
    format!("{method} {}{ours} {body:02x?}", uri.path()).replace(DATABASE, "ID")
}

#[tokio::test]
async fn a_client_sends_these_requests_and_ignores_what_it_does_not_know() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let view = json!({
        "version": 9, "id": 1, "serving": true, "database_id": DATABASE, "term": 2, "leader": 1,
        "members": [{"id": 1, "address": address, "later": 1}], "later": 1,
    });
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let record = seen.clone();
    let answer = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
        record.lock().insert(transcript(&method, &uri, &headers, &body));
        let body = match uri.path().rsplit('/').next().unwrap() {
            "view" if headers.contains_key("raft-known-view") => std::future::pending().await,
            "view" => view.to_string(),
            "open" => r#"{"session":5,"timeout_ms":400,"later":1}"#.to_owned(),
            "propose" | "query" => "\x03".to_owned(),
            _ => "{}".to_owned(),
        };
        ([("raft-index", "8")], body)
    };
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());

    let token = Credentials::new().token("secret").unwrap();
    let client = Client::<Journal>::builder().credentials(token).connect([address]).await.unwrap();
    for text in ["abc", "d"] {
        let written = client.propose_indexed(text.into()).await.unwrap();
        assert_eq!((written.value, written.index.get()), (3, 8));
    }
    for level in [Consistency::Linearizable, Consistency::Lease, Consistency::Stale(Index::new(6))]
    {
        assert_eq!(client.query_with((), level).await.unwrap().value, 3);
    }
    for waited in ["keep-alive", "raft-known-view"] {
        until(waited, async || seen.lock().iter().any(|line| line.contains(waited))).await;
    }
    client.release_session().await.unwrap();

    let expected = [
        "GET /raft/v1/client/view []",
        "GET /raft/v1/client/view raft-known-view=9 []",
        "POST /raft/v1/client/open raft-database=ID []",
        "POST /raft/v1/client/keep-alive raft-database=ID raft-session=5 []",
        "POST /raft/v1/client/close raft-database=ID raft-session=5 []",
        "POST /raft/v1/client/propose raft-confirmed=0 raft-database=ID raft-sequence=1 \
         raft-session=5 [a3, 61, 62, 63]",
        "POST /raft/v1/client/propose raft-confirmed=1 raft-database=ID raft-sequence=2 \
         raft-session=5 [a1, 64]",
        "POST /raft/v1/client/query raft-consistency=linearizable raft-database=ID [c0]",
        "POST /raft/v1/client/query raft-consistency=lease raft-database=ID [c0]",
        "POST /raft/v1/client/query raft-consistency=stale raft-database=ID raft-index=6 [c0]",
    ];
    assert_eq!(*seen.lock(), expected.map(String::from).into());
}

#[tokio::test]
async fn a_node_gives_a_client_these_answers() {
    let node = single(HttpNetwork::builder()).await;
    let (at, status) = (&node.address, node.status());
    let database = status.database_id.unwrap().to_string();
    let known = async || call(at, "GET /raft/v1/client/view", "").await.ok();
    let view = eventually("a leader", async || Some(known().await).filter(|it| it["leader"] == 1));
    let view = view.await;
    let expected = json!({
        "version": view["version"].as_u64().unwrap(), "id": 1, "serving": true,
        "database_id": database, "term": status.term, "leader": 1,
        "members": [{"id": 1, "address": at}],
    });
    assert_eq!(view, expected);

    let post = async |route: &str, headers: &[(&str, &str)], body: &[u8]| {
        let headers = [headers, &[("raft-database", &database), ("raft-later", "1")]].concat();
        request(at, &format!("POST /raft/v1/client/{route}"), &headers, body.to_vec()).await
    };
    let opened = post("open", &[], b"").await.ok();
    let id = opened["session"].as_u64().unwrap();
    assert_eq!(opened, json!({"session": id, "timeout_ms": 90_000}));
    let id = id.to_string();
    let session = [("raft-session", &*id)];
    let first = [session[0], ("raft-sequence", "1"), ("raft-confirmed", "0")];
    let newer = [&first[..], &[("raft-service-version", "1")]].concat();
    post("propose", &newer, b"\xa3abc").await.refused(409, "refused");
    let written = post("propose", &first, b"\xa3abc").await;
    assert_eq!((written.status, &written.body[..]), (200, &[3][..]));
    let index = written.headers["raft-index"].to_str().unwrap();
    for level in ["linearizable", "lease", "stale"] {
        let headers = [("raft-consistency", level), ("raft-index", index)];
        let read = post("query", &headers, b"\xc0").await;
        assert_eq!((read.status, &read.body[..]), (200, &[3][..]));
        assert_eq!(read.headers["raft-index"], index);
    }
    assert_eq!(post("keep-alive", &session, b"").await.ok(), json!({}));
    assert_eq!(post("close", &session, b"").await.ok(), json!({}));
    post("propose", &first, b"\xa3abc").await.refused(410, "session_expired");
}
