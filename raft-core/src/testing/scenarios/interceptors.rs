//! Watching, holding back and replaying chosen frames.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{Batch, Body};
use crate::protocol::{Envelope, Message, Rpc};
use crate::testing::rig::Cluster;

#[derive(Clone)]
pub struct Frame {
    pub from: u64,
    pub to: u64,
    pub envelope: Envelope,
}

/// Whether a frame's Raft message matches a pattern.
macro_rules! is {
    ($frame:expr, $pattern:pat $(if $guard:expr)?) => {
        matches!($frame.rpc(), Some($pattern) $(if $guard)?)
    };
}
pub(super) use is;

impl Frame {
    pub fn message(&self) -> &Message {
        &self.envelope.message
    }

    pub fn rpc(&self) -> Option<&Rpc> {
        if let Message::Raft(_, rpc) = self.message() { Some(rpc) } else { None }
    }

    pub fn batches(&self) -> &[Batch] {
        if let Some(Rpc::Append { batches, .. }) = self.rpc() { batches } else { &[] }
    }

    pub fn has_entries(&self) -> bool {
        !self.batches().is_empty()
    }

    /// The entry in it that has a joint membership, or else a plain one.
    pub fn membership(&self, joint: bool) -> Option<&Batch> {
        let fits =
            |batch: &&Batch| matches!(batch.body(), Body::Membership(it) if it.is_joint() == joint);
        self.batches().iter().find(fits)
    }

    pub fn deliver(&self, cluster: &Cluster) {
        cluster.network.deliver(self.from.into(), self.to.into(), self.envelope.encode());
    }
}

/// The frames that matched. It works until it is stopped, even if dropped.
#[derive(Clone, Default)]
pub struct Interceptor(Arc<Mutex<Caught>>);

#[derive(Default)]
struct Caught {
    frames: Vec<Frame>,
    stopped: bool,
}

impl Interceptor {
    /// Unless the frames `pass`, they are held back.
    pub fn install(
        cluster: &Cluster,
        pass: bool,
        matches: impl Fn(&Frame) -> bool + Send + 'static,
    ) -> Self {
        let (interceptor, mut wires) = (Self::default(), cluster.network.wires.lock());
        let (caught, mut earlier) = (interceptor.0.clone(), wires.filter.take());
        wires.filter = Some(Box::new(move |to, envelope| {
            let passed = earlier.as_mut().is_none_or(|filter| filter(to, envelope));
            let mut caught = caught.lock();
            if caught.stopped {
                return passed;
            }
            let (from, to) = (envelope.from.seat.id.get(), to.get());
            let frame = Frame { from, to, envelope: envelope.clone() };
            if !matches(&frame) {
                return passed;
            }
            caught.frames.push(frame);
            passed && pass
        }));
        interceptor
    }

    pub fn count(&self) -> usize {
        self.0.lock().frames.len()
    }

    pub fn take(&self) -> Vec<Frame> {
        std::mem::take(&mut self.0.lock().frames)
    }

    /// Lets frames through again, and returns those caught, of which there must be some.
    #[track_caller]
    pub fn stop(&self) -> Vec<Frame> {
        assert!(self.count() > 0, "no frame matched");
        self.cancel();
        self.take()
    }

    pub fn cancel(&self) {
        self.0.lock().stopped = true;
    }
}
