//! Real nodes on simulated disks and a simulated network, in virtual time on one thread, with
//! Raft's rules checked at every step. Random runs and scripted tests both use it.

mod calls;
mod check;
mod cluster;
mod disk;
mod disk_image;
mod history;
mod invariants;
mod ledger;
mod network;
mod process;
mod user_machine;
mod world;

pub use cluster::{Cluster, Crash, Setup, address, run};
pub use history::{Seen, TOP_SPEED, Write};
pub use ledger::Ledger;
pub use network::Weather;
pub use user_machine::{Hosted, UserMachine, UserService};
pub use world::{Violation, World};
