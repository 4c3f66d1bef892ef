//! The old release's client and `raftctl`, against nodes that are all new.

use raft_kv_rig::{Cluster, eventually};
use serde_json::Value;

use crate::release::Release;

pub async fn use_client(old: &Release, cluster: &Cluster) {
    for node in &cluster.nodes {
        let address = node.address().to_string();
        let run = async |words: &str| old.client(&address, words).await;
        let version = run("put tools/a first --if-missing").await;
        assert_eq!(run("get tools/a --print-version").await, version);
        run(&format!("put tools/a second --if-match {version}")).await;
        assert_eq!(run("get tools/a").await, "second");
        assert_eq!(run("incr tools/b").await, "1");
        assert_eq!(run("list tools/").await, "tools/a\ntools/b");
        run("delete tools/a").await;
        run("delete tools/b").await;
        assert_eq!(run("list tools/").await, "");
    }
    println!("  the old client works against each new node");
}

pub async fn use_raftctl(old: &Release, cluster: &Cluster) {
    let address = cluster[1].address().to_string();
    // An election can fail any of these, and each is safe to repeat.
    let run = async |arguments: &[&str]| {
        eventually(&format!("raftctl {arguments:?}"), || old.control(&address, arguments)).await
    };

    for (command, role) in [("demote", "learner"), ("promote", "voter")] {
        run(&[command, "3"]).await;
        let has_role = |member: Option<String>| member.as_deref() == Some(role);
        let goal = format!("node 3 to be a {role}");
        cluster[1].api.wait_for(&goal, |s| has_role(s.member(3).map(|m| m.role.to_string()))).await;
    }

    eventually("raftctl to make node 2 the leader", || async {
        old.control(&address, &["transfer", "2"]).await?;
        let leader = cluster.leader().await;
        (leader == 2).then_some(()).ok_or(format!("node {leader} leads"))
    })
    .await;

    let applied = cluster[1].api.wait_for("a status", |_| true).await.applied_index;
    run(&["snapshot"]).await;
    cluster[1].api.wait_for("a new snapshot", |status| status.snapshot_index >= applied).await;

    // It gives the file its name only once it has verified it.
    let backup = cluster.path("backup");
    run(&["backup", backup.to_str().expect("a path in UTF-8"), "--force"]).await;
    assert!(backup.is_file(), "raftctl saved no backup");

    assert!(run(&["status"]).await.contains("Healthy."));
    let status: Value = serde_json::from_str(&run(&["status", "--json"]).await).expect("JSON");
    assert_eq!(status["nodes"].as_array().map(Vec::len), Some(cluster.nodes.len()), "{status}");
    println!("  the old raftctl works against the new nodes");
}
