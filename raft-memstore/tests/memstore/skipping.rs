//! A command that kills `apply`, and the two ways back.

use futures::future::{join_all, join3};
use raft_core::offline::{self, EntryKind};
use raft_core::{Context, ErrorKind, Index, Raft, RequestId, Result, Service, SessionId};
use raft_memstore::{MemStorage, State};
use serde::{Deserialize, Serialize};

use crate::support::{Cluster, within_a_minute};

const POISON: i64 = 13;

#[derive(Clone, Default, Serialize, Deserialize)]
struct List<const FIXED: bool>(Vec<i64>);

type Buggy = List<false>;
type Fixed = List<true>;

impl Service for Buggy {
    type Command = i64;
    type Response = usize;
    type Query = ();
    type Answer = Vec<i64>;
}

impl<const FIXED: bool> State for List<FIXED> {
    type Service = Buggy;
    const FORMAT: &str = "list";

    fn apply(&mut self, _: Context, number: i64) -> usize {
        assert!(FIXED || number != POISON, "an unlucky number");
        self.0.push(number);
        self.0.len()
    }

    fn query(&self, (): ()) -> Vec<i64> {
        self.0.clone()
    }
}

/// Starts all nodes until no majority is left, and returns the entry that their errors name.
async fn until_all_stop(cluster: &Cluster, nodes: Vec<Raft<Buggy>>) -> Result<Index> {
    let stopped = || nodes.iter().filter(|node| node.status().stopped).count();
    within_a_minute("the nodes stop", || stopped() > cluster.disks.len() / 2).await;
    let ends = join_all(nodes.iter().map(|node| node.shutdown())).await;
    let error = ends.into_iter().find_map(Result::err).unwrap();
    assert!(error.message().ends_with("panicked: an unlucky number"), "{error}");
    let named = error.message().split("the command at entry ").nth(1).unwrap();
    Ok(named.split(' ').next().unwrap().parse::<u64>().unwrap().into())
}

/// The poison is the second of a session's three commands, which share a batch.
async fn poisoned() -> Result<(Cluster, SessionId, Index)> {
    let cluster = Cluster::of(3);
    let nodes = cluster.found::<Buggy>().await?;
    nodes[0].propose(1).await?;
    let session = nodes[0].open_session().await?.id;
    let send =
        |sequence, number| nodes[0].propose_in_session(RequestId::new(session, sequence), number);
    let (_, outcome, _) = join3(send(1, 2), send(2, POISON), send(3, 3)).await;
    assert!(outcome.unwrap_err().is_outcome_unknown());
    let index = until_all_stop(&cluster, nodes).await?;
    Ok((cluster, session, index))
}

