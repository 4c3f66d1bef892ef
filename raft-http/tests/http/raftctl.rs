use std::fs;

use raft_core::offline;
use raft_http::HttpNetwork;
use serde_json::Value;
use tokio::net::TcpListener;

use crate::access::with_tokens;
use crate::support::*;

pub async fn run(cluster: &str, command: &str) -> Result<String, String> {
    raftctl(command.split(' ').chain(["--cluster", cluster])).await
}

fn list(nodes: &[Node]) -> String {
    nodes.iter().map(|node| format!("http://{}/", node.address)).collect::<Vec<_>>().join(" , ")
}

#[tokio::test]
async fn status_shows_every_node_and_fails_unless_the_cluster_is_healthy() {
    let nodes = waiting(3, &HttpNetwork::builder()).await;
    let before = run(&list(&nodes), "status").await.unwrap_err();
    assert_eq!(before.matches("waiting").count(), 3, "{before}");
    assert_mentions(before, "raftctl init");
    assert_mentions(run(&list(&nodes), "init").await.unwrap(), "with nodes [1, 2, 3]");
    run(&list(&nodes), "init").await.unwrap_err();

    let table = eventually("health", async || run(&nodes[1].address, "status").await.ok()).await;
    assert_eq!(
        [" leader ", " follower ", " ok\n"].map(|word| table.matches(word).count()),
        [1, 2, 3],
        "{table}"
    );

    nodes[0].shutdown().await.unwrap();
    let json: Value =
        serde_json::from_str(&run(&list(&nodes), "status --json").await.unwrap_err()).unwrap();
    assert!(json["healthy"] == false && json["nodes"][0]["status"].is_null());
    assert_eq!(json["nodes"][2]["status"]["id"], 3);
}

#[tokio::test]
async fn a_probe_needs_no_token_and_passes_only_if_every_named_node_does() {
    let nodes = [single(with_tokens()).await, spare(2).await];
    let ([member, empty], both) = (nodes.each_ref().map(|node| &node.address), list(&nodes));
    let ready = format!("{member}: ready\n");
    assert_eq!(eventually("readiness", async || run(member, "health").await.ok()).await, ready);
    let unready = format!("{empty}: this node is not a member of a cluster yet\n");
    assert_eq!(run(&both, "health").await, Err(ready + &unready));
    assert_eq!(run(&both, "live").await, Ok(format!("{member}: live\n{empty}: live\n")));
}

#[tokio::test]
async fn each_membership_command_takes_effect() {
    let (nodes, third) = (cluster(2).await, spare(3).await);
    let (at, port) = (list(&nodes), third.address.rsplit(':').next().unwrap());
    let named = format!("localhost:{port}");
    for (command, expected) in [
        (format!("add 3 {} --learner", third.address), format!("learner 0 {}", third.address)),
        (format!("address 3 {named}"), format!("learner 0 {named}")),
        ("promote 3".into(), format!("voter 0 {named}")),
        ("demote 3".into(), format!("learner 0 {named}")),
        ("priority 3 7".into(), format!("learner 7 {named}")),
        ("priority 3 0".into(), format!("learner 0 {named}")),
        ("voters 1, 2,3".into(), format!("voter 0 {named}")),
        ("remove 3".into(), String::new()),
    ] {
        run(&at, &command).await.unwrap();
        let describe =
            |it: &raft_core::Member| format!("{} {} {}", it.role, it.priority, it.address);
        until(&command, async || {
            nodes[0].status().member(3).map(describe).unwrap_or_default() == expected
        })
        .await;
    }
    assert_eq!(run(&at, "transfer 2").await.unwrap(), "Node 2 leads.\n");
    assert_eq!(run(&at, "transfer").await.unwrap(), "Node 1 leads.\n");
    assert_eq!(run(&at, "snapshot").await.unwrap().matches("has a snapshot").count(), 2);
    assert_mentions(run(&at, "voters 1,x").await.unwrap_err(), "\"x\" is not a node id");
    assert_mentions(run(&at, "promote 9").await.unwrap_err(), "9");
}

