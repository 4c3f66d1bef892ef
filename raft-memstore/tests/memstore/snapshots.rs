//! The log is purged only behind a snapshot that restores, and soon after the state has shrunk.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use raft_core::{Bytes, Config, ErrorKind, Index, RaftStorage, Result};
use raft_memstore::InMemory;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};
use tokio::time::sleep;

use crate::support::{Cluster, MINUTE, service, within_a_minute};

#[derive(Clone, Default, Serialize, Deserialize)]
struct NoDefault {
    total: i64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
}

service!(NoDefault, i64, i64, |it, n| it.total += n, |it| it.total);

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_would_not_restore_is_reported_and_the_log_kept() -> Result<()> {
    let cluster = Cluster { config: Config::default().snapshot_log_size(1000), ..Cluster::of(3) };
    let nodes = cluster.found::<NoDefault>().await?;
    for _ in 0..50 {
        nodes[0].propose(1).await?;
    }
    for node in &nodes {
        within_a_minute("it is reported", || node.status().snapshot_problem.is_some()).await;
        let refusal = node.backup().await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::StateMachine);
        assert!(refusal.message().contains("missing field `notes`"), "{refusal}");
        assert_eq!(node.query(()).await?, 50);
        let status = node.status();
        assert!(status.problem.unwrap().contains("missing field `notes`"));
        assert_eq!((status.first_log_index, status.snapshot_index), (1.into(), 0.into()));
        assert!(node.metrics().snapshots_rejected > 0);
    }
    sleep(MINUTE).await;
    for (node, disk) in nodes.iter().zip(&cluster.disks) {
        node.shutdown().await?;
        assert_eq!(disk.snapshots().await.unwrap(), []);
    }
    assert_eq!(cluster.start_all::<NoDefault>().await?[0].query(()).await?, 50);
    Ok(())
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Lossy {
    #[serde(skip_deserializing)]
    cached: i64,
}

service!(Lossy, i64, i64, |it, n| it.cached = n, |it| it.cached);

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_restores_to_another_state_is_reported_and_used() -> Result<()> {
    let node = Cluster::of(1).found::<Lossy>().await?.remove(0);
    node.propose(1).await?;
    assert!(node.snapshot().await? > Index::default());
    let problem = node.status().snapshot_problem.unwrap();
    assert!(problem.contains("another state") && problem.contains("cached"), "{problem}");
    node.propose(0).await?;
    node.snapshot().await?;
    assert_eq!(node.status().snapshot_problem, None);
    Ok(())
}

/// Each clone holds the token, so its count tells how many there are.
static TOKEN: LazyLock<Arc<()>> = LazyLock::new(Arc::default);
static HOLDERS_AT_DECODING: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Serialize)]
struct Counted {
    #[serde(skip)]
    _token: Arc<()>,
}

impl<'de> Deserialize<'de> for Counted {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        HOLDERS_AT_DECODING.store(Arc::strong_count(&TOKEN), SeqCst);
        IgnoredAny::deserialize(from).map(|_| Self { _token: TOKEN.clone() })
    }
}

service!(Counted, (), (), |_, ()| (), |_| ());

#[tokio::test(start_paused = true)]
async fn the_clone_is_dropped_before_the_check_decodes_another_copy() -> Result<()> {
    let machine = InMemory::new(Counted { _token: TOKEN.clone() });
    let node = Cluster::of(1).start_with(1, machine).await?;
    node.init().await?;
    let holders = Arc::strong_count(&TOKEN);
    node.snapshot().await?;
    assert_eq!(HOLDERS_AT_DECODING.load(SeqCst), holders);
    Ok(())
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Blobs(BTreeMap<u32, Bytes>);

service!(
    Blobs,
    (u32, Option<Bytes>),
    usize,
    |it, (key, value)| match value {
        Some(value) => drop(it.0.insert(key, value)),
        None => drop(it.0.remove(&key)),
    },
    |it| it.0.len()
);

#[tokio::test(start_paused = true)]
async fn deleted_data_leaves_the_storage_by_itself() -> Result<()> {
    const BLOB: usize = 256 << 10;
    // Whether what remains is small enough to be counted in place, or needs a digest's walk.
    for (written, kept) in [(16, 0), (48, 12)] {
        let cluster = Cluster::of(3);
        let nodes = cluster.found::<Blobs>().await?;
        for key in 0..written {
            nodes[0].propose((key, Some(vec![7; BLOB].into()))).await?;
        }
        nodes[1].snapshot().await?;
        let size = |blobs: u32| u64::from(blobs) * BLOB as u64;
        let is_full =
            |it: raft_core::Metrics| it.state_bytes.min(Some(it.log_bytes)) > Some(size(written));
        within_a_minute("the sizes show", || nodes.iter().all(|it| is_full(it.metrics()))).await;

        for key in kept..written {
            nodes[0].propose((key, None)).await?;
        }
        let is_lean = |it: raft_core::Metrics| it.log_bytes + it.snapshot_bytes < size(kept + 1);
        within_a_minute("the space is back", || nodes.iter().all(|it| is_lean(it.metrics()))).await;
        let taken = nodes[0].metrics().snapshots_taken;
        sleep(MINUTE).await;
        assert_eq!(nodes[0].metrics().snapshots_taken, taken);
        for disk in &cluster.disks {
            assert_eq!(disk.read(Index::default(), usize::MAX).await.unwrap(), []);
            assert_eq!(disk.snapshots().await.unwrap().len(), 1);
        }
        assert_eq!(nodes[2].query(()).await?, kept as usize);
    }
    Ok(())
}
