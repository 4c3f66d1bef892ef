//! Only a value that the first release would misread ends rollback, once every member can read it.

use futures::FutureExt;
use futures::future::{join, join_all};
use raft_core::testing::start_as_first_release;
use raft_core::{Context, ErrorKind, Index, PartName, Raft, RaftStorage, Result, Service};
use raft_memstore::{InMemory, MemStorage, State};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::support::{Cluster, MINUTE};

type Patch = Option<Option<u8>>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Setting(Patch);

#[derive(Serialize, Deserialize)]
enum Change {
    To(Patch),
    /// Leaves `Some(None)` in the state, and has none itself.
    Blank,
}

impl Service for Setting {
    type Command = Change;
    type Response = Patch;
    type Query = ();
    type Answer = Patch;
}

impl State for Setting {
    type Service = Self;
    const FORMAT: &str = "setting";

    fn apply(&mut self, _: Context, change: Change) -> Patch {
        self.0 = if let Change::To(patch) = change { patch } else { Some(None) };
        Some(None)
    }

    fn query(&self, (): ()) -> Patch {
        self.0
    }
}

/// The newest version byte of the node's state, its manifest and its records.
async fn stored_version(disk: &MemStorage) -> u8 {
    let stored = disk.load().await.unwrap();
    let records = disk.read(Index::default(), usize::MAX).await.unwrap();
    let records = records.into_iter().map(|record| record.data);
    records.chain(stored.state).chain(stored.manifest).map(|sealed| sealed[0]).max().unwrap()
}

/// Node 3 joins on the first release and falls silent. Node 1 leads, and has never heard it.
async fn found_with_a_silent_old_member(cluster: &Cluster) -> Result<Vec<Raft<Setting>>> {
    let mut nodes = vec![cluster.start::<Setting>(1).await?, cluster.start::<Setting>(2).await?];
    nodes.push(start_as_first_release(cluster.builder(3, InMemory::<Setting>::default())).await?);
    nodes[0].init().await?;
    nodes[2].query(()).await?;
    for node in nodes.iter().rev() {
        node.shutdown().await?;
    }
    for id in [1, 2] {
        nodes[id - 1] = cluster.start::<Setting>(id).await?;
    }
    sleep(MINUTE).await;
    nodes[0].transfer_leadership(Some(1.into())).await?;
    Ok(nodes)
}

#[tokio::test(start_paused = true)]
async fn sessions_snapshots_digests_and_marked_responses_leave_the_storage_in_version_1()
-> Result<()> {
    let cluster = Cluster::of(3);
    let nodes = cluster.found::<Setting>().await?;
    let session = nodes[1].session().await?;
    assert_eq!(session.propose(Change::To(Some(Some(7)))).await?, Some(None));
    assert_eq!(nodes[2].verify().await?.digests.len(), 3);
    for node in &nodes {
        node.snapshot().await?;
    }
    sleep(MINUTE).await;
    for (node, disk) in nodes.iter().zip(&cluster.disks) {
        node.shutdown().await?;
        assert_eq!(stored_version(disk).await, 1);
        let (id, part) = (disk.snapshots().await.unwrap()[0], PartName::new("state")?);
        let state = disk.read_part(id, &part, 0, usize::MAX).await.unwrap();
        assert_eq!(rmp_serde::from_slice::<Setting>(&state).unwrap(), Setting(Some(Some(7))));
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn no_mark_is_stored_while_a_member_may_be_on_the_first_release() -> Result<()> {
    let cluster = Cluster::of(3);
    let mut nodes = found_with_a_silent_old_member(&cluster).await?;

    for node in &nodes[..2] {
        let refusal = node.propose(Change::To(Some(None))).await.unwrap_err();
        assert_eq!((refusal.kind(), refusal.is_outcome_unknown()), (ErrorKind::Refused, false));
        assert!(refusal.message().contains("node 3 does not answer"), "{refusal}");
        assert_eq!(node.query(()).await?, None);
    }
    nodes[0].propose(Change::Blank).await?;
    let refusal = nodes[0].snapshot().await.unwrap_err();
    assert!(refusal.message().contains("node 3 does not answer"), "{refusal}");
    assert_eq!(nodes[0].status().first_log_index, Index::new(1));
    assert_eq!(cluster.disks[0].load().await.unwrap().manifest, None);
    for disk in &cluster.disks {
        assert_eq!(stored_version(disk).await, 1);
    }

    nodes[2] = cluster.start::<Setting>(3).await?;
    assert_eq!(nodes[2].query(()).await?, Some(None));
    nodes[0].snapshot().await?;
    assert_eq!(nodes[0].status().snapshot_problem, None);
    sleep(MINUTE).await;
    for disk in &cluster.disks {
        assert_eq!(disk.load().await.unwrap().state.unwrap()[0], 2);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_first_marks_shares_one_move() -> Result<()> {
    for proposer in 0..2 {
        let nodes = Cluster::of(3).found::<Setting>().await?;
        let burst = (0..500).map(|_| nodes[proposer].propose(Change::To(Some(None))));
        join_all(burst).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn marks_that_are_held_back_leave_room_to_remove_the_member() -> Result<()> {
    let nodes = found_with_a_silent_old_member(&Cluster::of(3)).await?;
    let mark = || nodes[0].propose(Change::To(Some(None)));
    // Callers that give up must leave nothing behind either.
    for _ in 0..200 {
        assert!(mark().now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    let waiting = join_all((0..200).map(|_| mark()));
    let (refusals, removal) = join(waiting, nodes[0].remove_member(3)).await;
    removal?;
    assert!(refusals.into_iter().all(|it| it.is_err_and(|it| it.kind() == ErrorKind::Refused)));
    mark().await.map(drop)
}
