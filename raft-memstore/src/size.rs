//! The encoded size of a state, kept roughly up to date at little cost.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use raft_core::encoding;
use serde::Serialize;
use tokio::time::Instant;

use crate::guarded::Guarded;

/// Applying waits while a state is counted in place, so counting stops here. The size of a larger
/// state is as of its last digest, snapshot or restore, which walk all of it anyway.
const COUNTED_IN_PLACE: u64 = 2 << 20;
/// After a count that went that far.
const REST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Size(Mutex<Known>);

#[derive(Default)]
struct Known {
    bytes: Option<u64>,
    rest_until: Option<Instant>,
}

/// A state that does not encode has no size. Its snapshot reports why.
fn count(state: &(impl Serialize + Sync), most: u64) -> Option<u64> {
    catch_unwind(AssertUnwindSafe(|| encoding::size(state, most))).ok()?.ok()
}

impl Size {
    pub fn set(&self, bytes: u64) {
        self.0.lock().bytes = Some(bytes);
    }

    /// Blocks while it walks a frozen state.
    pub fn count_all(&self, state: &(impl Serialize + Sync)) {
        let bytes = count(state, u64::MAX);
        self.0.lock().bytes = bytes;
    }

    pub async fn get<T: Serialize + Send + Sync + 'static>(
        &self,
        current: &Arc<Guarded<T>>,
    ) -> Option<u64> {
        let rested = self.0.lock().rest_until.is_none_or(|until| Instant::now() >= until);
        if rested && current.take_changed() {
            let counted = current.read(|state| count(state, COUNTED_IN_PLACE)).await.ok()?;
            let known = &mut *self.0.lock();
            let is_partial = counted == Some(COUNTED_IN_PLACE);
            known.bytes = if is_partial { known.bytes.max(counted) } else { counted };
            known.rest_until = is_partial.then(|| Instant::now() + REST);
        }
        self.0.lock().bytes
    }
}
