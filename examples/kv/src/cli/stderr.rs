//! Standard error, written by a thread of its own.
//!
//! A pipe that nobody reads blocks its writer. If that were a thread of the node, the node would
//! freeze. So lines wait in a queue, and those that do not fit are dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{LazyLock, Once};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// How long the end of the process waits for the reader, from when that last took a line.
const PATIENCE: Duration = Duration::from_secs(5);

static QUEUE: LazyLock<Mutex<Queue>> = LazyLock::new(Mutex::default);
static CHANGED: Condvar = Condvar::new();

#[derive(Default)]
struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Of the lines that wait, and of the one being written.
    bytes: usize,
    writing_since: Option<Instant>,
    dropped: u64,
    /// How many of the dropped lines the reader has been told of.
    reported: u64,
}

impl Queue {
    fn push(&mut self, line: &[u8]) {
        static WRITER: Once = Once::new();
        WRITER.call_once(|| drop(thread::Builder::new().name("stderr".into()).spawn(write_out)));
        self.bytes += line.len();
        self.lines.push_back(line.to_vec());
        CHANGED.notify_all();
    }

    fn report_dropped(&mut self) {
        let count = self.dropped - std::mem::replace(&mut self.reported, self.dropped);
        if count > 0 {
            let line =
                format!("warning: {count} log lines were dropped; stderr did not take them\n");
            self.push(line.as_bytes());
        }
    }
}

fn write_out() {
    let mut queue = QUEUE.lock();
    loop {
        let Some(line) = queue.lines.pop_front() else {
            CHANGED.wait(&mut queue);
            continue;
        };
        queue.writing_since = Some(Instant::now());
        drop(queue);
        let written = io::stderr().write_all(&line);
        queue = QUEUE.lock();
        (queue.bytes, queue.writing_since) = (queue.bytes - line.len(), None);
        match written {
            Ok(()) if queue.lines.is_empty() => queue.report_dropped(),
            Ok(()) => {}
            Err(_) => queue.dropped += 1,
        }
        CHANGED.notify_all();
    }
}

/// For the logger, which writes a whole line at a time.
pub struct Lossy;

impl Write for Lossy {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = QUEUE.lock();
        if queue.bytes < MAX_QUEUED_BYTES {
            queue.push(line);
        } else {
            queue.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Queues a line however full the queue is. It is for the few that a run has at most.
pub fn say(line: &str) {
    let mut queue = QUEUE.lock();
    queue.report_dropped();
    queue.push(format!("{line}\n").as_bytes());
}

pub fn dropped_lines() -> u64 {
    QUEUE.lock().dropped
}

/// Waits until all is written, unless the reader is stuck.
pub fn flush() {
    let mut queue = QUEUE.lock();
    let deadline = queue.writing_since.unwrap_or_else(Instant::now) + PATIENCE;
    CHANGED.wait_while_until(&mut queue, |queue| queue.bytes > 0, deadline);
}
