//! The in-memory backends, and the conformance suites against broken copies of them.

mod broken_in_place;
mod broken_machine;
mod broken_network;
mod broken_storage;
mod cluster;
mod conformance;
mod digests;
mod ledger;
mod needed_sessions;
mod ordered;
mod rollback;
mod sessions;
mod skipping;
mod slow_calls;
mod snapshots;
mod support;
mod upgrades;
mod values;
mod watching;
