//! A shared amount that is refused, not waited for, when it runs out.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Debug)]
pub(crate) struct Quota {
    used: AtomicUsize,
    limit: usize,
}

/// Gives its amount back when dropped.
#[derive(Debug)]
pub(crate) struct Share {
    quota: Arc<Quota>,
    amount: usize,
}

impl Quota {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { used: AtomicUsize::new(0), limit })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Takes `amount` even past the limit.
    pub fn overdraw(self: &Arc<Self>, amount: usize) -> Share {
        self.used.fetch_add(amount, Relaxed);
        Share { quota: self.clone(), amount }
    }

    pub fn take(self: &Arc<Self>, amount: usize) -> Option<Share> {
        let mut share = Share { quota: self.clone(), amount: 0 };
        share.grow_to(amount).then_some(share)
    }
}

impl Share {
    /// Returns whether the share now covers `amount`.
    pub fn grow_to(&mut self, amount: usize) -> bool {
        let Quota { used, limit } = &*self.quota;
        let more = amount.saturating_sub(self.amount);
        let add = |used: usize| used.checked_add(more).filter(|total| total <= limit);
        let granted = more == 0 || used.fetch_update(Relaxed, Relaxed, add).is_ok();
        if granted {
            self.amount += more;
        }
        granted
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(self.amount, Relaxed);
    }
}
