//! The load: shared registers for the checker, and for each client a ledger and a counter.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use raft_kv_rig::{Api, Call, Cluster, Reply, eventually};

use crate::history::{Piece, REGISTERS_PER_PIECE, Step};
use crate::report::{Findings, Tally};

/// Each client rests up to this long between operations, which leaves the CPU to the faults.
const LONGEST_REST_MILLIS: u64 = 50;
/// Most calls give up soon, so that a frozen node does not hold every client. The rest outlast it.
const SHORT_TIMEOUT: Duration = Duration::from_millis(400);
const LONG_TIMEOUT: Duration = Duration::from_secs(4);
const LARGEST_PADDING: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    /// Linearizable and lease reads.
    Fresh,
    Stale,
}

/// What the clients share.
pub struct Workload {
    pub nodes: Vec<Api>,
    pub reads: Reads,
    pub tally: Mutex<Tally>,
    pub findings: Mutex<Findings>,
    piece: Mutex<Arc<Piece>>,
    stopped: AtomicBool,
}

enum Fate {
    Answered(Reply),
    NotApplied,
    Unknown,
}

/// A register's number and ETag, or nothing.
type Seen = Option<(u64, String)>;

impl Workload {
    pub fn new(cluster: &Cluster, reads: Reads) -> Self {
        Self {
            nodes: cluster.nodes.iter().map(|node| Api::new(node.address())).collect(),
            reads,
            tally: Mutex::default(),
            findings: Mutex::default(),
            piece: Mutex::new(Arc::new(Piece::new(0))),
            stopped: AtomicBool::new(false),
        }
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    pub fn has_findings(&self) -> bool {
        !self.findings.lock().is_empty()
    }

    /// Moves the clients on to new registers, and returns the piece that they leave.
    pub fn next_piece(&self) -> Arc<Piece> {
        let mut piece = self.piece.lock();
        let next = Arc::new(piece.next());
        std::mem::replace(&mut piece, next)
    }

    /// Reads a register and records that. `None` if there was no answer.
    pub async fn read(&self, via: &Api, piece: &Piece, register: usize, how: &str) -> Option<Seen> {
        let (path, called) = (piece.path(register), Instant::now());
        let call = via.call(format!("GET {path}{how}"));
        let Fate::Answered(reply) = self.send(call, &[200, 404]).await else { return None };
        let seen = if reply.status == 404 {
            None
        } else if let Some(number) = number_in(&reply.body) {
            Some((number, reply.header("etag").to_owned()))
        } else {
            self.findings.lock().violations.push(format!("{path} holds bytes that nobody wrote"));
            return None;
        };
        let step = Step::Read(seen.as_ref().map(|(number, _)| *number));
        piece.record(register, step, called, Some(Instant::now()));
        Some(seen)
    }

    async fn send(&self, call: Call, answers: &[u16]) -> Fate {
        let timeout = if fastrand::u8(..8) == 0 { LONG_TIMEOUT } else { SHORT_TIMEOUT };
        let call = call.timeout(timeout);
        let fate = match call.try_send().await {
            Ok(reply) if answers.contains(&reply.status) => Fate::Answered(reply),
            Ok(reply) if reply.status == 503 => Fate::NotApplied,
            Ok(reply) if reply.status == 504 => Fate::Unknown,
            Ok(reply) => {
                self.findings.lock().violations.push(format!("{call} was answered {reply:?}"));
                Fate::Unknown
            }
            Err(cause) if cause.starts_with("unsent") => Fate::NotApplied,
            Err(_) => Fate::Unknown,
        };
        let mut tally = self.tally.lock();
        match fate {
            Fate::Answered(_) => tally.answered += 1,
            Fate::NotApplied => tally.not_applied += 1,
            Fate::Unknown => tally.unknown += 1,
        }
        fate
    }
}

/// The number, then padding that follows from it, so that a reader can check every byte.
fn value_of(number: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(number);
    let mut padding = vec![0; random.usize(..LARGEST_PADDING)];
    random.fill(&mut padding);
    [&number.to_be_bytes()[..], &padding].concat()
}

fn number_in(value: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(*value.first_chunk()?)).filter(|number| value_of(*number) == value)
}

pub struct Client {
    random: Rng,
    workload: Arc<Workload>,
    last_number: u64,
    session: Option<u64>,
    account: Account,
}

/// What must be there at the end, and what must not.
#[derive(Default)]
pub struct Account {
    client: u64,
    acknowledged: Vec<u64>,
    not_applied: Vec<u64>,
    increments: u64,
}

impl Client {
    pub fn new(id: u64, random: Rng, workload: Arc<Workload>) -> Self {
        let account = Account { client: id, ..Account::default() };
        Self { random, workload, last_number: id * 1_000_000_000, session: None, account }
    }

    pub async fn run(mut self) -> Account {
        while !self.workload.is_stopped() {
            match self.random.u8(..10) {
                0 => self.add_to_ledger().await,
                1 => self.increment().await,
                _ => self.use_register().await,
            }
            tokio::time::sleep(Duration::from_millis(self.random.u64(..LONGEST_REST_MILLIS))).await;
        }
        self.account
    }

