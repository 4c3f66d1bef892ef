//! What the clients share: the nodes, the current registers, and one way to send and count a call.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use raft_kv_rig::{Api, Call, Reply};

use crate::findings::{Findings, Tally};
use crate::history::{Piece, Step};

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

pub struct Workload {
    pub nodes: Vec<Api>,
    pub reads: Reads,
    pub tally: Mutex<Tally>,
    pub findings: Arc<Mutex<Findings>>,
    piece: Mutex<Arc<Piece>>,
    stopped: AtomicBool,
}

pub enum Fate {
    Answered(Reply),
    NotApplied,
    Unknown,
}

/// A register's number and ETag, or nothing.
pub type Seen = Option<(u64, String)>;

impl Workload {
    pub fn new(nodes: Vec<Api>, reads: Reads, findings: Arc<Mutex<Findings>>) -> Self {
        Self {
            nodes,
            reads,
            tally: Mutex::default(),
            findings,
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

    pub fn piece(&self) -> Arc<Piece> {
        self.piece.lock().clone()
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

    pub async fn send(&self, call: Call, answers: &[u16]) -> Fate {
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
pub fn value_of(number: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(number);
    let mut padding = vec![0; random.usize(..LARGEST_PADDING)];
    random.fill(&mut padding);
    [&number.to_be_bytes()[..], &padding].concat()
}

fn number_in(value: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(*value.first_chunk()?)).filter(|number| value_of(*number) == value)
}
