//! A value to wait on. Unlike tokio's `watch`, it wakes its waiters in a repeatable order.

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Observable<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Observable<T> {
    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.value.lock())
    }

    pub fn update<R>(&self, update: impl FnOnce(&mut T) -> R) -> R {
        let result = update(&mut self.value.lock());
        self.changed.notify_waiters();
        result
    }

    pub async fn wait<R>(&self, found: impl Fn(&T) -> Option<R>) -> R {
        loop {
            // Created before the check, so that no update between the two is missed.
            let changed = self.changed.notified();
            if let Some(result) = self.read(&found) {
                return result;
            }
            changed.await;
        }
    }
}
