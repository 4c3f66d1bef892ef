//! The lock service on three nodes, in virtual time.

use std::process::Command;
use std::time::Duration;

use raft_core::{Config, Raft, RequestId};
use raft_lock::{Fence, Locks, Outcome, Request, while_leading};
use raft_memstore::{InMemory, MemNetwork, MemStorage};
use tokio::sync::mpsc;
use tokio::time::sleep;

const NAMES: [&str; 3] = ["a", "b", "c"];
const SESSION_TIMEOUT: Duration = Duration::from_secs(10);

/// Node "a", the first, leads.
async fn cluster() -> (MemNetwork, Vec<Raft<Locks>>) {
    let (network, mut nodes) = (MemNetwork::new(), Vec::new());
    for (id, name) in (1..).zip(NAMES) {
        let builder = Raft::builder(id).storage(MemStorage::new()).network(network.node(name));
        let builder = builder.config(Config::default().session_timeout(SESSION_TIMEOUT));
        let builder = builder.state_machine(InMemory::new(Locks::default()));
        nodes.push(builder.join(NAMES).start().await.unwrap());
    }
    nodes[0].init().await.unwrap();
    (network, nodes)
}

fn acquire() -> Request {
    Request::Acquire("lock".into())
}

fn release() -> Request {
    Request::Release("lock".into())
}

#[tokio::test(start_paused = true)]
async fn only_the_holder_releases_a_lock() {
    let (_network, nodes) = cluster().await;
    let (holder, other) = (nodes[0].session().await.unwrap(), nodes[1].session().await.unwrap());
    assert!(matches!(holder.propose(acquire()).await, Ok(Outcome::Acquired(_))));
    let refusal = other.propose(acquire()).await;
    assert!(matches!(refusal, Ok(Outcome::Busy(by)) if by.session == holder.id()));
    assert_eq!(other.propose(release()).await, Ok(Outcome::NotHeld));
    assert_eq!(nodes[2].propose(release()).await, Ok(Outcome::NeedsSession));
    assert_eq!(holder.propose(release()).await, Ok(Outcome::Released));
    assert!(matches!(other.propose(acquire()).await, Ok(Outcome::Acquired(_))));
}

#[tokio::test(start_paused = true)]
async fn an_acquire_retried_under_a_new_leader_succeeds() {
    let (network, nodes) = cluster().await;
    let session = nodes[0].open_session().await.unwrap().id;
    let lost = nodes[0].propose_in_session(RequestId::new(session, 1), acquire()).await.unwrap();
    assert_eq!(lost.value, Outcome::Acquired(lost.index));

    network.isolate("a");
    sleep(SESSION_TIMEOUT / 3).await;
    assert_eq!(nodes[1].propose_in_session(RequestId::new(session, 1), acquire()).await, Ok(lost));
    // This is what the retry would have got, had it been applied again.
    let again = nodes[1].propose_in_session(RequestId::new(session, 2), acquire()).await.unwrap();
    assert!(matches!(again.value, Outcome::Busy(by) if by.session == session));
}

#[tokio::test(start_paused = true)]
async fn a_lock_lasts_while_its_client_lives_and_no_longer() {
    let (network, nodes) = cluster().await;
    let holder = nodes[2].session().await.unwrap();
    let Ok(Outcome::Acquired(old)) = holder.propose(acquire()).await else { panic!("refused") };
    sleep(SESSION_TIMEOUT * 5).await;
    assert_eq!(nodes[0].query("lock".into()).await.unwrap().unwrap().session, holder.id());

    network.isolate("c");
    sleep(SESSION_TIMEOUT * 2).await;
    assert_eq!(nodes[0].query("lock".into()).await, Ok(None));
    let next = nodes[1].session().await.unwrap();
    let Ok(Outcome::Acquired(new)) = next.propose(acquire()).await else { panic!("refused") };
    let mut fence = Fence::default();
    assert_eq!([old, new, old].map(|ticket| fence.admit(ticket)), [true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn closing_a_session_releases_its_locks_at_once() {
    let (_network, nodes) = cluster().await;
    let holder = nodes[1].session().await.unwrap();
    assert!(matches!(holder.propose(acquire()).await, Ok(Outcome::Acquired(_))));
    holder.close().await.unwrap();
    assert_eq!(nodes[2].query("lock".into()).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn the_leaders_work_moves_with_it_and_a_deposed_one_is_fenced_off() {
    let (network, nodes) = cluster().await;
    let (started, mut starts) = mpsc::unbounded_channel();
    for node in &nodes {
        let (id, started) = (node.id(), started.clone());
        tokio::spawn(while_leading((**node).clone(), move |token| {
            let (running, stopped) = mpsc::channel::<()>(1);
            started.send((id, token, stopped)).unwrap();
            async move { running.closed().await }
        }));
    }
    let (first, old, mut old_work) = starts.recv().await.unwrap();
    assert_eq!(first, nodes[0].id());

    network.isolate("a");
    sleep(Duration::from_secs(10)).await;
    assert_eq!(old_work.try_recv(), Err(mpsc::error::TryRecvError::Disconnected));
    let (second, new, _new_work) = starts.try_recv().unwrap();
    assert_ne!(second, first);
    let mut fence = Fence::default();
    assert_eq!([old, new, old, new].map(|token| fence.admit(token)), [true, true, false, true]);
}

#[test]
fn the_demonstration_ends_with_the_lock_handed_on() {
    let output = Command::new(env!("CARGO_BIN_EXE_raft-lock")).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("The second has the printer"), "{output:?}");
}
