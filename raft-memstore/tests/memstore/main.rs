//! The in-memory backends, and the conformance suites against broken copies of them.

mod broken_machine;
mod broken_network;
mod broken_storage;
mod cluster;
mod conformance;
mod ledger;
mod sessions;
mod upgrades;
