//! Counts the responses that mean a guard or a limit was met.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hyper::StatusCode;

const STATUSES: [u16; 6] = [401, 403, 408, 413, 503, 504];

#[derive(Default)]
pub(super) struct Rejections([AtomicU64; STATUSES.len()]);

impl Rejections {
    pub fn count(&self, status: StatusCode) {
        if let Some(position) = STATUSES.iter().position(|code| status == *code) {
            self.0[position].fetch_add(1, Relaxed);
        }
    }

    pub fn by_status(&self) -> Vec<(u16, u64)> {
        STATUSES.into_iter().zip(self.0.iter().map(|count| count.load(Relaxed))).collect()
    }
}