    fn any_node(&mut self) -> Api {
        self.random.choice(&self.workload.nodes).expect("there are nodes").clone()
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    async fn use_register(&mut self) {
        let piece = self.workload.piece.lock().clone();
        let register = self.random.usize(..REGISTERS_PER_PIECE);
        let (node, new, path) = (self.any_node(), self.next_number(), piece.path(register));
        let put = node.call(format!("PUT {path}")).body(value_of(new));
        let (call, mut step) = match self.random.u8(..10) {
            0 => (node.call(format!("DELETE {path}")), Step::Write(None)),
            1..4 => (put, Step::Write(Some(new))),
            4..6 => {
                let Some(seen) = self.read(&piece, register).await else { return };
                let (call, expected) = match seen {
                    Some((number, etag)) => (put.header("If-Match", etag), Some(number)),
                    None => (put.header("If-None-Match", "*"), None),
                };
                (call, Step::Swap { expected, new, swapped: None })
            }
            _ => return drop(self.read(&piece, register).await),
        };

        let answers: &[u16] = if matches!(step, Step::Write(_)) { &[200] } else { &[200, 412] };
        let called = Instant::now();
        match self.workload.send(call, answers).await {
            Fate::Answered(reply) => {
                if let Step::Swap { swapped, .. } = &mut step {
                    *swapped = Some(reply.status == 200);
                }
                piece.record(register, step, called, Some(Instant::now()));
            }
            Fate::Unknown => piece.record(register, step, called, None),
            // Left out, so that any read of its number is a violation.
            Fate::NotApplied => {}
        }
    }

    async fn read(&mut self, piece: &Piece, register: usize) -> Option<Seen> {
        let how = match self.workload.reads {
            Reads::Stale => "?consistency=stale",
            Reads::Fresh if self.random.bool() => "?consistency=lease",
            Reads::Fresh => "",
        };
        let node = self.any_node();
        self.workload.read(&node, piece, register, how).await
    }

    async fn add_to_ledger(&mut self) {
        let number = self.next_number();
        let call = self.any_node().call(format!("PUT /kv/ledger/{}/{number}", self.account.client));
        match self.workload.send(call, &[200]).await {
            Fate::Answered(_) => self.account.acknowledged.push(number),
            Fate::NotApplied => self.account.not_applied.push(number),
            Fate::Unknown => {}
        }
    }

    /// Sends an increment until some node answers. It must count exactly once.
    async fn increment(&mut self) {
        let session = match self.session {
            Some(session) => session,
            None => self.insist(|node| node.call("POST /sessions")).await.number("session"),
        };
        self.session = Some(session);
        self.account.increments += 1;
        let Account { client, increments, .. } = self.account;
        let line = format!("POST /incr/counter/{client}");
        let reply = self.insist(|node| node.call(&line).in_session(session, increments)).await;
        self.account.check_counter(&self.workload, reply.number("value"));
    }

    async fn insist(&self, call: impl Fn(&Api) -> Call) -> Reply {
        eventually("some node to answer", || async {
            let node = fastrand::choice(&self.workload.nodes).expect("there are nodes");
            match self.workload.send(call(node), &[200]).await {
                Fate::Answered(reply) => Ok(reply),
                _ => Err(format!("{} got no answer", call(node))),
            }
        })
        .await
    }
}

impl Account {
    /// Compares the account with every node's own state.
    pub async fn audit(&self, workload: &Workload) {
        let (mut lost, mut phantoms) = (BTreeSet::<u64>::new(), BTreeSet::<u64>::new());
        for node in &workload.nodes {
            let ledger = self.ledger_on(node).await;
            lost.extend(self.acknowledged.iter().filter(|number| !ledger.contains(number)));
            phantoms.extend(self.not_applied.iter().filter(|number| ledger.contains(number)));
            let counter = node.get(format!("counter/{}", self.client)).await.unwrap_or("0".into());
            self.check_counter(workload, String::from_utf8_lossy(&counter).parse().unwrap_or(0));
        }
        workload.tally.lock().audited += self.acknowledged.len() as u64 + self.increments;
        let entry = |number, fate| format!("ledger/{}/{number} was {fate}", self.client);
        let findings = &mut *workload.findings.lock();
        findings.lost.extend(lost.iter().map(|number| entry(number, "acknowledged, and is gone")));
        findings.violations.extend(phantoms.iter().map(|n| entry(n, "refused, yet applied")));
    }

    async fn ledger_on(&self, node: &Api) -> BTreeSet<u64> {
        let prefix = format!("ledger/{}/", self.client);
        let keys = node.keys(&prefix).await;
        keys.iter().map(|key| key[prefix.len()..].parse().expect("a ledger's number")).collect()
    }

    fn check_counter(&self, workload: &Workload, value: u64) {
        let Self { client, increments, .. } = self;
        if value != *increments {
            let findings = &mut *workload.findings.lock();
            let list =
                if value < *increments { &mut findings.lost } else { &mut findings.violations };
            list.push(format!("counter/{client} is {value} after {increments} increments"));
        }
    }
}
