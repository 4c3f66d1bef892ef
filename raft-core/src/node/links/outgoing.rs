//! Outgoing links: one task for each address and lane, which keeps a connection up.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::format::Address;
use crate::link::{LinkEvent, MAX_FRAME_SIZE, Transport};
use crate::node::runtime::{Budget, Mailbox, Tasks};
use crate::protocol::Time;
use crate::{Config, ErrorKind, Lane, Link, Result};

/// Addresses also come from nodes that ask to join, so their number needs a limit.
const MAX_LINKS: usize = 1024;
const IDLE_LIFETIME: Duration = Duration::from_secs(30);
/// Only a last resort: a slow link must still get its largest frame through.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
const LEAST_CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_BACKOFF: Duration = Duration::from_millis(1);
const FRAME_OVERHEAD: usize = 64;

/// They carry bytes to addresses, and know nothing of the node or group that sends them.
pub struct Links {
    common: Arc<Common>,
    open: BTreeMap<(Address, Lane), Slot>,
}

struct Common {
    network: Arc<dyn Transport>,
    config: Config,
    notify: Box<dyn Fn(LinkEvent) + Send + Sync>,
}

struct Slot {
    queue: Arc<Queue>,
    task: AbortHandle,
    used_at: Time,
}

struct Queue {
    frames: Mailbox<Bytes>,
    budget: Budget,
    redial: Notify,
}

fn size(frames: &[Bytes]) -> usize {
    frames.iter().map(|frame| frame.len() + FRAME_OVERHEAD).sum()
}

impl Links {
    pub fn new(
        network: Arc<dyn Transport>,
        config: Config,
        notify: impl Fn(LinkEvent) + Send + Sync + 'static,
    ) -> Self {
        let common = Arc::new(Common { network, config, notify: Box::new(notify) });
        Self { common, open: BTreeMap::new() }
    }

    /// Drops the frame if the link's queue is full. The protocol copes with loss.
    pub fn send(
        &mut self,
        address: Address,
        lane: Lane,
        frame: Bytes,
        tasks: &mut Tasks,
        now: Time,
    ) {
        let key = (address, lane);
        let slot = match self.open.get_mut(&key) {
            Some(slot) => slot,
            None => {
                let Some(slot) = self.open_slot(&key, tasks, now) else { return };
                self.open.entry(key).or_insert(slot)
            }
        };
        slot.used_at = now;
        if slot.queue.budget.try_take(frame.len() + FRAME_OVERHEAD) {
            slot.queue.frames.send(frame);
        }
    }

    fn open_slot(&self, key: &(Address, Lane), tasks: &mut Tasks, now: Time) -> Option<Slot> {
        if self.open.len() >= MAX_LINKS {
            return None;
        }
        let (config, (address, lane)) = (&self.common.config, key.clone());
        let limit = match lane {
            Lane::Control => 1 << 20,
            Lane::Replication => (config.replication_window.bytes() + MAX_FRAME_SIZE)
                .saturating_add(config.max_queue_size.bytes()),
            Lane::Bulk => MAX_FRAME_SIZE,
        };
        let queue = Arc::new(Queue {
            frames: Mailbox::default(),
            budget: Budget::new(limit),
            redial: Notify::new(),
        });

        let dialer = Dialer { common: self.common.clone(), address, lane, queue: queue.clone() };
        let task = tasks.spawn(ErrorKind::Network, dialer.run());
        Some(Slot { queue, task, used_at: now })
    }

    /// The node at `address` has just been heard from, so its links need not wait out a backoff.
    pub fn redial(&self, address: &Address) {
        let slots = self.open.iter().filter(|((to, _), _)| to == address);
        slots.for_each(|(_, slot)| slot.queue.redial.notify_waiters());
    }

    pub fn close_idle(&mut self, now: Time) {
        let lifetime = IDLE_LIFETIME.max(4 * self.common.config.election_timeout.0);
        for (_, slot) in self.open.extract_if(.., |_, slot| now.since(slot.used_at) > lifetime) {
            slot.task.abort();
        }
    }

    /// Whether every frame was handed to the network or dropped.
    pub fn are_flushed(&self) -> bool {
        self.open.values().all(|slot| slot.queue.budget.used() == 0)
    }
}

struct Dialer {
    common: Arc<Common>,
    address: Address,
    lane: Lane,
    queue: Arc<Queue>,
}

impl Dialer {
    /// Reconnects even with nothing to send, since a refusal is how a dead peer is noticed.
    async fn run(self) -> Result<()> {
        let (config, address, lane) = (&self.common.config, &self.address, self.lane);
        let heartbeat = config.heartbeat_interval();
        let connect_timeout = LEAST_CONNECT_TIMEOUT.max(2 * config.election_timeout.0);
        let (mut backoff, mut last_complaint) = (Duration::ZERO, String::new());
        loop {
            let connected =
                timeout(connect_timeout, self.common.network.connect(address, lane)).await;
            let cause = match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(link) => {
                    let since = Instant::now();
                    let cause = self.pump(link).await;
                    if lane == Lane::Replication {
                        (self.common.notify)(LinkEvent::Broken(address.clone()));
                    }
                    if since.elapsed() >= heartbeat {
                        (backoff, last_complaint) = (Duration::ZERO, String::new());
                    }
                    cause
                }
                Err(cause) => {
                    self.queue.budget.give_back(size(&self.queue.frames.take()));
                    if cause.kind() == io::ErrorKind::ConnectionRefused && lane == Lane::Control {
                        (self.common.notify)(LinkEvent::PeerGone(address.clone()));
                    }
                    cause
                }
            };
            let complaint = cause.to_string();
            if complaint != last_complaint && lane == Lane::Control {
                tracing::info!(?address, cause = ?complaint, "no link to a peer");
                last_complaint = complaint;
            }
            if !backoff.is_zero() {
                let _ = timeout(backoff, self.queue.redial.notified()).await;
            }
            backoff = (2 * backoff).clamp(FIRST_BACKOFF, heartbeat);
        }
    }

    /// Sends until the link breaks, and returns why it did.
    async fn pump(&self, mut link: Box<dyn Link>) -> io::Error {
        loop {
            let frames = tokio::select! {
                biased;
                Some(frames) = self.queue.frames.receive() => frames,
                cause = link.closed() => return cause,
            };
            let size = size(&frames);
            // The timer is made only if the send has to wait.
            let sent = tokio::select! {
                biased;
                sent = link.send(frames) => sent,
                () = async { sleep(SEND_TIMEOUT).await } => Err(io::ErrorKind::TimedOut.into()),
            };
            self.queue.budget.give_back(size);
            if let Err(cause) = sent {
                return cause;
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}
