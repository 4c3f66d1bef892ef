//! Nodes that know each other by name, under a name server that is slow, late or odd.

use std::net::IpAddr;
use std::time::Duration;

use raft_kv_rig::{Cluster, Node, Port};

use crate::support::*;

/// Three nodes, each at an IP address of its own, which advertise and join `name(id)`.
fn named(name: fn(u64) -> String) -> (Cluster, Host) {
    let mut cluster = Cluster::new(RAFT_KV, 3, "");
    let mut host = Host::of(&mut cluster);
    let join = [1, 2, 3].map(|id| format!("{}:{PORT}", name(id))).join(",");
    for node in &mut cluster.nodes {
        node.join.clear();
        node.with(&format!("--advertise {}:{PORT} --join {join}", name(node.id)));
        node.move_to(Port::reserve_at_new_ip(PORT));
        host.resolve(name(node.id).trim_end_matches('.'), &[ip(node)]);
    }
    (cluster, host)
}

fn ip(node: &Node) -> IpAddr {
    node.address().ip()
}

#[tokio::test]
async fn a_slow_or_dead_name_server_holds_up_no_failover() {
    for delay in [2, 600].map(Duration::from_secs) {
        let (cluster, host) = named(|id| format!("kv{id}.test"));
        let mut cluster = cluster.found().await;
        host.delay_lookups(delay);
        let leader = cluster.leader().await;
        cluster[leader].kill();
        for id in others(leader) {
            write_samples(&cluster[id].api, id..id + 1).await;
        }
        if delay.as_secs() == 2 {
            cluster[leader].start();
            cluster.whole().await;
        }
        assert!(cluster[others(leader)[0]].terminate().await.success());
    }
}

#[tokio::test]
async fn a_name_that_stops_resolving_is_no_proof_that_its_node_is_gone() {
    let (cluster, mut host) = named(|id| format!("kv{id}.test"));
    let mut cluster = cluster.found().await;
    (1..=3).for_each(|id| host.resolve(&format!("kv{id}.test"), &[]));
    let leader = cluster.leader().await;
    cluster[leader].kill();
    write_samples(&cluster[others(leader)[0]].api, 0..3).await;
}

#[tokio::test]
async fn a_name_may_have_a_final_dot_and_addresses_where_nothing_listens() {
    let (cluster, mut host) = named(|id| format!("kv{id}.test."));
    let unused = [(); 2].map(|()| Port::reserve_at_new_ip(PORT));
    let [before, after] = unused.each_ref().map(|port| port.address().ip());
    for node in &cluster.nodes {
        host.resolve(&format!("kv{}.test", node.id), &[before, ip(node), after]);
    }
    let cluster = cluster.found().await;
    write_samples(&cluster[2].api, 0..3).await;
}

#[tokio::test]
async fn two_names_may_swap_their_ip_addresses() {
    let (cluster, mut host) = named(|id| format!("kv{id}.test"));
    let mut cluster = cluster.found().await;
    swap_addresses(&mut cluster, 2, 3);
    [2, 3].into_iter().for_each(|id| host.resolve(&format!("kv{id}.test"), &[ip(&cluster[id])]));
    cluster.start_all();
    write_samples(&cluster[3].api, 0..3).await;
    cluster.whole().await;
}

#[tokio::test]
async fn listening_on_a_name_that_maps_to_loopback_works_and_says_who_cannot_reach_it() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    let mut host = Host::of(&mut cluster);
    let node = &mut cluster[1];
    node.move_to(Port::reserve_on([127, 0, 1, 1].into()));
    node.join.clear();
    node.with(&format!("--listen debian:{}", node.address().port())).start();
    expect_exit(node, 6, &["debian", "lookup"]).await;

    host.resolve("debian", &[ip(node)]);
    let mut cluster = cluster.found().await;
    write_samples(&cluster[1].api, 0..1).await;
    assert!(cluster[1].terminate().await.success());
    expect_words(&cluster[1].log(), &["debian is 127.0.1.1", "cannot reach", "--advertise"]);
}

#[tokio::test]
async fn one_certificate_serves_under_several_names() {
    let (mut cluster, mut host) = named(|id| format!("kv{id}.test."));
    let folder = cluster.path("certs");
    raftctl("certs kv1.test kv2.test kv3.test --also kv.test").path("--dir", &folder).succeeds();
    for node in &mut cluster.nodes {
        let file = |name: &str| folder.join(name).display().to_string();
        let (ca, own) = (file("ca.pem"), file(&format!("kv{}.test", node.id)));
        node.with("--request-timeout 1min");
        node.with(&format!("--tls-ca {ca} --tls-cert {own}.pem --tls-key {own}.key")).start();
    }
    host.resolve("kv.test", &[ip(&cluster[1])]);
    host.resolve("other.test", &[ip(&cluster[1])]);
    let as_admin = |run: Run| {
        let run = run.on(&host).path("--tls-ca", &folder.join("ca.pem"));
        run.path("--tls-cert", &folder.join("admin.pem"))
            .path("--tls-key", &folder.join("admin.key"))
    };
    for node in &cluster.nodes {
        expect_in_log(node, "is serving").await;
    }
    as_admin(raftctl(&format!("init --cluster kv.test:{PORT}"))).succeeds();
    as_admin(raft_kv(&format!("put a b --timeout 1min --cluster kv2.test:{PORT}"))).succeeds();
    as_admin(raftctl(&format!("status --cluster other.test:{PORT}")))
        .fails(1, &["certificate", "other.test"]);
}
