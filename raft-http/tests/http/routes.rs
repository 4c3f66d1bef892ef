//! A service's own routes, attached to the node's server or with the node mounted in theirs.

use axum::Router;
use axum::routing::{get, post, put};
use futures::future::join_all;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use raft_http::{ApiError, Body, Client, Credentials, HttpNetwork, Server, json_response};
use tokio::net::TcpListener;

use crate::access::with_tokens;
use crate::support::*;

/// `PUT /echo` answers with its body, and `GET /hang` never does.
pub fn echo(server: &Server) -> Router {
    let server = server.clone();
    let echo = async move |body: axum::body::Body| match server.read_body(body, 1 << 20).await {
        Ok(bytes) => hyper::Response::new(bytes.into()),
        Err(error) => error.into_response(),
    };
    Router::new().route("/echo", put(echo)).route("/hang", get(std::future::pending::<()>))
}

#[tokio::test]
async fn an_attached_router_shares_the_port_and_is_dropped_at_shutdown() {
    let node = single(HttpNetwork::builder()).await;
    call(&node.address, "POST /append", "abc").await.refused(503, "not_serving");

    let (raft, held) = (node.raft.clone(), std::sync::Arc::new(()));
    let append = async move |text: String| match raft.propose(text).await {
        Ok(total) => json_response(&total),
        Err(error) => ApiError::from(error).into_response(),
    };
    node.server.attach_service(
        Router::new().route("/append", post(append)).layer(axum::Extension(held.clone())),
    );
    assert_eq!(call(&node.address, "POST /append", "abc").await.ok(), 3);
    node.shutdown().await.unwrap();
    assert_eq!(std::sync::Arc::strong_count(&held), 1);
}

#[tokio::test]
async fn a_handlers_error_becomes_its_response() {
    let node = single(HttpNetwork::builder()).await;
    let raft = node.raft.clone();
    node.server.attach(move |request| {
        let raft = raft.clone();
        let size = if request.uri().path() == "/large" { 11 << 20 } else { 3 };
        async move { Ok(json_response(&raft.propose("x".repeat(size)).await?)) }
    });
    call(&node.address, "POST /large", "").await.refused(413, "too_large");
    assert_eq!(call(&node.address, "POST /small", "").await.ok(), 3);
}

async fn connect_http2(address: &str) -> http2::SendRequest<Body> {
    let socket = TokioIo::new(connect(address).await);
    let (sender, connection) = http2::handshake(TokioExecutor::new(), socket).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test]
async fn head_gets_the_length_and_no_body_over_both_versions() {
    let node = single(HttpNetwork::builder()).await;
    let mut sender = connect_http2(&node.address).await;
    for path in ["/raft/ui", "/raft/v1/health", "/raft/unknown", "/unattached"] {
        let get = call(&node.address, &format!("GET {path}"), "").await;
        let request = hyper::Request::head(format!("http://localhost{path}")).body(Body::default());
        let second = Reply::read(sender.send_request(request.unwrap()).await.unwrap()).await;
        for head in [call(&node.address, &format!("HEAD {path}"), "").await, second] {
            assert_eq!((head.status, head.body.len()), (get.status, 0));
            assert_eq!(head.headers["content-length"], get.body.len().to_string());
        }
    }
}

#[tokio::test]
async fn one_http2_connection_carries_a_thousand_small_requests_at_once() {
    let node = spare(1).await;
    node.server.attach_service(echo(&node.server));
    let sender = connect_http2(&node.address).await;
    let echo = async |number: u32| {
        let request =
            hyper::Request::put("http://localhost/echo").body(Body::from(number.to_string()));
        let response = sender.clone().send_request(request.unwrap()).await.unwrap();
        assert_eq!(Reply::read(response).await.ok(), number);
    };
    join_all((0..1000).map(echo)).await;
}

#[tokio::test]
async fn a_cluster_runs_mounted_in_axum() {
    let (mut addresses, mut nodes) = (Vec::new(), Vec::new());
    for id in 1..=3 {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        addresses.push(listener.local_addr().unwrap().to_string());
        let network = with_tokens().advertise(addresses.last().unwrap()).mounted().unwrap();
        let server = network.server();
        let raft = builder(id, network).join(&addresses).start().await.unwrap();
        server.serve_clients(&raft);
        let app = Router::new().route("/", get("home")).route_service("/raft/{*rest}", server);
        tokio::spawn(axum::serve(listener, app).into_future());
        nodes.push(raft);
    }
    nodes[2].init().await.unwrap();

    assert_eq!(call(&addresses[0], "GET /", "").await.text(), "home");
    call(&addresses[0], "GET /raft/v1/status", "").await.refused(401, "unauthorized");
    let credentials = Credentials::new().token("client-secret").unwrap();
    let client =
        Client::<Journal>::builder().credentials(credentials).connect(&addresses).await.unwrap();
    assert_eq!(client.propose("abc".into()).await.unwrap(), 3);
    nodes[2].shutdown().await.unwrap();
    assert_eq!(client.propose("de".into()).await.unwrap(), 5);
}
