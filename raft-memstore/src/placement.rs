//! Decides where a state's own code runs.
//!
//! Nobody can tell that a call will be slow, and one that is slow on the async runtime holds up
//! the node's heartbeats. So calls go to a blocking thread. That costs tens of microseconds, which
//! shows only in a flood of quick calls. Those run in place, as long as the flood lasts, and only
//! for the enum variants that it consists of.

use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_millis(100);
/// A window is flooded if these add up to its length: at 5,000 calls or 500,000 items a second.
const PER_CALL: Duration = Duration::from_micros(200);
const PER_ITEM: Duration = Duration::from_micros(2);
/// After a call this slow, none runs in place for `DISTRUST`.
const SLOW: Duration = Duration::from_millis(100);
const DISTRUST: Duration = Duration::from_secs(60);

/// A set of enum variants. All values of another type count as one variant.
#[derive(Clone, Copy, Default)]
pub(crate) struct Variants(u64);

impl Variants {
    pub fn of<'a, T: 'a>(values: impl IntoIterator<Item = &'a T>) -> Self {
        let mut variants = Self::default();
        values.into_iter().for_each(|value| std::mem::discriminant(value).hash(&mut variants));
        variants
    }
}

/// Hashing is the only way to a discriminant's number.
impl Hasher for Variants {
    fn write(&mut self, bytes: &[u8]) {
        self.0 |= 1 << (bytes.iter().fold(0, |number, byte| number ^ byte) % 64);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Default)]
pub(crate) struct Placement(Mutex<Window>);

#[derive(Default)]
struct Window {
    began: Option<Instant>,
    weight: Duration,
    seen: Variants,
    /// What the last window saw, if it was flooded.
    in_place: Variants,
    distrusted_until: Option<Instant>,
}

impl Placement {
    /// Counts a call, and says whether it may run in place.
    pub fn admits(&self, variants: Variants, items: usize, now: Instant) -> bool {
        let window = &mut *self.0.lock();
        let length = now.saturating_duration_since(*window.began.get_or_insert(now));
        if length >= WINDOW {
            let trusted = window.distrusted_until.is_none_or(|until| now >= until);
            let flooded = trusted && window.weight >= length && length < 2 * WINDOW;
            window.in_place = if flooded { window.seen } else { Variants::default() };
            (window.began, window.weight, window.seen) =
                (Some(now), Duration::ZERO, Variants::default());
        }
        window.weight += PER_CALL + PER_ITEM * items as u32;
        window.seen.0 |= variants.0;
        variants.0 & !window.in_place.0 == 0
    }

    pub fn note_call(&self, began: Instant, ended: Instant) {
        if ended.saturating_duration_since(began) >= SLOW {
            let window = &mut *self.0.lock();
            (window.in_place, window.distrusted_until) = (Variants(0), Some(ended + DISTRUST));
        }
    }

    /// Takes back what the last window allowed.
    pub fn pause(&self) {
        self.0.lock().in_place = Variants::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMON: Result<(), ()> = Ok(());
    const RARE: Result<(), ()> = Err(());

    /// Calls for a second, `gap` apart. Returns whether the last call ran in place.
    fn call(placement: &Placement, now: &mut Instant, gap_micros: u64, items: usize) -> bool {
        let mut in_place = false;
        for _ in 0..1_000_000 / gap_micros {
            *now += Duration::from_micros(gap_micros);
            in_place = placement.admits(Variants::of([&COMMON]), items, *now);
        }
        in_place
    }

    #[test]
    fn only_a_flood_runs_in_place() {
        let (placement, now) = (Placement::default(), &mut Instant::now());
        assert!(!call(&placement, now, 300, 10));
        assert!(call(&placement, now, 100, 1));
        assert!(call(&placement, now, 1000, 1000));
        *now += 2 * WINDOW;
        assert!(!placement.admits(Variants::of([&COMMON]), 1, *now));
    }

    #[test]
    fn a_variant_that_is_not_part_of_the_flood_does_not_run_in_place() {
        let (placement, now) = (Placement::default(), &mut Instant::now());
        assert!(call(&placement, now, 100, 1));
        assert!(!placement.admits(Variants::of([&COMMON, &RARE]), 2, *now));
        assert!(placement.admits(Variants::of([&COMMON]), 1, *now));
    }

    #[test]
    fn a_type_that_is_no_enum_is_one_variant() {
        assert_eq!((Variants::of([&()]).0, Variants::of([&7, &8]).0), (1, 1));
    }

    #[test]
    fn after_a_slow_call_nothing_runs_in_place_for_a_while() {
        let (placement, now) = (Placement::default(), &mut Instant::now());
        assert!(call(&placement, now, 100, 1));
        placement.note_call(*now - SLOW, *now);
        assert!(!call(&placement, now, 100, 1));
        *now += DISTRUST;
        assert!(call(&placement, now, 100, 1));
    }
}
