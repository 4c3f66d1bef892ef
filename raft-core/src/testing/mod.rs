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

/// Starts a node that knows only version 1 of the formats. For this workspace's tests: not promised.
#[doc(hidden)]
pub async fn start_as_first_release<S: crate::Service>(
    builder: crate::Builder<S>,
) -> crate::Result<crate::Raft<S>> {
    use crate::node::Environment;
    builder.start_in(Environment { newest_version: 1, ..Environment::real()? }).await
}
