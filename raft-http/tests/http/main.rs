//! Real nodes on loopback.

mod access;
mod admin;
mod admin_client;
mod ailments;
mod client;
mod descriptors;
mod expiry;
mod limits;
mod memory;
mod metrics;
mod peers;
mod raftctl;
mod routes;
mod semantics;
mod support;
mod tls;
mod tokens;
mod ui;
mod watching;
mod wire;
