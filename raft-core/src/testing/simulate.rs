//! The simulator, for users' own state machines.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::runtime::Handle;

use super::BrokenRule;
use super::random::run_seed;
use super::rig::{self, Hosted, UserMachine, UserService};
use crate::events::Outlet;
use crate::{BoxError, Service, StateMachine};

type Make<T> = Arc<dyn Fn(u64) -> T + Send + Sync>;

struct Factory<M: StateMachine> {
    machine: Box<dyn Fn() -> M + Send + Sync>,
    command: Make<<M::Service as Service>::Command>,
    query: Make<<M::Service as Service>::Query>,
    runtime: Handle,
}

impl<M: StateMachine> UserService for Factory<M> {
    fn user_machine(&self) -> Box<dyn UserMachine> {
        let _inside = self.runtime.enter();
        let (queries, runtime) = (self.query.clone(), self.runtime.clone());
        Box::new(Hosted {
            machine: (self.machine)(),
            queries,
            runtime,
            outlet: Outlet::new(usize::MAX),
        })
    }

    fn command(&self, number: u64) -> Result<Bytes, BoxError> {
        M::Service::encode_command(&(self.command)(number))
    }
}

/// Runs a state machine in one simulated cluster for each seed, through crashes, partitions,
/// snapshots and changes of membership. It finds nondeterminism, and snapshots that do not
/// round-trip. Within one release, a seed always gives the same run.
///
/// `machine` makes an empty state machine for each start of a node. `command` makes a command
/// from a random number; keep its encoding under 1,900 bytes. `query` makes a query from a small
/// number. Replicas are compared by their encoded responses, answers and events, and by their
/// deadlines. So those must show the state, and encode the same way every time. A run lasts some
/// seconds of the log's time, so keep deadlines short.
///
/// It blocks, for some tens of milliseconds a seed in a release build.
///
/// ```
/// use raft_core::testing::{BrokenRule, simulate};
/// use raft_core::{Service, StateMachine};
///
/// fn survives_faults<M>(new: fn() -> M) -> Result<(), BrokenRule>
/// where
///     M: StateMachine<Service: Service<Command = i64, Query = ()>>,
/// {
///     simulate(0..100, new, |number| (number % 100) as i64, |_| ())
/// }
/// ```
///
/// # Errors
///
/// The first rule broken, with the seed. An error or a panic of the state machine breaks a rule.
/// No seeds at all is an error too.
///
/// # Panics
///
/// If no thread can be started. A panic in one of the three functions is either passed on or
/// returned as a broken rule.
pub fn simulate<M: StateMachine>(
    seeds: Range<u64>,
    machine: impl Fn() -> M + Send + Sync + 'static,
    command: impl Fn(u64) -> <M::Service as Service>::Command + Send + Sync + 'static,
    query: impl Fn(u64) -> <M::Service as Service>::Query + Send + Sync + 'static,
) -> Result<(), BrokenRule> {
    if seeds.is_empty() {
        let detail = format!("the range {seeds:?} is empty, so nothing can be checked");
        return Err(BrokenRule::new("the simulator is given a seed", detail));
    }
    let run_all = move || {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let side = builder.worker_threads(1).enable_all().build().expect("a thread starts");
        let (command, query, runtime) = (Arc::new(command), Arc::new(query), side.handle().clone());
        let user_service =
            Arc::new(Factory { machine: Box::new(machine), command, query, runtime });
        seeds.into_iter().try_for_each(|seed| {
            match rig::run(seed, 1, Some(user_service.clone()), run_seed) {
                Ok(_) => Ok(()),
                Err(found) => {
                    Err(BrokenRule::new(found.rule, format!("seed {seed}: {}", found.detail)))
                }
            }
        })
    };
    // On a thread of its own, so that an async test can call it too.
    std::thread::spawn(run_all).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
