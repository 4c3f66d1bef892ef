//! Ordered commands, and the timeout of one call.

use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use raft_core::{ErrorKind, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::support::{Cluster, service};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Lines(Vec<String>);

service!(Lines, String, Vec<String>, |lines, line| lines.0.push(line), |lines| lines.0.clone());

#[tokio::test(start_paused = true)]
async fn thousands_of_commands_keep_their_order_through_overload_and_a_failover() -> Result<()> {
    let mut cluster = Cluster::of(3);
    cluster.config = cluster.config.max_command_size(1000).max_queue_size(20_000);
    let nodes = cluster.found::<Lines>().await?;
    let session = nodes[1].session().await?;
    let lines: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    let mut writes: Vec<_> =
        lines.iter().map(|line| session.propose_in_order(line.clone())).collect();
    writes.remove(500).await?;
    cluster.network.isolate("1");
    writes.reverse();
    join_all(writes).await.into_iter().try_for_each(|write| write.map(drop))?;
    assert_eq!(nodes[2].query(()).await?, lines);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_command_that_fails_leaves_a_gap_and_a_dropped_one_is_still_applied() -> Result<()> {
    let mut cluster = Cluster::of(1);
    cluster.config = cluster.config.max_command_size(1000);
    let node = cluster.found::<Lines>().await?.remove(0);
    let session = node.session().await?;
    drop(session.propose_in_order("dropped".into()));
    let (large, last) =
        (session.propose_in_order("x".repeat(2000)), session.propose_in_order("last".into()));
    drop(session);
    assert_eq!(large.await.unwrap_err().kind(), ErrorKind::TooLarge);
    last.await?;
    assert_eq!(node.query(()).await?, ["dropped", "last"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_at_once_and_every_waiting_command_ends_at_its_timeout() -> Result<()>
{
    let cluster = Cluster::of(2);
    let nodes = cluster.found::<Lines>().await?;
    let session = nodes[0].with_call_timeout(Duration::from_secs(3)).session().await?;
    cluster.network.isolate("1");
    let waiting: Vec<_> = (0..8).map(|_| session.propose_in_order("x".repeat(8 << 20))).collect();
    let began = Instant::now();
    assert_eq!(
        session.propose_in_order("y".into()).await.unwrap_err().kind(),
        ErrorKind::Overloaded
    );
    assert!(began.elapsed().is_zero() && join_all(waiting).await.iter().all(Result::is_err));
    assert!(began.elapsed() <= Duration::from_millis(3010));
    Ok(())
}

#[tokio::test]
async fn a_calls_timeout_covers_the_query_itself() -> Result<()> {
    static GATE: Mutex<()> = Mutex::const_new(());
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Gated;
    service!(Gated, (), (), |_, ()| drop(GATE.blocking_lock()), |_| drop(GATE.blocking_lock()));

    let node = Cluster::of(1).found::<Gated>().await?.remove(0);
    let (hasty, closed) = (node.with_call_timeout(Duration::from_millis(50)), GATE.lock().await);
    let (read, write) = (hasty.query(()).await.unwrap_err(), hasty.propose(()).await.unwrap_err());
    assert!(read.kind() == ErrorKind::Timeout && !read.is_outcome_unknown(), "{read}");
    assert!(write.kind() == ErrorKind::Timeout && write.is_outcome_unknown(), "{write}");
    let open_later = async {
        sleep(Duration::from_millis(100)).await;
        drop(closed);
    };
    tokio::join!(node.query(()), open_later).0
}

#[tokio::test(start_paused = true)]
async fn a_calls_timeout_covers_opening_a_session() -> Result<()> {
    let cluster = Cluster::of(2);
    let nodes = cluster.found::<Lines>().await?;
    cluster.network.isolate("1");
    let (timeout, began) = (Duration::from_millis(200), Instant::now());
    nodes[0].with_call_timeout(timeout).session().await.unwrap_err();
    assert!(began.elapsed() < 2 * timeout, "{:?}", began.elapsed());
    Ok(())
}

#[tokio::test]
async fn without_a_timeout_a_call_needs_no_runtime() -> Result<()> {
    let node = Cluster::of(1).found::<Lines>().await?.remove(0);
    let first_poll = std::thread::spawn(move || node.open_session().now_or_never());
    assert!(first_poll.join().unwrap().is_none());
    Ok(())
}
