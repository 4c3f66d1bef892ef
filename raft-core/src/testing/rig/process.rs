//! One run of one node, which can be frozen and killed.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Poll, Waker};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::invariants::Observed;
use super::world::World;
use crate::NodeId;
use crate::node::Supervisor;
use crate::protocol::Protocol;

type Trap = (u64, Box<dyn FnOnce() + Send>);

pub struct Process {
    pub id: NodeId,
    pub world: Arc<World>,
    frozen: AtomicBool,
    dead: AtomicBool,
    tasks: Mutex<Vec<Waker>>,
    /// How many steps are left until the action runs.
    trap: Mutex<Option<Trap>>,
    observed: Mutex<Observed>,
}

impl Process {
    pub fn new(id: NodeId, world: Arc<World>) -> Arc<Self> {
        let (frozen, dead, tasks, trap, observed) = Default::default();
        Arc::new(Self { id, world, frozen, dead, tasks, trap, observed })
    }

    /// Runs `work` inside this process. `None` if the process dies first.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut known) = (pin!(work), false);
        poll_fn(|cx| {
            if !std::mem::replace(&mut known, true) {
                self.tasks.lock().push(cx.waker().clone());
            }
            if self.is_dead() {
                return Poll::Ready(None);
            }
            if self.frozen.load(Relaxed) {
                return Poll::Pending;
            }
            let polled = work.as_mut().poll(cx);
            if self.is_dead() { Poll::Ready(None) } else { polled.map(Some) }
        })
        .await
    }

    pub fn is_dead(&self) -> bool {
        self.dead.load(Relaxed)
    }

    pub fn kill(&self) {
        self.dead.store(true, Relaxed);
        drop(self.trap.lock().take());
        std::mem::take(&mut *self.tasks.lock()).into_iter().for_each(Waker::wake);
    }

    pub fn set_frozen(&self, frozen: bool) {
        if self.frozen.swap(frozen, Relaxed) && !frozen {
            // Which task runs first after a thaw is up to chance.
            let mut tasks = self.tasks.lock().clone();
            let first = self.world.draw(0..=tasks.len() as u64);
            tasks.rotate_left(first as usize);
            tasks.into_iter().for_each(Waker::wake);
        }
    }

    /// Runs `action` at a later step: before or after a change to the disk.
    pub fn set_trap(&self, steps: u64, action: impl FnOnce() + Send + 'static) {
        *self.trap.lock() = Some((steps, Box::new(action)));
    }

    /// Counts a step, and never returns if the process has died.
    pub async fn step(&self) {
        let sprung = self.trap.lock().take_if(|(steps, _)| {
            let due = *steps == 0;
            *steps = steps.saturating_sub(1);
            due
        });
        sprung.into_iter().for_each(|(_, action)| action());
        if self.is_dead() {
            std::future::pending::<()>().await;
        }
    }
}

impl Supervisor for Arc<Process> {
    fn adopt(&self, task: BoxFuture<'static, ()>) -> BoxFuture<'static, ()> {
        let process = self.clone();
        async move { process.run(task).await.unwrap_or(()) }.boxed()
    }

    fn observe(&self, protocol: &Protocol) {
        if !self.is_dead() {
            let checked = self.world.invariants.lock().observe(protocol, &mut self.observed.lock());
            self.world.check(checked);
        }
    }
}
