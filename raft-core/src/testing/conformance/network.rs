//! The suite for a [`RaftNetwork`].

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::rule::{BrokenRule, Outcome, PATIENCE, Rule, noise};
use crate::link::Receiver;
use crate::{BoxError, Endpoint, Error, ErrorKind, Lane, Link, Node, NodeId, RaftNetwork, Result};

const STARTS: Rule = Rule("a started network accepts links");
const CANONICAL: Rule = Rule("a network's own address is canonical");
const WHOLE: Rule = Rule("a frame arrives whole, at the node that it was sent to");
const CARRIES: Rule = Rule("frames of every legal size are carried on every lane");
const STAYS_OPEN: Rule = Rule("a working link is not reported closed");
const REFUSAL_CLOSES: Rule = Rule("a refused frame closes its link and no other");
const BACKPRESSURE: Rule = Rule("sending waits while the peer takes nothing");
const INDEPENDENT: Rule = Rule("a full link does not hold up another");
const SHUTS_DOWN: Rule = Rule("shutting down closes incoming links in bounded time");
const GONE: Rule = Rule("connecting to a node that is gone fails with ConnectionRefused");

/// The first bytes of a frame that the node refuses, and of one that it never takes.
const REFUSED: &[u8] = b"refuse this frame";
const STALLED: &[u8] = b"stall on this frame";
/// A link that buffers this much has no limit to speak of.
const MAX_BUFFERED_MIB: usize = 256;

/// Checks a [`RaftNetwork`] against its contract.
///
/// Each call of `bind` must give a network that has not been started, with an address of its own
/// that the others can reach. A lost frame is sent again, so a lossy network passes.
///
/// The `tcp_transport` example in the repository has a transport and its test.
///
/// ```
/// use raft_core::RaftNetwork;
/// use raft_core::testing::{BrokenRule, check_network};
///
/// async fn conforms<N: RaftNetwork>(
///     bind: impl AsyncFn(&str) -> std::io::Result<N>,
/// ) -> Result<(), BrokenRule> {
///     check_network(async || bind("127.0.0.1:0").await).await
/// }
/// ```
///
/// # Errors
///
/// The first rule that the network breaks. A call that fails, or takes a minute, breaks the rule
/// that it was made for.
///
/// # Panics
///
/// Outside a tokio runtime with a time driver, or if the network panics.
///
/// # Cancel safety
///
/// Dropping the future drops the networks without shutting them down.
pub async fn check_network<N: RaftNetwork, E: Into<BoxError>>(
    mut bind: impl AsyncFnMut() -> Result<N, E>,
) -> Result<(), BrokenRule> {
    let a = Peer::start(1, STARTS.call("binding", bind()).await?).await?;
    let b = Peer::start(2, STARTS.call("binding", bind()).await?).await?;
    let outcome = check_pair(&a, &b).await;
    let stopped = SHUTS_DOWN.wait("shutdown", a.network.shutdown()).await;
    outcome.and(stopped)
}

async fn check_pair<N: RaftNetwork>(a: &Peer<N>, b: &Peer<N>) -> Outcome {
    for lane in [Lane::Control, Lane::Replication, Lane::Bulk] {
        let mut link = a.connect(b, lane).await?;
        b.carry(CARRIES, &mut link, &[1, 2, 255, 256, 65_535, 65_536, 1 << 20]).await?;
        b.carry(CARRIES, &mut link, &[Endpoint::MAX_FRAME_SIZE]).await?;
        b.carry(CARRIES, &mut link, &[30; 500]).await?;
    }
    a.carry(CARRIES, &mut b.connect(a, Lane::Control).await?, &[100]).await?;

    let mut control = a.connect(b, Lane::Control).await?;
    if let Ok(cause) = timeout(Duration::from_millis(100), control.closed()).await {
        return Err(STAYS_OPEN.broken(format!("an idle link ended with: {cause}")));
    }
    b.carry(STAYS_OPEN, &mut control, &[101]).await?;

    let mut doomed = a.connect(b, Lane::Replication).await?;
    REFUSAL_CLOSES.wait("closing the link", send_until_closed(&mut doomed)).await?;
    b.carry(REFUSAL_CLOSES, &mut control, &[102]).await?;

    let mut bulk = a.connect(b, Lane::Bulk).await?;
    let (progress, mut sent) = watch::channel(0);
    let rest = async {
        // The link counts as full once sending has made no progress for a while.
        while timeout(Duration::from_millis(500), sent.changed()).await.is_ok() {}
        b.carry(INDEPENDENT, &mut control, &[103]).await?;
        b.carry(INDEPENDENT, &mut a.connect(b, Lane::Replication).await?, &[104]).await?;
        check_shutdown(a, b, control).await
    };
    tokio::select! {
        biased;
        broken = flood(&mut bulk, &progress) => Err(broken),
        outcome = rest => outcome,
    }
}

