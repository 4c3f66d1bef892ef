//! The network suite catches each kind of bug.

use std::io;
use std::sync::Arc;

use raft_core::testing::{BrokenRule, check_network};
use raft_core::{BoxError, Bytes, Endpoint, Lane, Link, RaftNetwork, async_trait};
use raft_memstore::{MemNetwork, MemTransport};
use tokio::sync::Mutex;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    Unreliable,
    RewritesAddresses,
    MergesFrames,
    DropsLargeFrames,
    AlwaysClosed,
    HidesErrors,
    BuffersBulk,
    SharesOneQueue,
    NeverClosed,
    HidesRefusal,
}

struct Quirky {
    inner: MemTransport,
    quirk: Quirk,
    queue: Arc<Mutex<()>>,
}

#[async_trait]
impl RaftNetwork for Quirky {
    fn address(&self) -> String {
        self.inner.address()
    }

    fn canonical_address(&self, address: &str) -> io::Result<String> {
        let rewrites = self.quirk == Quirk::RewritesAddresses;
        Ok(if rewrites { address.to_uppercase() } else { address.to_owned() })
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        self.inner.start(endpoint).await
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        let inner = match self.inner.connect(address, lane).await {
            Err(cause) if self.quirk == Quirk::HidesRefusal => Err(io::Error::other(cause)),
            outcome => outcome,
        }?;
        Ok(Box::new(QuirkyLink { inner, quirk: self.quirk, queue: self.queue.clone(), sends: 0 }))
    }

    async fn shutdown(&self) {
        self.inner.shutdown().await;
    }
}

struct QuirkyLink {
    inner: Box<dyn Link>,
    quirk: Quirk,
    queue: Arc<Mutex<()>>,
    sends: u32,
}

#[async_trait]
impl Link for QuirkyLink {
    async fn send(&mut self, mut frames: Vec<Bytes>) -> io::Result<()> {
        self.sends += 1;
        let mut _turn = None;
        match self.quirk {
            Quirk::Unreliable if self.sends % 2 == 1 => frames.truncate(frames.len() / 2),
            Quirk::Unreliable => frames = frames.iter().chain(&frames).rev().cloned().collect(),
            Quirk::MergesFrames => frames = vec![frames.concat().into()],
            Quirk::DropsLargeFrames => frames.retain(|frame| frame.len() <= 16 << 20),
            Quirk::HidesErrors => return self.inner.send(frames).await.or(Ok(())),
            Quirk::BuffersBulk => {
                let patience = std::time::Duration::from_millis(1);
                return tokio::time::timeout(patience, self.inner.send(frames))
                    .await
                    .unwrap_or(Ok(()));
            }
            Quirk::SharesOneQueue => _turn = Some(self.queue.lock().await),
            _ => {}
        }
        self.inner.send(frames).await
    }

    async fn closed(&mut self) -> io::Error {
        match self.quirk {
            Quirk::AlwaysClosed => io::ErrorKind::BrokenPipe.into(),
            Quirk::NeverClosed => std::future::pending().await,
            _ => self.inner.closed().await,
        }
    }
}

async fn check(quirk: Quirk) -> Result<(), BrokenRule> {
    let (network, mut count) = (MemNetwork::new(), 0);
    check_network(async || {
        count += 1;
        let inner = network.node(format!("node{count}"));
        Ok::<_, BoxError>(Quirky { inner, quirk, queue: Arc::default() })
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn loss_duplication_and_reordering_are_allowed() -> Result<(), BrokenRule> {
    check(Quirk::Unreliable).await
}

#[tokio::test(start_paused = true)]
async fn each_bug_is_caught_under_its_rule() {
    for (bug, rule) in [
        (Quirk::RewritesAddresses, "own address is canonical"),
        (Quirk::MergesFrames, "a frame arrives whole"),
        (Quirk::DropsLargeFrames, "every legal size"),
        (Quirk::AlwaysClosed, "not reported closed"),
        (Quirk::HidesErrors, "a refused frame closes its link"),
        (Quirk::BuffersBulk, "sending waits"),
        (Quirk::SharesOneQueue, "does not hold up another"),
        (Quirk::NeverClosed, "closes incoming links"),
        (Quirk::HidesRefusal, "fails with ConnectionRefused"),
    ] {
        let outcome = check(bug).await;
        assert!(outcome.as_ref().is_err_and(|it| it.rule().contains(rule)), "{bug:?}: {outcome:?}");
    }
}
