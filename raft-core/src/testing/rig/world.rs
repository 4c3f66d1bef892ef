//! What all parts of one run share: its randomness, its trace and its verdict.

use std::collections::VecDeque;
use std::fmt::{self, Write};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::check::Check;
use super::history::History;
use super::invariants::Invariants;
use crate::NodeId;
use crate::format::NEWEST_VERSION;
use crate::node::Observable;
use crate::protocol::{Envelope, Route};

const MAX_BURST: u64 = 50_000;

/// A rule that was broken.
#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: &'static str,
    pub detail: String,
    /// What led up to it, one event on each line.
    pub events: String,
}

/// Kept raw, since nearly all events are never shown.
pub enum Event {
    Delivered(NodeId, Bytes),
    Number(NodeId, &'static str, u64),
    Note(String),
}

struct Trace {
    hash: u64,
    recent: VecDeque<(Duration, Event)>,
    kept: usize,
    /// How many events there have been since time last moved.
    burst: u64,
}

pub struct World {
    pub origin: Instant,
    rng: Mutex<fastrand::Rng>,
    trace: Mutex<Trace>,
    pub invariants: Mutex<Invariants>,
    pub history: Mutex<History>,
    pub violation: Observable<Option<Violation>>,
    /// A script has forked the history or forged frames, so Raft's own rules cannot hold.
    pub lawless: AtomicBool,
    /// A write sets a timer for up to this many milliseconds, unless it is 0 or one is running.
    pub timer_span: AtomicU64,
}

impl World {
    pub fn new(seed: u64, events_kept: usize) -> Self {
        Self {
            origin: Instant::now(),
            rng: Mutex::new(fastrand::Rng::with_seed(seed)),
            trace: Mutex::new(Trace {
                hash: 0,
                recent: VecDeque::new(),
                kept: events_kept,
                burst: 0,
            }),
            invariants: Mutex::default(),
            history: Mutex::default(),
            violation: Observable::default(),
            lawless: AtomicBool::default(),
            timer_span: AtomicU64::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub fn draw(&self, range: RangeInclusive<u64>) -> u64 {
        self.rng.lock().u64(range)
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.rng.lock().f64() < probability
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.rng.lock().usize(..choices.len())].clone()
    }

    /// Sleeps for up to `most` milliseconds, and not at all if it draws 0.
    pub async fn pause(&self, most: u64) {
        let millis = if most == 0 { 0 } else { self.draw(0..=most) };
        if millis > 0 {
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
    }

    pub fn record(&self, event: Event) {
        let words = match &event {
            // A frame starts with its version and its checksum.
            Event::Delivered(to, frame) => {
                [to.get(), frame.iter().take(5).fold(0, |word, byte| word << 8 | u64::from(*byte))]
            }
            Event::Number(node, what, number) => [node.get() << 32 | checksum(what), *number],
            Event::Note(text) => [0, checksum(text)],
        };
        let (now, mut trace) = (self.now(), self.trace.lock());
        trace.hash = words.into_iter().chain([now.as_micros() as u64]).fold(trace.hash, mix);
        let at_once = trace.recent.back().is_some_and(|(at, _)| *at == now);
        trace.burst = if at_once { trace.burst + 1 } else { 0 };
        if trace.recent.len() >= trace.kept {
            trace.recent.pop_front();
        }
        trace.recent.push_back((now, event));
        let spins = trace.burst == MAX_BURST;
        drop(trace);
        if spins {
            self.fail("nodes do not spin", format!("{MAX_BURST} events in no time"));
        }
    }

    pub fn note(&self, text: impl Into<String>) {
        self.record(Event::Note(text.into()));
    }

    pub fn trace_hash(&self) -> u64 {
        self.trace.lock().hash
    }

    /// The first failed check ends the run.
    pub fn check(&self, check: Check) {
        if let Err((rule, detail)) = check
            && !self.lawless.load(Relaxed)
        {
            self.fail(rule, detail);
        }
    }

    pub fn fail(&self, rule: &'static str, detail: String) {
        let mut events = String::new();
        for (at, event) in &self.trace.lock().recent {
            let _ = writeln!(events, "{:8.3} {event}", at.as_secs_f64());
        }
        self.violation
            .update(|first| *first = first.take().or(Some(Violation { rule, detail, events })));
    }
}

fn checksum(text: &str) -> u64 {
    crc32c::crc32c(text.as_bytes()).into()
}

pub fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Delivered(to, frame) => match Envelope::decode(frame, NEWEST_VERSION) {
                Ok(Envelope { header, from, message, .. }) => {
                    write!(f, "{} -> {to}", from.seat.id)?;
                    if header.route != Route::Direct {
                        write!(f, " {:?}", header.route)?;
                    }
                    write!(f, ": {:.240}", format!("{message:?}"))
                }
                Err(error) => write!(f, "? -> {to}: {error}"),
            },
            Self::Number(node, what, number) => write!(f, "{node}: {what} {number}"),
            Self::Note(text) => write!(f, "** {text}"),
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "last events:\n{}broken rule: {}\n  {}", self.events, self.rule, self.detail)
    }
}
