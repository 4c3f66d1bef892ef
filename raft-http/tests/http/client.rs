use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use raft_core::{Consistency, ErrorKind, MemberChange, Service};
use raft_http::{Client, HttpNetwork};
use raft_memstore::MemStorage;

use crate::support::*;

async fn client(address: &str) -> Client<Journal> {
    Client::connect([address]).await.unwrap()
}

#[tokio::test]
async fn reads_of_every_consistency_see_the_write() {
    let nodes = cluster(3).await;
    let client = client(&nodes[2].address).await;
    assert_eq!(Some(client.database_id()), nodes[0].status().database_id);
    let written = client.propose_indexed("abc".into()).await.unwrap();
    for consistency in
        [Consistency::Linearizable, Consistency::Lease, Consistency::Stale(written.index)]
    {
        let read = client.query_with((), consistency).await.unwrap();
        assert!(read.value == 3 && read.index >= written.index);
    }
    assert_eq!(client.session().await.unwrap().propose("d".into()).await.unwrap(), 4);
    client.release_session().await.unwrap();
    until("both sessions to end", async || nodes[0].metrics().sessions == 0).await;
}

#[tokio::test]
async fn each_write_is_applied_once_while_leaders_stop() {
    let nodes = cluster(5).await;
    let client = client(&nodes[0].address).await;
    let writer = async |_| {
        let mut totals = Vec::new();
        for _ in 0..30 {
            totals.push(client.propose("x".into()).await.unwrap());
        }
        totals
    };
    let stop_leaders = async {
        for progress in [30, 120] {
            while client.query(()).await.unwrap() < progress {}
            leader(&nodes).await.shutdown().await.unwrap();
        }
    };
    let mut totals = tokio::join!(join_all((0..10).map(writer)), stop_leaders).0.concat();
    totals.sort_unstable();
    assert!(totals.into_iter().eq(1..=300));
    assert_eq!(client.query(()).await.unwrap(), 300);
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_finished_through_another_node() {
    let (proxy, network) = Proxy::with_network().await;
    let first = start(1, network, |node| node).await;
    first.init().await.unwrap();
    let others = [spare(2).await, spare(3).await];
    for other in &others {
        first.set_member(MemberChange::new(other.id()).address(&other.address)).await.unwrap();
    }
    let client = client(&proxy.address).await;
    assert_eq!(client.propose("a".into()).await.unwrap(), 1);
    proxy.set(Mode::SwallowAnswers, Mode::SwallowAnswers);
    assert_eq!(client.propose("b".into()).await.unwrap(), 2);
    assert_eq!(client.query(()).await.unwrap(), 2);
}

#[tokio::test]
async fn a_write_with_no_answer_has_an_unknown_outcome_and_a_read_never() {
    let (proxy, network) = Proxy::with_network().await;
    let node = start(1, network, |node| node).await;
    node.init().await.unwrap();
    let client = Client::<Journal>::builder().timeout(Duration::from_secs(3));
    let client = client.connect([&proxy.address]).await.unwrap();
    client.propose("a".into()).await.unwrap();
    proxy.set(Mode::SwallowAnswers, Mode::SwallowAnswers);
    let (write, read) = tokio::join!(client.propose("b".into()), client.query(()));
    assert!(write.unwrap_err().is_outcome_unknown() && !read.unwrap_err().is_outcome_unknown());
    assert_eq!(node.query(()).await.unwrap(), 2);
}

#[tokio::test]
async fn an_idle_client_follows_a_full_replacement_of_the_members() {
    let old = single(HttpNetwork::builder()).await;
    let client = client(&old.address).await;
    client.propose("a".into()).await.unwrap();
    let new = [spare(2).await, spare(3).await];
    for node in &new {
        old.set_member(MemberChange::new(node.id()).address(&node.address)).await.unwrap();
    }
    new[0].remove_member(1).await.unwrap();
    until("the client to watch a new member", async || {
        let page = call(&leader(&new).await.address, "GET /raft/v1/metrics", "").await;
        page.text().contains("raft_http_requests 1\n")
    })
    .await;
    old.shutdown().await.unwrap();
    assert_eq!(client.propose("b".into()).await.unwrap(), 2);
}

#[tokio::test]
async fn a_client_stays_with_its_database() {
    let (ours, theirs) = (single(HttpNetwork::builder()).await, spare(1).await);
    let both = [format!("{}, {}", theirs.address, ours.address)];
    let client =
        Client::<Journal>::builder().timeout(Duration::from_secs(3)).connect(both).await.unwrap();
    theirs.init().await.unwrap();
    ours.shutdown().await.unwrap();
    assert_mentions(
        client.propose("a".into()).await.unwrap_err(),
        &client.database_id().to_string(),
    );

    let pinned = Client::<Journal>::builder().database_id(client.database_id());
    assert_eq!(pinned.connect([&theirs.address]).await.unwrap_err().kind(), ErrorKind::Mismatch);
    let ours = client.database_id().to_string();
    let direct =
        request(&theirs.address, "POST /raft/v1/client/open", &[("raft-database", &ours)], "")
            .await;
    direct.refused(409, "mismatch");
    assert_eq!((theirs.query(()).await.unwrap(), theirs.metrics().sessions), (0, 0));
}

#[tokio::test]
async fn the_clients_session_is_reopened_after_it_expires_and_the_callers_own_is_not() {
    let (proxy, network) = Proxy::with_network().await;
    let short = config().session_timeout(Duration::from_secs(1));
    let node = start(1, network, |node| node.config(short)).await;
    node.init().await.unwrap();
    let client = client(&proxy.address).await;
    let own = client.session().await.unwrap();
    client.propose("a".into()).await.unwrap();
    until("a session to be counted", async || node.metrics().sessions > 0).await;

    proxy.set(Mode::Hold, Mode::Hold);
    until("the sessions to expire", async || node.metrics().sessions == 0).await;
    proxy.set(Mode::Pass, Mode::Pass);
    assert_eq!(client.propose("b".into()).await.unwrap(), 2);
    assert_eq!(own.propose("c".into()).await.unwrap_err().kind(), ErrorKind::SessionExpired);
}

#[tokio::test]
async fn a_bad_command_is_refused_before_it_enters_the_log() {
    struct Other;
    impl Service for Other {
        type Command = Vec<bool>;
        type Response = ();
        type Query = u8;
        type Answer = ();
    }
    let node = single(HttpNetwork::builder()).await;
    let other = Client::<Other>::connect([&node.address]).await.unwrap();
    let session = other.session().await.unwrap();
    let own = client(&node.address).await.session().await.unwrap();
    let before = node.query_with((), Consistency::Linearizable).await.unwrap().index;
    for (error, kind) in [
        (session.propose(vec![true]).await.unwrap_err(), ErrorKind::InvalidRequest),
        (other.query(1).await.unwrap_err(), ErrorKind::InvalidRequest),
        (own.propose("x".repeat(11 << 20)).await.unwrap_err(), ErrorKind::TooLarge),
        (own.propose("x".repeat(17 << 20)).await.unwrap_err(), ErrorKind::TooLarge),
    ] {
        assert_eq!((error.kind(), error.is_outcome_unknown()), (kind, false), "{error}");
    }
    assert_eq!(node.status().last_log_index, before);
}

#[tokio::test]
async fn an_old_node_refuses_a_command_that_it_would_take_for_another() {
    struct Newer;
    impl Service for Newer {
        type Command = String;
        type Response = usize;
        type Query = ();
        type Answer = usize;

        // `VERSION` is still 0, as in a release that can be rolled back.
        fn version_needed(text: &String) -> u32 {
            text.starts_with('!').into()
        }
    }
    let node = single(HttpNetwork::builder()).await;
    let client = Client::<Newer>::connect([&node.address]).await.unwrap();
    let session = client.session().await.unwrap();
    for refused in [client.propose("!a".into()).await, session.propose("!a".into()).await] {
        let error = refused.unwrap_err();
        assert_eq!((error.kind(), error.is_outcome_unknown()), (ErrorKind::Refused, false));
        assert_mentions(error, "needs version 1 of the service, but this node runs 0");
    }
    assert_eq!(client.propose("a".into()).await.unwrap(), 1);
}

#[tokio::test]
async fn every_call_can_be_spawned() {
    let network = tokio::spawn(HttpNetwork::bind("127.0.0.1:0")).await.unwrap().unwrap();
    let node = start(1, network, |node| node).await;
    node.init().await.unwrap();
    let calls = async move {
        let client = Client::<Journal>::connect([&node.address]).await?;
        client.propose("a".into()).await?;
        client.session().await?.propose("b".into()).await?;
        let total = client.query(()).await?;
        client.release_session().await.map(|()| total)
    };
    assert_eq!(tokio::spawn(calls).await.unwrap(), Ok(2));
}

#[tokio::test]
async fn serving_clients_is_opt_in() {
    let network = bind(&HttpNetwork::builder()).await;
    let address = network.address();
    let raft = builder(1, network).start().await.unwrap();
    raft.init().await.unwrap();
    let connect = Client::<Journal>::builder().timeout(Duration::from_secs(2)).connect([address]);
    assert_mentions(connect.await.unwrap_err(), "serve_clients");
    assert_mentions(Client::<Journal>::connect(["node1"]).await.unwrap_err(), "no port");
}

#[tokio::test]
async fn a_client_leaves_a_leader_whose_disk_or_state_machine_hangs_for_good() {
    for disk in [true, false] {
        let (nodes, faults) = faulty_cluster().await;
        let client = Client::<Journal>::builder().timeout(PATIENCE);
        let client = client.connect([&nodes[0].address]).await.unwrap();
        assert_eq!(client.propose("x".into()).await.unwrap(), 1);
        if disk { &faults[0].disk_hangs } else { &faults[0].apply_hangs }.send_replace(true);
        let mut total = 1;
        until("another leader", async || {
            total += 1;
            assert_eq!(client.propose("x".into()).await.unwrap(), total);
            nodes[1].status().leader.is_some_and(|leader| leader != nodes[0].id())
        })
        .await;
        assert_eq!(client.propose("x".into()).await.unwrap(), total + 1);
        assert_eq!(client.query(()).await.unwrap(), total + 1);
    }
}

#[tokio::test]
async fn a_rolling_restart_that_waits_for_readiness_fails_no_write() {
    // An address that no other test uses, so that nothing takes a port in between.
    let host = if cfg!(target_os = "linux") { "127.0.0.78" } else { "127.0.0.1" };
    let bind = async |address: &str| HttpNetwork::bind(address).await.unwrap();
    let any = format!("{host}:0");
    let networks = [bind(&any).await, bind(&any).await, bind(&any).await];
    let addresses = networks.each_ref().map(HttpNetwork::address);
    let storages = [(); 3].map(|()| MemStorage::new());
    let run = async |i: usize, network| {
        start(i as u64 + 1, network, |node| node.storage(storages[i].clone()).join(&addresses))
            .await
    };
    let mut nodes = Vec::new();
    for (i, network) in networks.into_iter().enumerate() {
        nodes.push(run(i, network).await);
    }
    nodes[0].init().await.unwrap();

    let (client, done) = (client(&addresses[0]).await, Cell::new(false));
    let writer = async |_| {
        let mut totals = Vec::new();
        while !done.get() {
            totals.push(client.propose("x".into()).await.unwrap());
        }
        totals
    };
    let restart = async {
        for i in [0, 1, 2, 0, 1, 2] {
            nodes[i].shutdown().await.unwrap();
            let missed = client.propose_indexed(String::new()).await.unwrap().index;
            nodes[i] = run(i, bind(&addresses[i]).await).await;
            let health = async || call(&addresses[i], "GET /raft/v1/health", "").await.status;
            until("readiness", async || health().await == 200).await;
            assert!(nodes[i].status().applied_index >= missed);
        }
        done.set(true);
    };
    let mut totals = tokio::join!(join_all((0..8).map(writer)), restart).0.concat();
    totals.sort_unstable();
    assert!(totals.into_iter().eq(1..=client.query(()).await.unwrap()));
}
