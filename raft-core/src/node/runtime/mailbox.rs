//! Queues between tasks, and the budgets that bound them.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

/// A queue that its one reader empties whole, under one lock, however much has arrived. Senders
/// keep it bounded.
pub struct Mailbox<T>(Mutex<Inner<T>>);

struct Inner<T> {
    items: Vec<T>,
    reader: Option<Waker>,
    closed: bool,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(Mutex::new(Inner { items: Vec::new(), reader: None, closed: false }))
    }
}

impl<T> Mailbox<T> {
    /// Returns `false` if the mailbox is closed.
    pub fn send(&self, item: T) -> bool {
        let mut inner = self.0.lock();
        if inner.closed {
            return false;
        }
        inner.items.push(item);
        let reader = inner.reader.take();
        drop(inner);
        reader.into_iter().for_each(Waker::wake);
        true
    }

    /// Swaps the contents with the empty `into`, and wakes `reader` at the next send.
    pub fn drain(&self, into: &mut Vec<T>, reader: &Waker) {
        debug_assert!(into.is_empty());
        let mut inner = self.0.lock();
        std::mem::swap(&mut inner.items, into);
        if !inner.reader.as_ref().is_some_and(|known| known.will_wake(reader)) {
            inner.reader = Some(reader.clone());
        }
    }

    /// Waits for items. `None` once the mailbox is closed and empty.
    pub async fn receive(&self) -> Option<Vec<T>> {
        poll_fn(|cx| {
            let mut inner = self.0.lock();
            if !inner.items.is_empty() {
                return Poll::Ready(Some(std::mem::take(&mut inner.items)));
            }
            inner.reader = Some(cx.waker().clone());
            if inner.closed { Poll::Ready(None) } else { Poll::Pending }
        })
        .await
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().items)
    }

    pub fn len(&self) -> usize {
        self.0.lock().items.len()
    }

    /// Refuses further items. Those already sent can still be taken.
    pub fn close(&self) {
        let mut inner = self.0.lock();
        inner.closed = true;
        let reader = inner.reader.take();
        drop(inner);
        reader.into_iter().for_each(Waker::wake);
    }
}

/// Bytes in use, out of a limit. Clones share the count.
#[derive(Clone)]
pub struct Budget {
    used: Arc<AtomicUsize>,
    limit: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { used: Arc::default(), limit }
    }

    /// Anything fits in a budget that is not in use, so the largest legal item is never stuck.
    pub fn try_take(&self, size: usize) -> bool {
        let before = self.used.fetch_add(size, Ordering::Relaxed);
        let fits = before == 0 || before + size <= self.limit;
        if !fits {
            self.give_back(size);
        }
        fits
    }

    pub fn give_back(&self, size: usize) {
        self.used.fetch_sub(size, Ordering::Relaxed);
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }
}
