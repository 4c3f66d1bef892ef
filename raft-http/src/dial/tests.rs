//! Names that move, resolve slowly or fail. A table stands in for DNS, and only Linux has more than
//! one loopback address to move between. Each test has names and addresses of its own.

use std::collections::BTreeMap;
use std::io::ErrorKind::ConnectionRefused;
use std::sync::Arc;

use parking_lot::Mutex;
use raft_core::{Context, Endpoint, Lane, Link, MemberChange, Raft, RaftNetwork, Role, Service};
use raft_memstore::{InMemory, MemStorage, State};
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpSocket};

use super::*;
use crate::{Client, HttpNetwork};

/// Only a hang gets this far.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
enum Record {
    /// The last bytes of loopback addresses.
    At(Vec<u8>),
    /// A lookup waits until the record changes.
    Silent,
    /// The name server's own port is closed.
    Refused,
}

/// Each name's record, and how many lookups of it have ended.
static NAMES: Mutex<BTreeMap<String, (Record, usize)>> = Mutex::new(BTreeMap::new());

fn set(name: &str, record: Record) {
    NAMES.lock().entry(name.into()).or_insert((Record::Silent, 0)).0 = record;
}

fn point(name: &str, last: u8) {
    set(name, Record::At(vec![last]));
}

pub(super) async fn resolve(address: &Address) -> Option<io::Result<Vec<SocketAddr>>> {
    loop {
        let record = NAMES.lock().get(&address.host)?.0.clone();
        let answer = match record {
            Record::At(all) => Ok(all.iter().map(|last| at(*last, address.port)).collect()),
            Record::Refused => Err(ConnectionRefused.into()),
            Record::Silent => {
                sleep(Duration::from_millis(5)).await;
                continue;
            }
        };
        NAMES.lock().get_mut(&address.host)?.1 += 1;
        return Some(answer);
    }
}

fn at(last: u8, port: u16) -> SocketAddr {
    ([127, 0, 0, last], port).into()
}

async fn listen(last: u8, name: &str) -> (TcpListener, Address) {
    let listener = TcpListener::bind(at(last, 0)).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    point(name, last);
    (listener, Address { host: name.into(), port })
}

/// The address that a dial reaches.
async fn reach(names: &Names, address: &Address) -> io::Result<SocketAddr> {
    timeout(PATIENCE, connect_by_name(&names.for_dial(address))).await.unwrap()?.peer_addr()
}

async fn until(mut holds: impl FnMut() -> bool) {
    let poll = async {
        while !holds() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(PATIENCE, poll).await.unwrap();
}

#[tokio::test]
async fn a_name_is_refused_only_if_none_of_its_addresses_listens() {
    let (live, address) = listen(91, "several.test").await;
    let deaf = [90, 92].map(|last| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(at(last, address.port)).map(|()| socket).unwrap()
    });
    set("several.test", Record::At(vec![90, 91, 92]));
    let names = Names::default();
    for _ in 0..3 {
        assert_eq!(reach(&names, &address).await.unwrap(), at(91, address.port));
    }
    drop(live);
    let refusal = reach(&names, &address).await.unwrap_err();
    assert_eq!(refusal.kind(), ConnectionRefused);
    assert!(refusal.to_string().contains("127.0.0.92"), "{refusal}");
    drop(deaf);
}

#[tokio::test]
async fn a_names_addresses_take_turns_at_being_first() {
    let (_first, address) = listen(93, "turns.test").await;
    let _second = TcpListener::bind(at(94, address.port)).await.unwrap();
    set("turns.test", Record::At(vec![93, 94]));
    let names = Names::default();
    let first = reach(&names, &address).await.unwrap();
    let others = async { while reach(&names, &address).await.unwrap() == first {} };
    timeout(PATIENCE, others).await.unwrap();
}

