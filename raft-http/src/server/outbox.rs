//! Bounds the memory of answers that callers have yet to take.

use std::sync::Arc;

use bytes::Bytes;
use raft_core::ErrorKind;

use crate::ApiError;
use crate::quota::{Quota, Share};

/// A smaller answer is not worth counting.
const SMALL_ANSWER: usize = 16 << 10;

pub(super) struct Outbox(Arc<Quota>);

struct Counted {
    answer: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.answer
    }
}

impl Outbox {
    pub fn new(size: usize) -> Self {
        Self(Quota::new(size))
    }

    pub fn used(&self) -> usize {
        self.0.used()
    }

    /// Counts a read's answer until its last byte is sent, or refuses it.
    pub fn admit(&self, answer: Bytes) -> Result<Bytes, ApiError> {
        let Some(cost) = self.cost(&answer) else { return Ok(answer) };
        let _share = self.0.take(cost).ok_or_else(full)?;
        Ok(Bytes::from_owner(Counted { answer, _share }))
    }

    /// Counts a write's response even past the limit, because a 503 would say "not applied".
    pub fn admit_applied(&self, answer: Bytes) -> Bytes {
        let Some(cost) = self.cost(&answer) else { return answer };
        Bytes::from_owner(Counted { answer, _share: self.0.overdraw(cost) })
    }

    /// Refuses a write before it is proposed, while the responses of others are past the limit.
    pub fn check_before_write(&self) -> Result<(), ApiError> {
        if self.0.used() > self.0.limit() { Err(full()) } else { Ok(()) }
    }

    /// An answer over the limit goes alone, or no retry would ever get it.
    fn cost(&self, answer: &Bytes) -> Option<usize> {
        (answer.len() >= SMALL_ANSWER).then(|| answer.len().min(self.0.limit()))
    }
}

fn full() -> ApiError {
    ApiError::of(ErrorKind::Overloaded, "too many large answers are on their way; try again")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_fill_it_and_only_applied_writes_overdraw_it() {
        let (outbox, large) = (Outbox::new(2 * SMALL_ANSWER), Bytes::from(vec![1; SMALL_ANSWER]));
        let unsent = [(); 2].map(|()| outbox.admit(large.clone()).unwrap());
        assert_eq!(outbox.admit(large.clone()), Err(full()));
        assert_eq!(outbox.check_before_write(), Ok(()));
        let response = outbox.admit_applied(large.clone());
        assert!(response == large);
        assert_eq!(outbox.check_before_write(), Err(full()));
        drop((unsent, response));
        assert_eq!(outbox.used(), 0);
    }
}
