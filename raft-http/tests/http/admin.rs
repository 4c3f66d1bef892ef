use raft_core::{Config, offline};
use raft_http::HttpNetwork;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn init_founds_one_cluster_and_status_has_the_promised_fields() {
    let nodes = waiting(3, &HttpNetwork::builder()).await;
    let at = &nodes[0].address;
    assert_eq!(call(at, "GET /raft/v1/status", "").await.ok()["role"], "waiting");
    call(at, "GET /raft/v1/health", "").await.refused(503, "no_leader");
    call(at, "GET /raft/v1/live", "").await.ok();

    call(at, "POST /raft/v1/init", "").await.ok();
    call(&nodes[1].address, "POST /raft/v1/init", "{}").await.refused(409, "already_initialized");
    until("health", async || call(at, "HEAD /raft/v1/health", "").await.status == 200).await;
    let status = call(at, "GET /raft/v1/status", "").await.ok();
    for field in
        ["id", "term", "commit_index", "applied_index", "first_log_index", "last_log_index"]
    {
        assert!(status[field].as_u64() > Some(0), "{field} in {status}");
    }
    assert_eq!(status["database_id"].as_str().unwrap().len(), 32);
    assert!(status["joint"].is_boolean() && status.get("leader").is_some());
    let member = ["id", "address", "role", "rejoining"].map(|field| &status["members"][2][field]);
    assert_eq!(json!(member), json!([3, nodes[2].address, "voter", false]));
}

#[tokio::test]
async fn init_goes_on_without_a_silent_node_only_if_forced() {
    let (proxy, _unstarted) = Proxy::with_network().await;
    let network = bind(&HttpNetwork::builder()).await;
    let node =
        start(1, network, |node| node.join([&proxy.address]).config(Config::default())).await;
    let message = call(&node.address, "POST /raft/v1/init", "").await.refused(503, "unreachable");
    assert_mentions(message, &proxy.address);
    let form = [("content-type", "application/x-www-form-urlencoded")];
    request(&node.address, "POST /raft/v1/init", &form, "\u{feff}{\"force\":true}\r\n").await.ok();
}

#[tokio::test]
async fn members_voters_and_the_leader_change_through_any_node() {
    let (nodes, fourth) = (cluster(3).await, spare(4).await);
    let at = &nodes[1].address;
    let roles_become = async |roles: &str| {
        let initial = |member: &raft_core::Member| member.role.to_string().remove(0);
        until(roles, async || nodes[1].status().members.iter().map(initial).eq(roles.chars()))
            .await;
    };
    let add = json!({"id": 4, "address": format!("http://{}/", fourth.address), "role": "learner"});
    call(at, "POST /raft/v1/members", add.to_string()).await.ok();
    roles_become("vvvl").await;
    assert_eq!(nodes[1].status().members[3].address, fourth.address);
    call(at, "PUT /raft/v1/voters", "[2, 3, 4]").await.ok();
    roles_become("lvvv").await;
    assert_eq!(call(at, "POST /raft/v1/transfer", r#"{"to":4}"#).await.ok(), json!({"leader": 4}));
    assert_ne!(call(at, "POST /raft/v1/transfer", "").await.ok()["leader"], 4);
    call(at, "DELETE /raft/v1/members/1", "").await.ok();
    roles_become("vvv").await;
    until("node 1 to report its removal", async || {
        call(&nodes[0].address, "GET /raft/v1/health", "").await.text().contains("removed")
    })
    .await;
}

#[tokio::test]
async fn a_wrong_request_gets_its_cause() {
    let node = single(HttpNetwork::builder()).await;
    for (line, body, status, code, cause) in [
        ("POST /raft/v1/members", "{", 400, "invalid_request", "not JSON such as"),
        ("POST /raft/v1/members", "", 400, "invalid_request", "missing field `id`"),
        ("POST /raft/v1/members", r#"{"id":2,"adress":"a:1"}"#, 400, "invalid_request", "adress"),
        ("POST /raft/v1/members", r#"{"id":2,"address":"a"}"#, 400, "invalid_request", "no port"),
        ("POST /raft/v1/init", r#"{"froce":true}"#, 400, "invalid_request", "froce"),
        ("POST /raft/v1/transfer", r#"{"to":9}"#, 404, "unknown_member", "9"),
        ("PUT /raft/v1/voters", "[]", 409, "refused", "voter"),
        ("DELETE /raft/v1/members/one", "", 400, "invalid_request", "not a node id"),
        ("GET /raft/v1/init", "", 405, "method_not_allowed", "takes POST"),
        ("GET /raft/v2/status", "", 404, "not_found", "no route"),
    ] {
        assert_mentions(call(&node.address, line, body).await.refused(status, code), cause);
    }
    call(&node.address, "PUT /raft/v1/voters", vec![b' '; 65_537]).await.refused(413, "too_large");
}

#[tokio::test]
async fn a_snapshot_and_a_backup_cover_every_acknowledged_write() {
    let nodes = cluster(2).await;
    let index = nodes[0].propose_indexed("x".repeat(3 << 20)).await.unwrap().index;
    let backup = call(&nodes[1].address, "GET /raft/v1/backup", "").await;
    let info = offline::verify_backup(&backup.body[..]).await.unwrap();
    assert!(info.index >= index);
    assert_eq!(backup.headers["content-length"], info.size.to_string());

    nodes[0].wait_for_applied(index).await.unwrap();
    let snapshot = call(&nodes[0].address, "POST /raft/v1/snapshot", "").await.ok();
    assert!(snapshot["index"].as_u64() >= Some(index.get()));
}

#[tokio::test]
async fn metrics_tell_what_the_node_did() {
    let nodes = cluster(2).await;
    let leader = leader(&nodes).await;
    leader.propose("x".repeat(11 << 20)).await.unwrap_err();
    request(&leader.address, "GET /raft/v1/status", &[("origin", "null")], "")
        .await
        .refused(403, "forbidden");
    leader.snapshot().await.unwrap();

    let page = call(&leader.address, "GET /raft/v1/metrics", "").await;
    let value = |name: &str| -> f64 {
        let line = page.text().lines().find(|line| line.starts_with(name));
        line.unwrap_or_else(|| panic!("no {name} in {page:?}"))
            .rsplit(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    };
    assert_eq!(value(r#"raft_members{role="voter"}"#), 2.0);
    assert_eq!(value(r#"raft_role{role="waiting"}"#), 0.0);
    assert_eq!(value(r#"raft_refusals_total{reason="too_large"}"#), 1.0);
    assert_eq!(value(r#"raft_http_rejections_total{status="403"}"#), 1.0);
    assert!(value("raft_snapshots_taken_total") >= 1.0 && value("raft_commit_index") >= 1.0);
    assert!(value("raft_follower_lag_entries{follower=") <= value("raft_last_log_index"));
    for latency in ["commit", "sync", "apply"] {
        let count = value(&format!("raft_{latency}_latency_seconds_count"));
        assert!(count >= 1.0);
        assert_eq!(value(&format!("raft_{latency}_latency_seconds_bucket{{le=\"+Inf\"}}")), count);
    }
}