#[tokio::test]
async fn a_reconnect_and_a_refusal_wait_for_no_lookup() {
    let (names, (listener, address)) = (Names::default(), listen(95, "slow.test").await);
    reach(&names, &address).await.unwrap();
    set("slow.test", Record::Silent);
    reach(&names, &address).await.unwrap();
    drop(listener);
    assert_eq!(reach(&names, &address).await.unwrap_err().kind(), ConnectionRefused);
}

#[tokio::test]
async fn a_failed_lookup_keeps_the_address_and_is_no_proof_that_the_peer_is_gone() {
    let (names, (listener, address)) = (Names::default(), listen(96, "failing.test").await);
    reach(&names, &address).await.unwrap();
    set("failing.test", Record::Refused);
    for _ in 0..3 {
        reach(&names, &address).await.unwrap();
    }
    drop(listener);
    for names in [names, Names::default()] {
        let failure = reach(&names, &address).await.unwrap_err();
        assert_ne!(failure.kind(), ConnectionRefused);
        assert!(failure.to_string().contains("failing.test does not resolve"), "{failure}");
    }
}

#[tokio::test]
async fn a_lookup_that_outlasts_its_dial_serves_the_next() {
    let (names, (_listener, address)) = (Names::default(), listen(97, "late.test").await);
    set("late.test", Record::Silent);
    for _ in 0..3 {
        assert!(connect_by_name(&names.for_dial(&address)).now_or_never().is_none());
    }
    point("late.test", 97);
    until(|| NAMES.lock()["late.test"].1 > 0).await;
    set("late.test", Record::Silent);
    reach(&names, &address).await.unwrap();
    assert_eq!(NAMES.lock()["late.test"].1, 1);
}

#[tokio::test]
async fn a_refusal_at_an_old_address_leads_to_the_new_one() {
    let (names, (old, address)) = (Names::default(), listen(98, "moved.test").await);
    reach(&names, &address).await.unwrap();
    let _new = TcpListener::bind(at(99, address.port)).await.unwrap();
    drop(old);
    point("moved.test", 99);
    assert_eq!(reach(&names, &address).await.unwrap(), at(99, address.port));
}

#[derive(Clone, Serialize, Deserialize)]
struct Tally(u64);

impl Service for Tally {
    type Command = ();
    type Response = u64;
    type Query = ();
    type Answer = ();
}

impl State for Tally {
    type Service = Self;
    const FORMAT: &str = "tally";

    fn apply(&mut self, _: Context, (): ()) -> u64 {
        self.0 += 1;
        self.0
    }

    fn query(&self, (): ()) {}
}

struct Cluster {
    port: u16,
    names: Vec<&'static str>,
    addresses: Vec<String>,
    storages: Vec<MemStorage>,
}

