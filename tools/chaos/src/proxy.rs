//! A loopback proxy in front of each node, which can break the link from any one peer.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use raft_kv_rig::Port;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy, copy_bidirectional, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// The header in which a peer names itself when it opens a stream.
const SENDER_HEADER: &str = "raft-from:";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Damage {
    /// Connections are closed, new ones too.
    Cut,
    /// Connections stay open and swallow bytes. One that has done so never works again.
    BlackHole,
}

pub struct Proxy {
    port: Port,
    route: Arc<Route>,
    listening: JoinSet<()>,
}

struct Route {
    node: SocketAddr,
    /// By the sender's id.
    damage: watch::Sender<BTreeMap<u64, Damage>>,
    connections_broken: AtomicU64,
}

impl Proxy {
    /// A proxy that does not listen yet.
    pub fn new(node: SocketAddr) -> Self {
        let route = Route { node, damage: watch::Sender::default(), connections_broken: 0.into() };
        Self { port: Port::reserve(), route: Arc::new(route), listening: JoinSet::new() }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn connections_broken(&self) -> u64 {
        self.route.connections_broken.load(Ordering::Relaxed)
    }

    pub fn damage_link(&self, from: u64, damage: Damage) {
        self.route.damage.send_modify(|links| _ = links.insert(from, damage));
    }

    /// Mends every link, and listens.
    pub async fn heal(&mut self) {
        self.route.damage.send_modify(BTreeMap::clear);
        if self.listening.is_empty() {
            let listener = TcpListener::bind(self.address()).await.expect("bind a proxy");
            self.listening.spawn(accept(listener, self.route.clone()));
        }
    }

    /// Closes everything and refuses connections, as the port of a dead process does.
    pub async fn close(&mut self) {
        self.listening.shutdown().await;
    }
}

async fn accept(listener: TcpListener, route: Arc<Route>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => if let Ok((peer, _)) = accepted {
                connections.spawn(relay(peer, route.clone()));
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn relay(peer: TcpStream, route: Arc<Route>) -> io::Result<()> {
    peer.set_nodelay(true)?;
    let mut peer = BufReader::new(peer);
    let mut head = String::new();
    while peer.read_line(&mut head).await? > "\r\n".len() {}
    let sender =
        head.lines().find_map(|line| line.strip_prefix(SENDER_HEADER)?.trim().parse().ok());
    let damage_in = |links: &BTreeMap<u64, Damage>| links.get(&sender?).copied();

    let mut links = route.damage.subscribe();
    let mut node = None;
    let forward = async {
        let node = node.insert(TcpStream::connect(route.node).await?);
        node.set_nodelay(true)?;
        node.write_all(head.as_bytes()).await?;
        copy_bidirectional(&mut peer, node).await
    };
    let damage = tokio::select! {
        biased;
        Ok(links) = links.wait_for(|links| damage_in(links).is_some()) => damage_in(&links),
        ended = forward => return ended.map(drop),
    };
    route.connections_broken.fetch_add(1, Ordering::Relaxed);
    if damage == Some(Damage::BlackHole) {
        // The node does not hear of the peer's giving up until the link is mended.
        let _ = copy(&mut peer, &mut sink()).await;
        let _ = links.wait_for(|links| damage_in(links).is_none()).await;
    }
    Ok(())
}