#[tokio::test]
async fn a_list_that_spans_two_clusters_is_refused() {
    let nodes = [single(HttpNetwork::builder()).await, single(HttpNetwork::builder()).await];
    assert_mentions(run(&list(&nodes), "remove 1").await.unwrap_err(), "one cluster only");
    let unquoted = ["--cluster", &format!("{},", nodes[0].address), &nodes[1].address, "status"];
    assert_mentions(raftctl(unquoted).await.unwrap_err(), "another cluster");
}

#[tokio::test]
async fn a_backup_is_verified_and_replaces_a_file_only_if_forced() {
    let (node, folder) = (single(with_tokens()).await, tempfile::tempdir().unwrap());
    let [token, file] =
        ["token", "a backup"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    fs::write(&token, "admin-secret\n").unwrap();
    let index = node.propose_indexed("x".repeat(3 << 20)).await.unwrap().index;
    let backup = ["--cluster", &node.address, "backup", &file, "--token-file", &token, "--force"];
    assert_mentions(raftctl(&backup[..4]).await.unwrap_err(), "credentials");

    fs::write(&file, "precious").unwrap();
    assert_mentions(raftctl(&backup[..6]).await.unwrap_err(), "--force");
    assert_eq!(fs::read(&file).unwrap(), b"precious");
    raftctl(backup).await.unwrap();
    assert!(offline::verify_backup(&fs::read(&file).unwrap()[..]).await.unwrap().index >= index);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}

#[tokio::test]
async fn a_damaged_download_leaves_the_earlier_backup_alone() {
    let (node, folder) = (single(HttpNetwork::builder()).await, tempfile::tempdir().unwrap());
    let mut damaged = call(&node.address, "GET /raft/v1/backup", "").await.body.to_vec();
    *damaged.last_mut().unwrap() ^= 1;
    let app = axum::Router::new()
        .route(
            "/raft/v1/status",
            axum::routing::get(serde_json::to_string(&node.status()).unwrap()),
        )
        .route("/raft/v1/backup", axum::routing::get(damaged));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, app).into_future());

    let file = folder.path().join("backup");
    fs::write(&file, "earlier").unwrap();
    let failure =
        raftctl(["backup", file.to_str().unwrap(), "--force", "--cluster", &address]).await;
    assert_mentions(failure.unwrap_err(), "was not saved");
    assert_eq!(
        (fs::read(&file).unwrap(), fs::read_dir(&folder).unwrap().count()),
        ("earlier".into(), 1)
    );
}

/// Answers as the first node of `cluster`, at the address that it returns.
pub async fn impostor(cluster: &Value) -> String {
    let app = axum::Router::new()
        .route("/raft/v1/cluster", axum::routing::get(cluster.to_string()))
        .fallback(cluster["nodes"][0]["status"].to_string());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

#[tokio::test]
async fn a_newer_nodes_roles_and_fields_are_passed_on() {
    let node = single(HttpNetwork::builder()).await;
    let mut cluster = call(&node.address, "GET /raft/v1/cluster", "").await.ok();
    for role in ["membership", "status/role", "status/members/0/role"] {
        *cluster.pointer_mut(&format!("/nodes/0/{role}")).unwrap() = "witness".into();
    }
    for object in ["", "/nodes/0", "/nodes/0/status", "/nodes/0/status/members/0"] {
        cluster.pointer_mut(object).unwrap()["later"] = u64::MAX.into();
    }
    let address = impostor(&cluster).await;

    assert_mentions(run(&address, "status").await.unwrap(), " witness ");
    let printed = run(&address, "status --json").await.unwrap();
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), cluster);
    assert_eq!(run(&address, "promote 1").await.unwrap(), "Node 1 is a voter.\n");
}

#[tokio::test]
async fn a_wrong_command_line_gets_its_cause() {
    assert_mentions(raftctl(["status"]).await.unwrap_err(), "--cluster");
    assert_mentions(run("127.0.0.1", "status").await.unwrap_err(), "no port");
    let node = spare(1).await;
    assert_mentions(
        run(&format!("https://{}", node.address), "status").await.unwrap_err(),
        "--tls-ca",
    );
    assert_mentions(run(&node.address, "status --tls-key k").await.unwrap_err(), "--tls-cert");
    assert_mentions(run(&node.address, "transfer").await.unwrap_err(), "raftctl init");
}