impl Cluster {
    async fn new(names: &[&'static str], last: u8) -> Self {
        let port = listen(last, names[0]).await.1.port;
        names.iter().for_each(|name| set(name, Record::Refused));
        let addresses = names.iter().map(|name| format!("{name}:{port}")).collect();
        let storages = names.iter().map(|_| MemStorage::new()).collect();
        Self { port, names: names.to_vec(), addresses, storages }
    }

    async fn start(&self, i: usize, last: u8) -> Raft<Tally> {
        point(self.names[i], last);
        let network = HttpNetwork::builder().advertise(&self.addresses[i]);
        let network = network.bind(at(last, self.port).to_string()).await.unwrap();
        let (server, machine) = (network.server(), InMemory::new(Tally(0)));
        let node = Raft::builder(i as u64 + 1).storage(self.storages[i].clone()).network(network);
        let raft = node.state_machine(machine).join(&self.addresses).start().await.unwrap();
        server.serve_clients(&raft);
        raft
    }
}

#[tokio::test]
async fn peers_and_clients_follow_names_that_move_or_swap() {
    let cluster = Cluster::new(&["one.test.", "two.test."], 81).await;
    let mut nodes = [cluster.start(0, 81).await, cluster.start(1, 82).await];
    nodes[0].init().await.unwrap();
    let client = Client::<Tally>::connect(&cluster.addresses).await.unwrap();
    assert_eq!(client.propose(()).await.unwrap(), 1);

    // A write needs both nodes. In the end each is where the other began.
    for (i, last, total) in [(0, 83, 2), (1, 81, 3), (0, 82, 4)] {
        nodes[i].shutdown().await.unwrap();
        nodes[i] = cluster.start(i, last).await;
        assert_eq!(client.propose(()).await.unwrap(), total);
    }
}

#[tokio::test]
async fn followers_that_never_spoke_elect_a_leader_while_no_name_resolves() {
    let cluster = Cluster::new(&["a.test", "b.test", "c.test"], 84).await;
    let mut nodes = Vec::new();
    for (i, last) in [84, 85, 86].into_iter().enumerate() {
        point(cluster.names[i], last);
        let network = HttpNetwork::builder().advertise(&cluster.addresses[i]);
        let network = network.bind(at(last, cluster.port).to_string()).await.unwrap();
        let node = Raft::builder(i as u64 + 1).storage(MemStorage::new()).network(network);
        nodes.push(node.state_machine(InMemory::new(Tally(0))).start().await.unwrap());
    }
    // With no join addresses, a follower has no reason to dial the other.
    nodes[0].init().await.unwrap();
    for i in [1, 2] {
        let change = MemberChange::new(i as u64 + 1).address(&cluster.addresses[i]);
        nodes[0].set_member(change).await.unwrap();
    }
    until(|| nodes.iter().all(|node| node.status().members.len() == 3)).await;
    // A round trip gives each node's background task its turn, and the table answers at once.
    for node in &nodes {
        node.query(()).await.unwrap();
    }
    cluster.names.iter().for_each(|name| set(name, Record::Silent));
    let leader = nodes.iter().position(|node| node.status().role == Role::Leader).unwrap_or(0);
    nodes.remove(leader).shutdown().await.unwrap();
    let session = nodes[0].session().await.unwrap();
    assert_eq!(session.propose(()).await.unwrap(), 1);
}

#[tokio::test]
async fn a_link_to_an_address_that_the_name_has_left_is_closed() {
    let cluster = Cluster::new(&["left.test"], 87).await;
    let _stranger = cluster.start(0, 87).await;
    let network = Arc::new(HttpNetwork::bind("127.0.0.1:0").await.unwrap());
    let node = Raft::builder(2).storage(MemStorage::new()).network(Kept(network.clone()));
    let _node = node.state_machine(InMemory::new(Tally(0))).start().await.unwrap();
    let connect = async || network.connect(&cluster.addresses[0], Lane::Control).await;
    connect().await.unwrap();

    set("left.test", Record::Silent);
    let mut link = connect().await.unwrap();
    point("left.test", 88);
    let cause = timeout(PATIENCE, link.closed()).await.unwrap();
    assert!(cause.to_string().contains("leads to another address"), "{cause}");
    let refusal = connect().await.err().unwrap();
    assert!(refusal.to_string().contains("127.0.0.88"), "{refusal}");
}

/// A network that the test can still dial from once a node has it.
struct Kept(Arc<HttpNetwork>);

#[raft_core::async_trait]
impl RaftNetwork for Kept {
    fn address(&self) -> String {
        self.0.address()
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        self.0.start(endpoint).await
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        self.0.connect(address, lane).await
    }

    async fn shutdown(&self) {
        self.0.shutdown().await;
    }
}

#[tokio::test]
async fn a_listen_name_that_maps_to_loopback_works_and_says_who_cannot_reach_it() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish();
    let _logging = tracing::subscriber::set_default(logger);
    let logged = || std::fs::read_to_string(&log).unwrap();
    point("own-name.test", 89);
    let network = HttpNetwork::bind("own-name.test:0").await.unwrap();
    let address = Address::parse(&network.address()).unwrap();
    assert_eq!(reach(&Names::default(), &address).await.ok(), network.local_addr());
    assert!(logged().contains("is 127.0.0.89 here, a loopback address that other machines cannot"));
    HttpNetwork::bind("localhost:0").await.unwrap();
    assert_eq!(logged().lines().count(), 1);
}
