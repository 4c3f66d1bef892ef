//! Real nodes on loopback.

mod access;
mod admin;
mod client;
mod limits;
mod memory;
mod peers;
mod raftctl;
mod routes;
mod support;
mod tls;
mod ui;
mod wire;
