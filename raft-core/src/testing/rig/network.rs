//! A network that loses, duplicates, delays and reorders frames, and whose links can be cut.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use super::disk_image::Disk;
use super::process::Process;
use super::world::{Event, World};
use crate::format::NEWEST_VERSION;
use crate::protocol::Envelope;
use crate::{Endpoint, Lane, Link, NodeId, RaftNetwork};

#[derive(Clone, Debug)]
pub struct Weather {
    /// In milliseconds, one way.
    pub delay: RangeInclusive<u64>,
    /// Whether a link keeps its frames in order, stragglers aside.
    pub ordered: bool,
    pub loss: f64,
    pub duplication: f64,
    /// The chance that a frame, or its copy, is up to three seconds late.
    pub straggling: f64,
}

impl Weather {
    pub fn calm(delay: RangeInclusive<u64>) -> Self {
        Self { delay, ordered: true, loss: 0.0, duplication: 0.0, straggling: 0.0 }
    }
}

/// Sees each frame as it is sent to a node, and returns whether it goes on its way.
pub type Filter = Box<dyn FnMut(NodeId, &Envelope) -> bool + Send>;

pub struct Wires {
    pub weather: Weather,
    /// Directed pairs whose frames vanish.
    pub cut: BTreeSet<(NodeId, NodeId)>,
    pub filter: Option<Filter>,
    /// How many bytes a second each link carries, if there is a limit.
    pub link_speed: Option<u64>,
    /// One lane out of one host, and how many bytes a second it carries. With 0 they vanish.
    pub bad_lane: Option<(NodeId, Lane, u64)>,
    /// Which host each address names now.
    pub names: BTreeMap<String, NodeId>,
    /// Hosts that are off, and so do not even refuse a connection.
    pub dark: BTreeSet<NodeId>,
    /// The size of all frames that were not dropped as they were sent.
    pub bytes_sent: u64,
    listeners: BTreeMap<NodeId, Endpoint>,
    /// Dropping the sender breaks the link.
    links: Vec<(NodeId, NodeId, oneshot::Sender<()>)>,
    false_refusals: BTreeSet<(NodeId, NodeId)>,
    in_flight: BTreeMap<(Instant, u64), (NodeId, NodeId, Bytes)>,
    sent: u64,
}

pub struct Network {
    world: Arc<World>,
    pub wires: Mutex<Wires>,
    earlier: Notify,
}

impl Network {
    pub fn start(world: Arc<World>) -> Arc<Self> {
        let (cut, filter, names, dark, listeners, links, false_refusals, in_flight, sent) =
            Default::default();
        let weather = Weather::calm(1..=1);
        let wires = Wires {
            weather,
            cut,
            filter,
            link_speed: None,
            bad_lane: None,
            names,
            dark,
            bytes_sent: 0,
            listeners,
            links,
            false_refusals,
            in_flight,
            sent,
        };
        let network = Arc::new(Self { world, wires: Mutex::new(wires), earlier: Notify::new() });
        tokio::spawn(network.clone().carry());
        network
    }

    async fn carry(self: Arc<Self>) {
        loop {
            let now = Instant::now();
            let next = loop {
                let mut wires = self.wires.lock();
                let Some(first) = wires.in_flight.first_entry() else { break None };
                if first.key().0 > now {
                    break Some(first.key().0);
                }
                let (from, to, frame) = first.remove();
                let arrives = !wires.cut.contains(&(from, to));
                drop(wires);
                if arrives {
                    self.deliver(from, to, frame);
                }
            };
            tokio::select! {
                biased;
                () = sleep_until(next.unwrap_or(now + Duration::from_secs(3600))) => {}
                () = self.earlier.notified() => {}
            }
        }
    }

    /// Hands a frame over at once, whatever is cut.
    pub fn deliver(&self, from: NodeId, to: NodeId, frame: Bytes) {
        let Some(endpoint) = self.wires.lock().listeners.get(&to).cloned() else { return };
        self.world.record(Event::Delivered(to, frame.clone()));
        let delivery = tokio::task::coop::unconstrained(endpoint.deliver(frame));
        if let Some(Err(_)) = delivery.now_or_never() {
            self.wires.lock().links.retain(|link| (link.0, link.1) != (from, to));
        }
    }

    /// The process is gone, and peers that can see its host learn so.
    pub fn close(&self, id: NodeId) {
        let wires = &mut *self.wires.lock();
        wires.listeners.remove(&id);
        let dark = wires.dark.contains(&id);
        wires.links.retain(|(from, to, link)| {
            !link.is_closed() && (*to != id || dark || wires.cut.contains(&(id, *from)))
        });
    }

