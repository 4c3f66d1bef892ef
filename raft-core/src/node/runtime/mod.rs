//! Clocks, tasks and queues, which behave the same in a simulation as on real threads.

mod environment;
mod mailbox;
mod observable;
mod spin;

pub use environment::{Clock, Environment, Supervisor, Tasks, catching, panicked, supervised};
pub use mailbox::{Budget, Mailbox};
pub use observable::Observable;
pub use spin::{Spin, SpinPermit, poll_again};