#[tokio::test(start_paused = true)]
async fn a_fixed_apply_brings_back_every_write() -> Result<()> {
    let (cluster, session, index) = poisoned().await?;
    assert_eq!(until_all_stop(&cluster, cluster.start_all::<Buggy>().await?).await?, index);
    let nodes = cluster.start_all::<Fixed>().await?;
    assert_eq!(nodes[1].propose_in_session(RequestId::new(session, 2), POISON).await?.value, 3);
    assert_eq!(nodes[2].query(()).await?, [1, 2, POISON, 3]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_skipped_entry_costs_no_other_write_and_its_caller_is_told() -> Result<()> {
    let (cluster, session, index) = poisoned().await?;
    let listed = offline::read_log(&cluster.disks[1], index, 1).await?.remove(0);
    assert_eq!((listed.index, listed.session, listed.sequence), (index, Some(session), Some(2)));
    assert_eq!(Buggy::decode_command(listed.command.clone().unwrap()).unwrap(), POISON);
    for disk in cluster.disks.iter().chain(&cluster.disks) {
        let marked = offline::skip_entry(disk, index).await?;
        assert_eq!((marked.kind, marked.sequence), (EntryKind::Skipped, Some(2)));
        assert_eq!(offline::read_log(disk, index, 1).await?, [marked]);
    }

    let mut nodes = cluster.start_all::<Buggy>().await?;
    let retry = async |node: &Raft<Buggy>, sequence, number| {
        node.propose_in_session(RequestId::new(session, sequence), number).await
    };
    let refusal = retry(&nodes[1], 2, POISON).await.unwrap_err();
    assert_eq!((refusal.kind(), refusal.is_outcome_unknown()), (ErrorKind::Refused, false));
    assert!(refusal.message().contains(&format!("entry {index} skipped")), "{refusal}");
    assert_eq!((retry(&nodes[1], 1, 2).await?.value, retry(&nodes[2], 3, 3).await?.value), (2, 3));
    let found = nodes[0].verify().await?;
    assert!(found.equal && found.unchecked.is_empty(), "{found}");
    assert!(
        nodes.iter().all(|it| (it.metrics().entries_skipped, it.status().stored_version) == (1, 1))
    );

    // The mark is gone from the log that a start replays, and the command is still refused.
    for node in &nodes {
        node.snapshot().await?;
    }
    join_all(nodes.iter().map(|node| node.shutdown())).await;
    nodes = cluster.start_all::<Buggy>().await?;
    assert_eq!(retry(&nodes[0], 2, POISON).await.unwrap_err().kind(), ErrorKind::ResponseForgotten);
    assert_eq!(nodes[0].query(()).await?, [1, 2, 3]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_member_that_was_not_marked_does_not_differ_in_silence() -> Result<()> {
    let mut cluster = Cluster::of(3);
    let nodes = cluster.found::<Buggy>().await?;
    assert!(nodes[0].propose(POISON).await.is_err());
    let index = until_all_stop(&cluster, nodes).await?;
    for disk in &cluster.disks[..2] {
        assert_eq!(offline::skip_entry(disk, index).await?.session, None);
    }

    let nodes = cluster.start_all::<Buggy>().await?;
    assert!(nodes[2].stopped().await.unwrap_err().message().contains(&format!("entry {index}")));
    let fixed = cluster.start::<Fixed>(3).await?;
    let names_it = || fixed.status().divergence.is_some_and(|it| it.odd == [fixed.id()]);
    within_a_minute("the difference is reported", names_it).await;
    fixed.snapshot().await?;
    fixed.shutdown().await?;
    let too_late = offline::skip_entry(&cluster.disks[2], index).await.unwrap_err();
    assert_eq!(too_late.kind(), ErrorKind::Refused);

    cluster.disks[2] = MemStorage::new();
    let replaced = cluster.start::<Buggy>(3).await?;
    replaced.wait_for_applied(index).await?;
    assert_eq!((replaced.query(()).await?, replaced.metrics().entries_skipped), (vec![], 1));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_applied_before_the_failure_is_not_skipped() -> Result<()> {
    let cluster = Cluster::of(1);
    let nodes = cluster.found::<Buggy>().await?;
    let acknowledged = nodes[0].propose_indexed(1).await?.index;
    assert!(nodes[0].propose(POISON).await.is_err());
    let index = until_all_stop(&cluster, nodes).await?;
    for _ in 0..2 {
        let refusal = offline::skip_entry(&cluster.disks[0], acknowledged).await.unwrap_err();
        assert!(refusal.message().contains("failed only after"), "{refusal}");
        assert_eq!(until_all_stop(&cluster, cluster.start_all::<Buggy>().await?).await?, index);
    }
    offline::skip_entry(&cluster.disks[0], index).await?;
    assert_eq!(cluster.start::<Buggy>(1).await?.query(()).await?, [1]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_command_that_kills_the_replay_after_a_clean_stop_can_be_skipped() -> Result<()> {
    let cluster = Cluster::of(1);
    let node = cluster.found::<Fixed>().await?.remove(0);
    node.propose(POISON).await?;
    node.propose(2).await?;
    node.shutdown().await?;
    let index = until_all_stop(&cluster, cluster.start_all::<Buggy>().await?).await?;
    offline::skip_entry(&cluster.disks[0], index).await?;
    assert_eq!(cluster.start::<Buggy>(1).await?.query(()).await?, [2]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_log_is_listed_in_pages_and_only_its_commands_can_be_skipped() -> Result<()> {
    let (cluster, _, index) = poisoned().await?;
    let disk = &cluster.disks[0];
    let all = offline::read_log(disk, Index::default(), usize::MAX).await?;
    assert!((1..).zip(&all).all(|(index, entry)| entry.index == Index::new(index)));
    for (position, entry) in all.iter().enumerate() {
        assert_eq!(
            offline::read_log(disk, entry.index, 2).await?,
            all[position..][..2.min(all.len() - position)]
        );
    }
    let opening = all.iter().find(|entry| entry.kind == EntryKind::OpenSession).unwrap().index;
    for (index, words) in
        [(opening, "no command"), (0.into(), "no entry"), ((index.get() + 99).into(), "no entry")]
    {
        let refusal = offline::skip_entry(disk, index).await.unwrap_err();
        assert!(refusal.kind() == ErrorKind::InvalidRequest && refusal.message().contains(words));
    }
    assert_eq!(offline::read_log(disk, Index::default(), usize::MAX).await?, all);
    Ok(())
}
