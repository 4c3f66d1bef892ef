use std::fs;

use raft_core::{ErrorKind, MemberChange};
use raft_http::{Client, Credentials, HttpNetwork, NetworkBuilder};

use crate::routes::echo;
use crate::support::*;

const GUARDED: [&str; 15] = [
    "GET /raft/v1/link",
    "GET /raft/v1/status",
    "GET /raft/v1/cluster",
    "GET /raft/v1/metrics",
    "GET /raft/v1/backup",
    "GET /raft/ui",
    "POST /raft/v1/init",
    "POST /raft/v1/members",
    "DELETE /raft/v1/members/1",
    "PUT /raft/v1/voters",
    "POST /raft/v1/transfer",
    "POST /raft/v1/snapshot",
    "POST /raft/v1/verify",
    "GET /raft/v1/health/../status",
    "GET /raft/unknown",
];

fn token(token: &str) -> Credentials {
    Credentials::new().token(token).unwrap()
}

pub fn with_tokens() -> NetworkBuilder {
    HttpNetwork::builder().credentials(token("admin-secret").client_token("client-secret").unwrap())
}

#[tokio::test]
async fn only_the_probes_are_open() {
    let node = single(with_tokens()).await;
    node.server.attach_service(echo(&node.server));
    for line in GUARDED.into_iter().chain(["GET /raft/v1/client/view", "PUT /echo"]) {
        for headers in [&[][..], &[("authorization", "Bearer admin-secre")]] {
            let reply = request(&node.address, line, headers, "").await;
            reply.refused(401, "unauthorized");
            assert_eq!(reply.headers["www-authenticate"], "Bearer");
        }
    }
    let probe = async |line| call(&node.address, line, "").await;
    until("health", async || probe("GET /raft/v1/health").await.text() == r#"{"ready":true}"#)
        .await;
    assert_eq!(probe("GET /raft/v1/live").await.text(), r#"{"live":true}"#);
}

#[tokio::test]
async fn a_clients_token_gives_no_peer_or_admin_rights() {
    let nodes = cluster_with(2, &with_tokens()).await;
    let (at, shown) = (&nodes[0].address, [("authorization", "Bearer client-secret")]);
    nodes[0].server.attach_service(echo(&nodes[0].server));
    for line in GUARDED {
        request(at, line, &shown, "").await.refused(403, "forbidden");
    }
    let sneaky = request(at, "GET /raft/v1/client/../status", &shown, "").await;
    sneaky.refused(404, "not_found");
    assert_eq!(request(at, "PUT /echo", &shown, "hello").await.text(), "hello");

    let connect = |secret| Client::<Journal>::builder().credentials(token(secret)).connect([at]);
    assert_eq!(connect("client-secret").await.unwrap().propose("abc".into()).await.unwrap(), 3);
    assert_eq!(connect("wrong").await.unwrap_err().kind(), ErrorKind::Unauthorized);
}

#[tokio::test]
async fn a_node_with_another_token_cannot_be_added() {
    let network = bind(&with_tokens()).await;
    let node = start(1, network, |node| node).await;
    node.init().await.unwrap();
    let stranger =
        start(2, bind(&HttpNetwork::builder().credentials(token("other"))).await, |node| node)
            .await;
    let error = node.set_member(MemberChange::new(2).address(&stranger.address)).await.unwrap_err();
    assert_eq!((error.kind(), stranger.status().database_id), (ErrorKind::Unreachable, None));
}

#[tokio::test]
async fn an_open_listener_beyond_loopback_is_refused() {
    for address in ["0.0.0.0:0", "[::]:0"] {
        assert_mentions(HttpNetwork::bind(address).await.unwrap_err(), "--insecure");
    }
    HttpNetwork::builder().insecure(true).bind("0.0.0.0:0").await.unwrap();
    with_tokens().bind("0.0.0.0:0").await.unwrap();

    let mounted = |setup: NetworkBuilder| setup.advertise("127.0.0.1:7001").mounted();
    assert_mentions(mounted(HttpNetwork::builder()).unwrap_err(), "--insecure");
    mounted(HttpNetwork::builder().insecure(true)).unwrap();
    assert_mentions(with_tokens().mounted().unwrap_err(), "advertise");
}

#[tokio::test]
async fn a_client_token_that_would_protect_nothing_is_refused() {
    for (credentials, cause) in
        [(Credentials::new(), "for peers as well"), (token("same"), "every right")]
    {
        let setup = HttpNetwork::builder().credentials(credentials.client_token("same").unwrap());
        assert_mentions(setup.bind("127.0.0.1:0").await.unwrap_err(), cause);
    }
}

#[tokio::test]
async fn another_origins_page_cannot_drive_a_loopback_node() {
    let node = spare(1).await;
    for headers in [
        &[("origin", "https://pages.example"), ("content-type", "text/plain")][..],
        &[("sec-fetch-site", "cross-site")],
        &[("host", "pages.example:7001"), ("origin", "http://pages.example:7001")],
    ] {
        request(&node.address, "POST /raft/v1/init", headers, "").await.refused(403, "forbidden");
    }
    assert_eq!(node.status().database_id, None);
    let own = format!("http://{}", node.address);
    request(&node.address, "POST /raft/v1/init", &[("origin", &own)], "").await.ok();
}

#[tokio::test]
async fn a_token_file_works_as_editors_save_it_and_is_never_quoted() {
    let (node, folder) = (single(with_tokens()).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("token");
    let utf16 = "\u{feff}admin-secret\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [b"admin-secret\n".to_vec(), "\u{feff}admin-secret\r\n".into(), utf16] {
        fs::write(&path, saved).unwrap();
        let builder =
            Client::<Journal>::builder().credentials(Credentials::new().token_file(&path).unwrap());
        assert!(!format!("{builder:?} {:?} {:?}", with_tokens(), node.server).contains("secret"));
        builder.connect([&node.address]).await.unwrap();
    }
    for (saved, cause) in
        [(&b" \n"[..], "empty"), (b"secret secret", "no spaces"), (b"secret\xff", "not text")]
    {
        fs::write(&path, saved).unwrap();
        let message = Credentials::new().token_file(&path).unwrap_err().to_string();
        assert!(message.contains(cause) && !message.contains("secret"), "{message}");
        assert_mentions(message, path.to_str().unwrap());
    }
}
