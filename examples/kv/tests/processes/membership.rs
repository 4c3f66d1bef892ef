//! Members come and go, and leaders hand over, while writes go on.

use std::cell::Cell;

use raft_core::{MemberRole, Role};
use raft_http::Client;
use raft_kv::{Action, Command, Kv, Outcome};
use raft_kv_rig::Cluster;
use serde_json::json;

use crate::support::{RAFT_KV, STEADY, cluster, expect_samples, write_samples};

#[tokio::test]
async fn on_sigterm_a_leader_hands_over_and_exits_cleanly() {
    // Until the lease runs out, in ten minutes, nothing but a handover can give a new leader.
    let mut cluster = cluster(3, &format!("{STEADY} --lease-reads")).await;
    write_samples(&cluster[1].api, 0..5).await;
    assert_eq!(cluster.leader().await, 1);
    assert!(cluster[1].terminate().await.success());
    write_samples(&cluster[2].api, 5..10).await;
    expect_samples(&cluster[3].api, 0..10).await;
}

#[tokio::test]
async fn leadership_moves_to_the_highest_priority() {
    let mut cluster = Cluster::new(RAFT_KV, 3, "--storage memory");
    cluster[3].with("--priority 5");
    let cluster = cluster.found().await;
    cluster[3].api.wait_for("node 3 to lead", |status| status.role == Role::Leader).await;
}

#[tokio::test]
async fn every_member_is_replaced_under_a_client_that_knows_one_old_address() {
    let mut cluster = cluster(3, "").await;
    let client = Client::<Kv>::connect([cluster[1].address().to_string()]).await.unwrap();
    let count = Cell::new(0);
    let increment = async || {
        count.set(count.get() + 1);
        let outcome = client.propose(Command::new("n", Action::Increment)).await;
        assert_eq!(outcome, Ok(Outcome::Incremented(count.get())));
    };
    let done = Cell::new(false);
    let replace = async {
        for id in 4..=6 {
            cluster.add().with("--learner").start();
            cluster[id].api.wait_for("a learner", |status| status.role == Role::Learner).await;
        }
        let api = cluster[4].api.clone();
        api.call("PUT /raft/v1/voters").json(json!([4, 5, 6])).settle().await.expect(200);
        for id in 1..=3 {
            api.call(format!("DELETE /raft/v1/members/{id}")).settle().await.expect(200);
            cluster[id].api.wait_for("a removal", |status| status.role == Role::Removed).await;
            assert!(cluster[id].terminate().await.success());
        }
        done.set(true);
    };
    let write = async {
        while !done.get() {
            increment().await;
        }
    };
    tokio::join!(replace, write);
    increment().await;
    assert_eq!(cluster.whole().await.members.len(), 3);
}

#[tokio::test]
async fn a_removed_node_returns_only_when_it_is_added() {
    let mut cluster = cluster(3, "").await;
    let api = cluster[1].api.clone();
    write_samples(&api, 0..5).await;
    cluster[3].kill();
    api.call("DELETE /raft/v1/members/3").settle().await.expect(200);
    write_samples(&api, 5..10).await;
    cluster[3].start();
    cluster[3].api.wait_for("it to learn of it", |status| status.role == Role::Removed).await;
    assert_eq!(api.status().await.unwrap().member(3), None);

    let member = json!({"id": 3, "address": cluster[3].address(), "role": "voter"});
    api.call("POST /raft/v1/members").json(member).settle().await.expect(200);
    cluster.whole().await;
    expect_samples(&cluster[3].api, 0..10).await;
}

#[tokio::test]
async fn a_node_moves_to_a_new_address_with_its_folder() {
    let mut cluster = cluster(3, "").await;
    write_samples(&cluster[1].api, 0..5).await;
    assert!(cluster[3].terminate().await.success());
    let mut moved = raft_kv_rig::Node::new(RAFT_KV.as_ref(), 3, cluster[3].data_dir.clone());
    moved.start();
    moved.api.wait_for("it to listen", |_| true).await;
    let _old_port = std::mem::replace(&mut cluster[3], moved);

    let member = json!({"id": 3, "address": cluster[3].address()});
    cluster[1].api.call("POST /raft/v1/members").json(member).settle().await.expect(200);
    assert_eq!(cluster.whole().await.member(3).unwrap().role, MemberRole::Voter);
    cluster[2].kill();
    write_samples(&cluster[3].api, 5..10).await;
    expect_samples(&cluster[3].api, 0..10).await;
}
