use raft_core::{Builder, Config, ErrorKind, MemberChange, MemberRole, RaftNetwork, testing};
use raft_http::{Client, Credentials, HttpNetwork};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn the_network_keeps_its_contract() {
    let setup = HttpNetwork::builder().credentials(Credentials::new().token("secret").unwrap());
    testing::check_network(async || setup.clone().bind("127.0.0.1:0").await).await.unwrap();
}

#[tokio::test]
async fn every_node_takes_the_largest_command() {
    let nodes = cluster(3).await;
    let text = "x".repeat((10 << 20) - 5);
    for (count, node) in (1..).zip(&nodes) {
        let total = node.session().await.unwrap().propose(text.clone()).await.unwrap();
        assert_eq!(total, count * text.len());
    }
}

#[tokio::test]
async fn nodes_find_each_other_by_names_as_people_type_them() {
    let networks = [
        HttpNetwork::bind(" http://LOCALHOST:0/").await.unwrap(),
        HttpNetwork::bind("127.0.0.1:0").await.unwrap(),
    ];
    let typed = networks
        .each_ref()
        .map(|network| format!(" HTTP://{}/ ", network.address().to_uppercase()));
    assert_eq!(networks[0].canonical_address(&typed[0]).unwrap(), networks[0].address());
    let [first, second] = networks;
    let first = start(1, first, |node| node.join(&typed)).await;
    let second = start(2, second, |node| node.join(&typed)).await;
    second.init().await.unwrap();
    assert_eq!(first.session().await.unwrap().propose("abc".into()).await.unwrap(), 3);
}

#[tokio::test]
async fn a_cluster_and_its_client_run_over_ipv6() {
    if let Err(cause) = std::net::TcpListener::bind("[::1]:0") {
        return eprintln!("skipped, because this machine has no IPv6 loopback: {cause}");
    }
    let bind = async || HttpNetwork::bind("[::1]:0").await.unwrap();
    let networks = [bind().await, bind().await, bind().await];
    let addresses = networks.each_ref().map(HttpNetwork::address);
    let mut nodes = Vec::new();
    for (id, network) in (1..).zip(networks) {
        nodes.push(start(id, network, |node| node.join(&addresses)).await);
    }
    nodes[0].init().await.unwrap();
    let client = Client::<Journal>::connect([&addresses[2]]).await.unwrap();
    assert_eq!(client.propose("abc".into()).await.unwrap(), 3);
    for node in &nodes {
        assert_eq!(node.query(()).await.unwrap(), 3);
    }
}

#[tokio::test]
async fn a_connection_that_swallows_bytes_is_replaced() {
    let ((one, first), (two, second)) = (Proxy::with_network().await, Proxy::with_network().await);
    let addresses = [&one.address, &two.address];
    // A swallowed call is sent again after `request_timeout`, which must be under the session's.
    let joining = |node: Builder<Journal>| node.join(addresses).config(Config::default());
    let (first, second) = (start(1, first, joining).await, start(2, second, joining).await);
    first.init().await.unwrap();
    let session = second.session().await.unwrap();
    one.set(Mode::Swallow, Mode::Pass);
    two.set(Mode::Swallow, Mode::Pass);
    assert_eq!(session.propose("abc".into()).await.unwrap(), 3);
}

#[tokio::test]
async fn heartbeats_do_not_queue_behind_a_snapshot_on_a_slow_link() {
    let network = bind(&HttpNetwork::builder()).await;
    let leader = start(1, network, |node| node.config(config().snapshot_log_size(1024))).await;
    leader.init().await.unwrap();
    for _ in 0..4 {
        leader.propose("x".repeat(1 << 20)).await.unwrap();
    }
    leader.snapshot().await.unwrap();
    until("the log to be purged", async || leader.status().first_log_index.get() > 2).await;

    let (proxy, network) = Proxy::with_network().await;
    proxy.set(Mode::Trickle, Mode::Trickle);
    let learner = start(2, network, |node| node).await;
    let add =
        leader.set_member(MemberChange::new(2).address(&proxy.address).role(MemberRole::Learner));
    let watch = async {
        // That is four election timeouts into the transfer, and a small part of its first frames.
        until("the transfer to be under way", async || proxy.bulk_bytes() > 60_000).await;
        let heard =
            || leader.status().followers.iter().any(|it| it.reachable && it.receiving_snapshot);
        until("a heartbeat's answer", async || heard()).await;
        assert!(proxy.bulk_bytes() < 250_000);
        proxy.set(Mode::Pass, Mode::Pass);
    };
    tokio::join!(add, watch).0.unwrap();
    assert_eq!(learner.query(()).await.unwrap(), 4 << 20);
}

pub async fn open_link(address: &str) -> TcpStream {
    let mut stream = connect(address).await;
    let head = "GET /raft/v1/link HTTP/1.1\r\nhost: any.example\r\nconnection: upgrade\r\n\
                upgrade: raft-link/2, raft-link/1\r\nraft-timeout-ms: 500\r\n\r\n";
    stream.write_all(head.as_bytes()).await.unwrap();
    assert_mentions(read_head(&mut stream).await, "101 Switching");
    stream
}

#[tokio::test]
async fn a_malformed_frame_closes_its_connection_and_nothing_else() {
    let nodes = cluster(2).await;
    let address = &nodes[0].address;
    assert_mentions(exchange(open_link(address).await, b"\0\0\0\x04junk").await, "frame");
    assert_mentions(
        exchange(open_link(address).await, b"\xff\xff\xff\xff").await,
        "over the limit",
    );
    assert_eq!(nodes[0].metrics().frames_rejected, 1);
    assert_eq!(nodes[1].session().await.unwrap().propose("abc".into()).await.unwrap(), 3);
}

#[tokio::test]
async fn an_unknown_link_version_is_refused_by_name() {
    let node = spare(1).await;
    let headers = [("upgrade", "raft-link/9"), ("raft-timeout-ms", "500")];
    let message =
        request(&node.address, "GET /raft/v1/link", &headers, "").await.refused(409, "mismatch");
    assert_mentions(message, r#"speaks raft-link/1, but the peer offers "raft-link/9""#);
}

#[tokio::test]
async fn shutdown_closes_every_connection_and_frees_the_port() {
    // An address that no other test uses, so that nothing takes the port in between.
    let host = if cfg!(target_os = "linux") { "127.0.0.77" } else { "127.0.0.1" };
    let node = start(1, HttpNetwork::bind(format!("{host}:0")).await.unwrap(), |node| node).await;
    let taken = HttpNetwork::bind(&node.address).await.unwrap_err();
    assert_eq!(taken.kind(), ErrorKind::Network);
    assert_mentions(taken, "cannot listen on");
    let (silent, link) = (connect(&node.address).await, open_link(&node.address).await);
    node.shutdown().await.unwrap();
    assert_eq!((exchange(silent, b"").await, exchange(link, b"").await), Default::default());
    HttpNetwork::bind(&node.address).await.unwrap();
}
