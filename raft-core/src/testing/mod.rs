//! Tests for your own backends and state machines.

mod conformance;

pub use conformance::{BrokenRule, check_network, check_state_machine, check_storage};
