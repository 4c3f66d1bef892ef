//! The memory that remote clients' queries and answers take.

use raft_core::{Consistency, Context, Index, Raft, Service};
use raft_http::{Client, HttpNetwork, Limits};
use raft_memstore::{InMemory, MemStorage, State};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::limits::{head, metric_becomes};
use crate::support::*;

const QUERY: &str = "POST /raft/v1/client/query";

/// Repeats a text as often as it is asked to.
#[derive(Clone, Serialize, Deserialize)]
struct Repeater;

impl Service for Repeater {
    type Command = (String, usize);
    type Response = String;
    type Query = (String, usize);
    type Answer = String;
}

impl State for Repeater {
    type Service = Self;
    const FORMAT: &str = "repeater";

    fn apply(&mut self, _: Context, command: (String, usize)) -> String {
        self.query(command)
    }

    fn query(&self, (text, times): (String, usize)) -> String {
        text.repeat(times)
    }
}

async fn serve(limits: Limits) -> (String, Client<Repeater>) {
    let network = bind(&HttpNetwork::builder().limits(limits)).await;
    let (server, address) = (network.server(), network.address());
    let node = Raft::builder(1).storage(MemStorage::new()).network(network).config(config());
    let raft = node.state_machine(InMemory::new(Repeater)).start().await.unwrap();
    raft.init().await.unwrap();
    server.serve_clients(&raft);
    let client = Client::connect([&address]).await.unwrap();
    (address, client)
}

#[tokio::test]
async fn an_unread_answer_holds_back_large_reads_and_no_write() {
    let (address, client) = serve(Limits::new().answer_memory(1 << 20)).await;
    let asking = |size: usize| Repeater::encode_query(&("x".into(), size)).unwrap();
    // Far more than the sockets' buffers take.
    let (mut slow, query) = (connect(&address).await, asking(48 << 20));
    let head = head(QUERY, &format!("content-length: {}", query.len()));
    slow.write_all(&[&head, &query[..]].concat()).await.unwrap();
    let mut status = [0; 12];
    slow.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");

    call(&address, QUERY, asking(20_000)).await.refused(503, "overloaded");
    assert_eq!(client.query(("x".into(), 3)).await.unwrap(), "xxx");
    assert_eq!(client.propose(("x".into(), 20_000)).await.unwrap().len(), 20_000);
    drop(slow);
    metric_becomes(&address, "raft_http_answer_bytes 0").await;
    assert_eq!(call(&address, QUERY, asking(20_000)).await.status, 200);
}

#[tokio::test]
async fn a_query_counts_while_it_waits() {
    let (address, client) = serve(Limits::new().max_body_size(1000).body_memory(1500)).await;
    let query = ("x".repeat(900), 0);
    let encoded = Repeater::encode_query(&query).unwrap();
    let never = Consistency::Stale(Index::new(1 << 40));
    let waiting = tokio::spawn(async move { client.query_with(query, never).await });
    metric_becomes(&address, &format!("raft_http_body_bytes {}", encoded.len())).await;
    call(&address, QUERY, encoded).await.refused(503, "overloaded");
    waiting.abort();
    metric_becomes(&address, "raft_http_body_bytes 0").await;
}
