//! The way from a `Context` to its node.
//!
//! A context is `Copy`, and a state machine may pass it through any wrapper to any thread. So it
//! carries a number, and the outlets of all nodes in the process are looked up by that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::history::cost;
use crate::{BoxError, Index};

static OUTLETS: RwLock<BTreeMap<OutletId, Arc<Pending>>> = RwLock::new(BTreeMap::new());
static NEXT_ID: AtomicU32 = AtomicU32::new(1);

/// The default leads nowhere.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OutletId(u32);

/// What was emitted since the last look.
#[derive(Default)]
pub struct Emitted {
    pub events: Vec<(Index, Bytes)>,
    /// An event of this entry is missing, and perhaps earlier ones.
    pub lost_through: Index,
    size: usize,
}

struct Pending {
    /// Spares a service that emits nothing the lock.
    is_used: AtomicBool,
    emitted: Mutex<Emitted>,
    limit: usize,
}

pub struct Outlet {
    pub id: OutletId,
    pending: Arc<Pending>,
}

impl Outlet {
    /// It holds `limit` bytes at most.
    pub fn new(limit: usize) -> Self {
        let pending = Arc::new(Pending { is_used: false.into(), emitted: Mutex::default(), limit });
        let mut outlets = OUTLETS.write();
        loop {
            let id = OutletId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
            if id != OutletId::default() && !outlets.contains_key(&id) {
                outlets.insert(id, pending.clone());
                return Self { id, pending };
            }
        }
    }

    /// In the order of their entries, however the state machine spread its work over threads.
    #[inline]
    pub fn take(&self) -> Option<Emitted> {
        if !self.pending.is_used.load(Ordering::Acquire) {
            return None;
        }
        let mut emitted = self.pending.emitted.lock();
        self.pending.is_used.store(false, Ordering::Relaxed);
        emitted.events.sort_by_key(|(index, _)| *index);
        Some(std::mem::take(&mut emitted))
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        OUTLETS.write().remove(&self.id);
    }
}

impl OutletId {
    pub fn push(self, index: Index, encode: impl FnOnce() -> Result<Bytes, BoxError>) {
        let Some(pending) = OUTLETS.read().get(&self).cloned() else { return };
        let event = encode().inspect_err(|cause| {
            tracing::error!(%index, cause = ?cause.to_string(), "an event does not encode");
        });
        let emitted = &mut *pending.emitted.lock();
        pending.is_used.store(true, Ordering::Release);
        let Ok(event) = event else {
            return emitted.lost_through = emitted.lost_through.max(index);
        };
        emitted.size += cost(&event);
        emitted.events.push((index, event));
        if emitted.size > pending.limit {
            for (index, event) in emitted.events.drain(..emitted.events.len().div_ceil(2)) {
                emitted.size -= cost(&event);
                emitted.lost_through = emitted.lost_through.max(index);
            }
        }
    }
}