    /// Makes `from` believe, wrongly, that the process of `to` is gone.
    pub fn report_gone(&self, from: NodeId, to: NodeId) {
        let mut wires = self.wires.lock();
        wires.false_refusals.insert((from, to));
        wires.links.retain(|link| (link.0, link.1) != (from, to));
    }
}

/// One process's way onto the network.
#[derive(Clone)]
pub struct SimNetwork {
    pub network: Arc<Network>,
    pub process: Arc<Process>,
    pub disk: Disk,
    pub address: String,
}

#[async_trait]
impl RaftNetwork for SimNetwork {
    fn address(&self) -> String {
        self.address.clone()
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        let mut wires = self.network.wires.lock();
        wires.dark.remove(&self.process.id);
        wires.listeners.insert(self.process.id, endpoint);
        Ok(())
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        let (from, mut wires) = (self.process.id, self.network.wires.lock());
        let to = *wires.names.get(address).ok_or(io::ErrorKind::NotFound)?;
        if wires.cut.contains(&(from, to)) || wires.dark.contains(&to) {
            return Err(io::ErrorKind::HostUnreachable.into());
        }
        let lie = lane == Lane::Control && wires.false_refusals.remove(&(from, to));
        if lie || !wires.listeners.contains_key(&to) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let (open, broken) = oneshot::channel();
        wires.links.push((from, to, open));
        Ok(Box::new(SimLink {
            owner: self.clone(),
            address: address.to_owned(),
            to,
            lane,
            broken,
            last_arrival: Instant::now(),
        }))
    }

    async fn shutdown(&self) {
        self.network.close(self.process.id);
    }
}

struct SimLink {
    owner: SimNetwork,
    address: String,
    to: NodeId,
    lane: Lane,
    broken: oneshot::Receiver<()>,
    last_arrival: Instant,
}

impl SimLink {
    fn launch(&mut self, frame: Bytes) {
        let SimNetwork { network, process, disk, .. } = &self.owner;
        let (world, from, to) = (&network.world, process.id, self.to);
        let envelope = match Envelope::decode(&frame, NEWEST_VERSION) {
            Ok(envelope) => envelope,
            Err(error) => return world.check(Err(("a node's frames decode", error.to_string()))),
        };
        let checked = world.invariants.lock().check_sent(&envelope, &disk.lock());
        world.check(checked);

        let (wires, now) = (&mut *network.wires.lock(), Instant::now());
        let passes = wires.filter.as_mut().is_none_or(|filter| filter(to, &envelope));
        let weather = &wires.weather;
        if !passes || wires.cut.contains(&(from, to)) || world.chance(weather.loss) {
            return;
        }
        for _ in 0..=u8::from(world.chance(weather.duplication)) {
            let mut arrival = now + Duration::from_millis(world.draw(weather.delay.clone()));
            if world.chance(weather.straggling) {
                arrival += Duration::from_millis(world.draw(0..=3000));
            } else if weather.ordered {
                arrival = arrival.max(self.last_arrival);
                self.last_arrival = arrival;
            }
            if wires.in_flight.first_key_value().is_none_or(|((first, _), _)| arrival < *first) {
                network.earlier.notify_one();
            }
            wires.sent += 1;
            wires.bytes_sent += frame.len() as u64;
            wires.in_flight.insert((arrival, wires.sent), (from, to, frame.clone()));
        }
    }
}

#[async_trait]
impl Link for SimLink {
    async fn send(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        for frame in frames {
            let speed = match &*self.owner.network.wires.lock() {
                // A connection does not follow its host to another address.
                wires if wires.names.get(&self.address) != Some(&self.to) => {
                    return Err(io::ErrorKind::ConnectionReset.into());
                }
                Wires { bad_lane: Some((from, lane, speed)), .. }
                    if (*from, *lane) == (self.owner.process.id, self.lane) =>
                {
                    Some(*speed)
                }
                wires => wires.link_speed,
            };
            match speed {
                Some(0) => continue,
                Some(speed) => {
                    sleep(Duration::from_secs_f64(frame.len() as f64 / speed as f64)).await
                }
                None => {}
            }
            self.launch(frame);
        }
        Ok(())
    }

    async fn closed(&mut self) -> io::Error {
        let _ = (&mut self.broken).await;
        io::ErrorKind::ConnectionReset.into()
    }
}
