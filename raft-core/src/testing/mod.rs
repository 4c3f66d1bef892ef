//! Tests for your own backends and state machines.
//!
//! [`check_storage`], [`check_network`] and [`check_state_machine`] check a backend against its
//! trait's contract. [`simulate`] runs a state machine in whole clusters, under faults.
//!
//! A later release may add checks, reword a [`BrokenRule`], and give a seed another run. The
//! `raft-simulate` program tests this library itself: neither it nor its flags are promised.

// Public only so that the `raft-simulate` program can call it.
#[doc(hidden)]
pub mod command;
mod conformance;
mod elections;
mod random;
mod rig;
#[cfg(test)]
mod scenarios;
mod simulate;

pub use conformance::{BrokenRule, check_network, check_state_machine, check_storage};
pub use simulate::simulate;
