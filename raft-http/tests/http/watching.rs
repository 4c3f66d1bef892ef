//! The remote client's subscriptions, watches and ordered commands.

use std::time::Duration;

use futures::future::join_all;
use raft_core::{Consistency, ErrorKind, Index, MemberChange};
use raft_http::{Client, HttpNetwork, Limits};
use tokio::time::timeout;

use crate::support::*;

async fn client(address: &str) -> Client<Journal> {
    Client::connect([address]).await.unwrap()
}

#[tokio::test]
async fn ordered_writes_events_and_answers_go_on_while_leaders_stop() {
    const WRITES: usize = 4000;
    let nodes = cluster(5).await;
    let client = client(&nodes[0].address).await;
    let session = client.session().await.unwrap();
    session.propose("x".into()).await.unwrap();
    let read = client.query_with((), Consistency::Linearizable).await.unwrap();

    let writes = join_all((1..WRITES).map(|_| session.propose_in_order("x".into())));
    let subscriber = async {
        let mut events = client.subscribe(read.cursor);
        for length in 2..=WRITES {
            assert_eq!(events.recv().await.unwrap().value, [length]);
            if [10, 2000].contains(&length) {
                leader(&nodes).await.shutdown().await.unwrap();
            }
        }
    };
    let watcher = async {
        let (mut answers, mut latest) = (client.watch_query(()), 0);
        while latest < WRITES {
            let length = answers.recv().await.unwrap().value;
            assert!(length > std::mem::replace(&mut latest, length));
        }
    };
    let (written, (), ()) = tokio::join!(writes, subscriber, watcher);
    assert!(written.into_iter().map(|it| it.unwrap().value).eq(2..=WRITES));
}

#[tokio::test]
async fn an_idle_subscriber_and_watch_leave_a_node_that_falls_silent() {
    let (proxy, network) = Proxy::with_network().await;
    let first = start(1, network, |node| node).await;
    first.init().await.unwrap();
    let others = [spare(2).await, spare(3).await];
    for other in &others {
        first.set_member(MemberChange::new(other.id()).address(&other.address)).await.unwrap();
    }
    let client = client(&proxy.address).await;
    let (mut events, mut answers) = (client.subscribe(Index::new(0)), client.watch_query(()));
    assert_eq!(answers.recv().await.unwrap().value, 0);
    let either = futures::future::select(Box::pin(events.recv()), Box::pin(answers.recv()));
    assert!(timeout(Duration::from_secs(2), either).await.is_err());

    proxy.set(Mode::SwallowAnswers, Mode::SwallowAnswers);
    client.propose("abc".into()).await.unwrap();
    assert_eq!(events.recv().await.unwrap().value, [3]);
    assert_eq!(answers.recv().await.unwrap().value, 3);
}

#[tokio::test]
async fn a_remote_cursor_can_be_too_old() {
    let small = config().event_history_size(1);
    let node = start(1, bind(&HttpNetwork::builder()).await, |node| node.config(small)).await;
    node.init().await.unwrap();
    node.propose("a".into()).await.unwrap();
    let error = client(&node.address).await.subscribe(Index::new(0)).recv().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooOld);
}

#[tokio::test]
async fn ordered_commands_are_sent_in_groups_that_the_server_takes() {
    let node = single(HttpNetwork::builder().limits(Limits::new().max_body_size(1000))).await;
    let session = client(&node.address).await.session().await.unwrap();
    let sizes = [600, 600, 1200, 600];
    let written = join_all(sizes.map(|size| session.propose_in_order("x".repeat(size)))).await;
    let written: Vec<_> =
        written.into_iter().map(|it| it.map(|it| it.value).map_err(|it| it.kind())).collect();
    assert_eq!(written, [Ok(600), Ok(1200), Err(ErrorKind::TooLarge), Ok(1800)]);

    let endless = vec![0xff, 0xff, 0xff, 0x7f];
    let reply = call(&node.address, "POST /raft/v1/client/propose-in-order", endless).await;
    assert_mentions(reply.refused(400, "invalid_request"), "1,024 commands");
}

#[tokio::test]
async fn a_command_for_an_ended_session_fails_without_costing_the_client_its_own() {
    let node = single(HttpNetwork::builder()).await;
    let client = client(&node.address).await.with_call_timeout(Duration::from_secs(5));
    let error = client.propose("for session 5".into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::SessionExpired);
    assert!(node.status().last_log_index.get() < 10 && !error.is_outcome_unknown());
    assert_eq!(client.propose("a".into()).await, Ok(1));
}