async fn send_until_closed(link: &mut Box<dyn Link>) {
    while link.send(vec![Bytes::from_static(REFUSED)]).await.is_ok() {
        if timeout(Duration::from_millis(200), link.closed()).await.is_ok() {
            return;
        }
    }
}

/// Sends frames that the peer never takes. It returns only if the link takes too many.
async fn flood(link: &mut Box<dyn Link>, progress: &watch::Sender<usize>) -> BrokenRule {
    let frame = Bytes::from([STALLED, &vec![0; 1 << 20]].concat());
    for sent in 1..=MAX_BUFFERED_MIB {
        if link.send(vec![frame.clone()]).await.is_err() {
            std::future::pending::<()>().await;
        }
        progress.send_replace(sent);
    }
    BACKPRESSURE.broken(format!("the link took {MAX_BUFFERED_MIB} MiB that nobody read"))
}

async fn check_shutdown<N: RaftNetwork>(
    survivor: &Peer<N>,
    leaving: &Peer<N>,
    mut link: Box<dyn Link>,
) -> Outcome {
    let address = leaving.network.address();
    SHUTS_DOWN.wait("shutdown with a full link", leaving.network.shutdown()).await?;
    SHUTS_DOWN.wait("`closed` on an idle link", link.closed()).await?;
    match GONE.wait("connect", survivor.network.connect(&address, Lane::Control)).await? {
        Err(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => Ok(()),
        Err(cause) => Err(GONE.broken(format!("it failed with {:?}: {cause}", cause.kind()))),
        Ok(_) => Err(GONE.broken("it succeeded")),
    }
}

struct Peer<N> {
    network: N,
    inbox: Arc<Inbox>,
}

impl<N: RaftNetwork> Peer<N> {
    async fn start(id: u64, network: N) -> Outcome<Self> {
        let inbox = Arc::new(Inbox { id, mail: watch::Sender::default() });
        let node = Node::detached(NodeId::new(id));
        let endpoint = Endpoint { receiver: inbox.clone(), node, link_timeout: PATIENCE };
        STARTS.call("start", network.start(endpoint)).await?;

        let address = network.address();
        let canonical = async { network.canonical_address(&address) };
        let canonical = CANONICAL.call("canonical_address", canonical).await?;
        CANONICAL.same("canonical_address", &canonical, &address)?;
        Ok(Self { network, inbox })
    }

    async fn connect(&self, to: &Self, lane: Lane) -> Outcome<Box<dyn Link>> {
        STARTS.call("connect", self.network.connect(&to.network.address(), lane)).await
    }

    /// Sends this peer a frame of each size, again and again until all have arrived.
    async fn carry(&self, rule: Rule, link: &mut Box<dyn Link>, sizes: &[usize]) -> Outcome {
        self.inbox.expect(sizes);
        let sending = async {
            for attempt in 1.. {
                let missing = self.inbox.missing();
                if !missing.is_empty() {
                    link.send(missing).await?;
                }
                tokio::select! {
                    biased;
                    () = self.inbox.settled() => break,
                    () = sleep(Duration::from_millis(250) * attempt) => {}
                }
            }
            io::Result::Ok(())
        };
        let what = format!("carrying frames of up to {} bytes", sizes.iter().max().unwrap_or(&0));
        let outcome = rule.call(&what, sending).await;
        match self.inbox.mail.borrow().stray {
            Some(size) => {
                Err(WHOLE.broken(format!("{size} bytes arrived that were not sent there")))
            }
            None => outcome,
        }
    }
}

/// Stands in for a node.
struct Inbox {
    id: u64,
    mail: watch::Sender<Mail>,
}

#[derive(Default)]
struct Mail {
    sent: BTreeSet<Bytes>,
    missing: BTreeSet<Bytes>,
    /// The size of a frame that nobody sent here.
    stray: Option<usize>,
}

impl Inbox {
    fn expect(&self, sizes: &[usize]) {
        self.mail.send_modify(|mail| {
            let seeds = (self.id << 32) + mail.sent.len() as u64..;
            mail.missing = seeds.zip(sizes).map(|(seed, &size)| noise(seed, size)).collect();
            mail.sent.extend(mail.missing.iter().cloned());
        });
    }

    fn missing(&self) -> Vec<Bytes> {
        self.mail.borrow().missing.iter().cloned().collect()
    }

    async fn settled(&self) {
        let mut mail = self.mail.subscribe();
        mail.wait_for(|mail| mail.missing.is_empty() || mail.stray.is_some()).map(drop).await;
    }
}

#[async_trait]
impl Receiver for Inbox {
    async fn receive(&self, frame: Bytes) -> Result<()> {
        if frame.starts_with(REFUSED) {
            return Err(Error::new(ErrorKind::Corrupt, "the suite refuses this frame"));
        }
        if frame.starts_with(STALLED) {
            return std::future::pending().await;
        }
        self.mail.send_modify(|mail| {
            if !mail.missing.remove(&frame) && !mail.sent.contains(&frame) {
                mail.stray = Some(frame.len());
            }
        });
        Ok(())
    }
}
