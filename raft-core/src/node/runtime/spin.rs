//! Staying awake for a moment, when that is cheaper than being woken.
//!
//! Waking a sleeping thread takes tens of microseconds, which is more than a whole write takes
//! with memory backends. So after such a write, the driver and one caller yield instead of
//! sleeping. A write that waited for a disk or a network is too slow to start a spin, so those
//! nodes never spin.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Context;
use std::time::Duration;

use crate::node::runtime::Clock;
use crate::protocol::Time;

const LENGTH: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct Spin {
    until: Time,
    /// When it was last asked. A paused clock would never end it.
    checked_at: Time,
}

impl Spin {
    fn starting(now: Time) -> Self {
        Self { until: now + LENGTH, checked_at: Time::default() }
    }

    /// A spin, if a write that was appended at `began` and is answered `now` was quick enough.
    pub fn after_write(began: Time, now: Time) -> Option<Self> {
        (began < now && now.since(began) < LENGTH).then(|| Self::starting(now))
    }

    pub fn is_on(&self, now: Time) -> bool {
        now < self.until
    }

    /// Whether to yield once more, having found nothing to do.
    pub fn goes_on(&mut self, now: Time) -> bool {
        if std::mem::replace(&mut self.checked_at, now) == now {
            self.until = now;
        }
        self.is_on(now)
    }
}

/// Asks for another poll once the thread has nothing else to do. A plain wake would keep tasks
/// that other threads have woken from their turn.
pub fn poll_again(cx: &mut Context<'_>) {
    let _ = pin!(tokio::task::yield_now()).poll(cx);
}

/// Lets one caller spin for each quick write. One is enough to keep a thread awake.
#[derive(Default)]
pub struct SpinPermit(AtomicBool);

impl SpinPermit {
    pub fn set(&self, open: bool) {
        if self.0.load(Relaxed) != open {
            self.0.store(open, Relaxed);
        }
    }

    pub async fn wait<F: Future + Unpin>(&self, mut answer: F, clock: &Clock) -> F::Output {
        let invited = self.0.load(Relaxed) && self.0.swap(false, Relaxed);
        let mut spin = invited.then(|| Spin::starting(clock.now()));
        poll_fn(|cx| {
            let polled = Pin::new(&mut answer).poll(cx);
            if polled.is_pending() && spin.as_mut().is_some_and(|it| it.goes_on(clock.now())) {
                poll_again(cx);
            }
            polled
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: u64) -> Time {
        Time(Duration::from_micros(micros))
    }

    #[test]
    fn only_a_quick_write_starts_a_spin_and_it_ends_even_if_the_clock_stops() {
        assert!(Spin::after_write(at(0), at(200)).is_none());
        assert!(Spin::after_write(at(5), at(5)).is_none());
        let asked = |times: [u64; 3]| {
            let mut spin = Spin::after_write(at(0), at(10)).unwrap();
            times.map(|micros| spin.goes_on(at(micros)))
        };
        assert_eq!(asked([11, 109, 110]), [true, true, false]);
        assert_eq!(asked([11, 11, 12]), [true, false, false]);
    }
}
