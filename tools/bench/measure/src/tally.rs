use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Counts answers as they come.
#[derive(Debug)]
pub struct Tally {
    start: Instant,
    last_success: Instant,
    longest_pause: Duration,
    nanos: Histogram<u64>,
    errors: u64,
}

/// The figures of a stretch of time.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Lap {
    /// Successes a second.
    pub rate: f64,
    /// The median latency of a success.
    pub p50_ms: f64,
    /// Its 99th percentile.
    pub p99_ms: f64,
    /// The longest time with no success.
    pub pause_ms: f64,
    /// The number of failures.
    pub errors: u64,
}

impl Tally {
    /// Starts counting.
    pub fn new(start: Instant) -> Self {
        let nanos = Histogram::new(3).expect("three digits are allowed");
        Self { start, last_success: start, longest_pause: Duration::ZERO, nanos, errors: 0 }
    }

    /// Counts a success.
    pub fn succeed(&mut self, sent: Instant, answered: Instant) {
        self.nanos.record((answered - sent).as_nanos() as u64).expect("the histogram grows");
        self.longest_pause = self.longest_pause.max(answered - self.last_success);
        self.last_success = answered;
    }

    /// Counts a failure. The first of a lap is shown.
    pub fn fail(&mut self, cause: &str) {
        if self.errors == 0 {
            eprintln!("  a request failed: {cause}");
        }
        self.errors += 1;
    }

    /// Ends a lap, and starts the next.
    pub fn lap(&mut self, now: Instant) -> Lap {
        let next = Self { last_success: self.last_success, ..Self::new(now) };
        let ended = std::mem::replace(self, next);
        let millis = |quantile| ended.nanos.value_at_quantile(quantile) as f64 / 1e6;
        Lap {
            rate: ended.nanos.len() as f64 / (now - ended.start).as_secs_f64(),
            p50_ms: millis(0.5),
            p99_ms: millis(0.99),
            pause_ms: ended.longest_pause.max(now - ended.last_success).as_secs_f64() * 1e3,
            errors: ended.errors,
        }
    }
}

impl Lap {
    /// Prints it as a line of JSON.
    pub fn emit(&self) {
        println!("{}", serde_json::to_string(self).expect("a lap is plain data"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_are_not_in_the_rate_and_a_pause_spans_laps() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut tally = Tally::new(start);
        tally.succeed(at(0), at(100));
        tally.fail("refused");
        let lap = tally.lap(at(500));
        assert_eq!((lap.rate, lap.errors, lap.pause_ms), (2.0, 1, 400.0));
        assert_eq!(lap.p50_ms.round(), 100.0);
        tally.succeed(at(100), at(600));
        assert_eq!(tally.lap(at(700)).pause_ms, 500.0);
    }
}
