//! Moving the cluster up for a state machine's first deadline. No caller waits who could be
//! refused, so the leader keeps trying, and shows what holds it back.

use futures::FutureExt;

use crate::node::shared::{MoveUp, Shared};
use crate::protocol::{DEADLINE_VERSION, Protocol, Waits};

#[derive(Default)]
pub struct Enabling {
    under_way: Option<MoveUp>,
    pub problem: Option<String>,
}

impl Enabling {
    pub fn step(&mut self, protocol: &Protocol, waits: Waits, shared: &Shared) {
        let stored = protocol.log().membership().versions.stored;
        if waits.deadline.is_none() || stored >= DEADLINE_VERSION || !protocol.is_leader() {
            return *self = Self::default();
        }
        if let Some(Ok(Err(error))) = self.under_way.take().and_then(FutureExt::now_or_never) {
            let problem = format!("no deadline can fire: {}", error.message());
            if self.problem.as_ref() != Some(&problem) {
                tracing::warn!(?problem, "the cluster cannot move up");
            }
            self.problem = Some(problem);
        }
        self.under_way = Some(shared.move_up(DEADLINE_VERSION));
    }
}
