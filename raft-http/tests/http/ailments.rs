//! What is wrong with a member shows in its probes, `raftctl`, the metrics and the status page.

use std::sync::atomic::Ordering::Relaxed;

use raft_core::{Builder, Config, MemberChange, MemberRole};
use raft_http::HttpNetwork;
use serde_json::Value;
use tokio::sync::watch;

use crate::limits::metric_becomes;
use crate::raftctl::{impostor, run};
use crate::support::*;
use crate::ui::render;

async fn page(node: &Node) -> String {
    render(&format!("http://{}/raft/ui", node.address)).await
}

async fn health(node: &Node) -> Reply {
    call(&node.address, "GET /raft/v1/health", "").await
}

async fn write(node: &Node, text: &str) {
    node.session().await.unwrap().propose(text.into()).await.unwrap();
}

async fn a_stall_shows_while_it_lasts(part: &str, hangs: fn(&Faults) -> &watch::Sender<bool>) {
    let (nodes, faults) = faulty_cluster().await;
    let ([leader, _, sick], metric) = (&nodes[..], part.replace(' ', "_")) else { unreachable!() };
    hangs(&faults[2]).send_replace(true);
    write(leader, "x").await;

    metric_becomes(&sick.address, &format!("raft_{metric}_stalled 1")).await;
    metric_becomes(&sick.address, "raft_ready 0").await;
    metric_becomes(&leader.address, r#"raft_follower_stalled{follower="3"} 1"#).await;
    let stalled = format!("{part} is stalled");
    assert_mentions(health(sick).await.refused(503, "no_leader"), &stalled);
    call(&sick.address, "GET /raft/v1/live", "").await.ok();
    let problem = format!("problem: node 3: its {stalled}\n");
    let told = async || run(&leader.address, "status").await.is_err_and(|it| it.contains(&problem));
    until(&problem, told).await;
    let pill = format!(">{part} stalled<");
    until(&pill, async || page(leader).await.contains(&pill)).await;

    hangs(&faults[2]).send_replace(false);
    until("readiness", async || health(sick).await.status == 200).await;
    metric_becomes(&sick.address, &format!("raft_{metric}_stalled 0")).await;
    until("health", async || run(&leader.address, "status").await.is_ok()).await;
}

#[tokio::test]
async fn a_stalled_disk_shows_everywhere() {
    a_stall_shows_while_it_lasts("disk", |faults| &faults.disk_hangs).await;
}

#[tokio::test]
async fn a_stalled_state_machine_shows_everywhere() {
    a_stall_shows_while_it_lasts("state machine", |faults| &faults.apply_hangs).await;
}

#[tokio::test]
async fn a_relay_shows_everywhere_and_is_no_problem() {
    let (nodes, faults) = faulty_cluster().await;
    faults[0].cut_from.send_replace(nodes[2].address.clone());
    faults[2].cut_from.send_replace(nodes[0].address.clone());

    metric_becomes(&nodes[2].address, "raft_relayed 1").await;
    metric_becomes(&nodes[0].address, r#"raft_follower_relayed{follower="3"} 1"#).await;
    let (at, relayed) = (&nodes[0].address, "reaches the leader through node 2");
    let note = format!("\nnode 3 {relayed}\n");
    until(&note, async || run(at, "status").await.is_ok_and(|it| it.contains(&note))).await;
    until(relayed, async || page(&nodes[0]).await.contains(relayed)).await;
    until("readiness", async || health(&nodes[2]).await.status == 200).await;
}

/// The exit status and output of `raftctl verify`.
async fn verify(node: &Node, flags: &[&str]) -> (i32, String) {
    raftctl_exit([&["verify", "--cluster", &node.address], flags].concat()).await
}

#[tokio::test]
async fn replicas_that_differ_show_everywhere() {
    let (nodes, faults) = faulty_cluster().await;
    write(&nodes[0], "a").await;
    let asked = async || call(&nodes[1].address, "POST /raft/v1/verify", "").await;
    let of_all = |reply: &Reply| reply.status == 200 && reply.ok()["digests"]["3"].is_string();
    let equal = eventually("an answer", async || Some(asked().await).filter(of_all)).await.ok();
    assert!(equal["equal"] == true && equal["index"].as_u64() > Some(1), "{equal}");
    assert_eq!(equal["digests"]["1"], equal["digests"]["3"]);
    until("exit status 0", async || verify(&nodes[1], &[]).await.0 == 0).await;

    nodes[2].query(()).await.unwrap();
    faults[2].misapplies.store(true, Relaxed);
    write(&nodes[0], "b").await;
    let named = async || {
        let (exit, json) = verify(&nodes[1], &["--json"]).await;
        assert_ne!(exit, 0, "{json}");
        exit == 3 && serde_json::from_str::<Value>(&json).unwrap()["odd"][0] == 3
    };
    until("the odd one to be named", named).await;
    for node in &nodes {
        metric_becomes(&node.address, "raft_replicas_differ 1").await;
    }
    let table = run(&nodes[0].address, "status").await.unwrap_err();
    assert_eq!(table.matches("problem: replicas differ at entry").count(), 1, "{table}");
    let shown = |page: String| {
        page.contains(">state differs<") && page.contains("<li class=\"\">replicas differ")
    };
    until("the page to tell", async || shown(page(&nodes[0]).await)).await;
}

#[tokio::test]
async fn verify_fails_if_a_member_went_unchecked() {
    // Each comparison waits for the silent member as long as a request may take.
    let impatient = |node: Builder<Journal>| node.config(Config::default());
    let leader = start(1, bind(&HttpNetwork::builder()).await, impatient).await;
    leader.init().await.unwrap();
    let learner = spare(2).await;
    let change = MemberChange::new(2).address(&learner.address).role(MemberRole::Learner);
    leader.set_member(change).await.unwrap();
    learner.shutdown().await.unwrap();
    until("an incomplete comparison", async || {
        let (exit, text) = verify(&leader, &[]).await;
        assert_eq!(exit, 1, "{text}");
        text.contains("Incomplete: ") && text.contains("node 2 is unchecked")
    })
    .await;
}

#[tokio::test]
async fn versions_show_for_a_member_that_is_down_too() {
    let (nodes, _) = faulty_cluster().await;
    until("all to be heard", async || nodes[0].status().wire_versions.len() == 3).await;
    nodes[2].shutdown().await.unwrap();
    metric_becomes(&nodes[0].address, r#"raft_wire_version{member="3"} 2"#).await;
    assert_mentions(
        run(&nodes[0].address, "status").await.unwrap_err(),
        "\nWire versions: node 1 speaks 1-2, node 2 speaks 1-2, node 3 speaks 1-2. Stored version: 1.\n",
    );
    until("the page to tell", async || {
        let page = page(&nodes[0]).await;
        page.matches(">speaks wire version 1-2<").count() == 3 && page.contains("stored version 1")
    })
    .await;
}

#[tokio::test]
async fn a_first_release_node_hides_no_ailment_that_it_passes_on() {
    let cluster = include_str!("fixtures/first-release-cluster.json");
    let mut cluster: Value = serde_json::from_str(cluster).unwrap();
    let address = impostor(&cluster).await;
    assert_mentions(run(&address, "status").await.unwrap(), "node 2 speaks 1. Stored version: 1.");
    let printed = run(&address, "status --json").await.unwrap();
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), cluster);
    assert_mentions(run(&address, "verify").await.unwrap_err(), "first release");
    let admin = raft_http::Admin::new([&address], Default::default()).unwrap();
    assert_eq!(admin.status().await.unwrap().members.len(), 2);

    let newer = &mut cluster["nodes"][1]["status"];
    (newer["stored_version"], newer["disk_stalled"]) = (1.into(), true.into());
    newer["wire_versions"] = serde_json::json!({"2": [1, 2]});
    let table = run(&impostor(&cluster).await, "status").await.unwrap_err();
    assert_mentions(&table, "node 1 speaks 1, node 2 speaks 1-2.");
    assert_mentions(&table, "problem: node 2: its disk is stalled");
}

#[tokio::test]
async fn sizes_and_free_space_show_where_they_are_known() {
    let (nodes, _) = faulty_cluster().await;
    let scrape = async |node: &Node| call(&node.address, "GET /raft/v1/metrics", "").await;
    let reaches = async |name: &str, least: u64| {
        let value = |page: Reply| -> Option<u64> {
            page.text().lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
        };
        until(name, async || value(scrape(&nodes[0]).await) >= Some(least)).await;
    };
    write(&nodes[0], &"x".repeat(100_000)).await;
    reaches("raft_log_bytes", 100_000).await;
    nodes[0].snapshot().await.unwrap();
    reaches("raft_snapshot_bytes", 100_000).await;
    reaches("raft_state_bytes", 100_000).await;
    reaches("raft_disk_free_bytes", Faults::FREE_BYTES).await;
    let told = |text: String, free| text.contains("state 97.") && text.contains(free);
    let table = async || run(&nodes[1].address, "status").await.unwrap_or_default();
    until("raftctl to tell", async || told(table().await, ", free 6.52 GiB.\n")).await;
    until("the page to tell", async || told(page(&nodes[1]).await, " · free 6.5 GiB<")).await;
    assert!(!scrape(&spare(4).await).await.text().contains("raft_disk_free_bytes"));
}
