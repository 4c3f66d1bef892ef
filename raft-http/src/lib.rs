//! HTTP for [`raft_core`]: one port for peers, operators and your service's own routes.
//!
//! - [`HttpNetwork`] carries a node's frames. It listens by itself, or is mounted in your server.
//! - [`Server`] answers the admin routes, the metrics and the status page. Your own routes can be
//!   [attached](Server::attach) to it, and answer with [`ApiError`] and [`json_response`].
//! - [`Client`] calls a cluster from another process, with exactly-once writes and watches.
//! - [`Admin`] operates one from another process, as `raftctl` does.
//! - [`Credentials`] and [`Limits`] keep strangers and overload out.
//!
//! ```
//! # #[tokio::main] async fn main() -> raft_core::Result<()> {
//! let network = raft_http::HttpNetwork::bind("127.0.0.1:0").await?;
//! let server = network.server(); // Keep it, to attach routes once the node runs.
//! println!("status page: http://{}/raft/ui", network.address());
//! // Raft::builder(1).network(network) ...
//! # Ok(()) }
//! ```
//!
//! Everything runs on tokio. Requests and responses are those of [`http`] 1, and bodies those of
//! `http-body` 1.
//!
//! # Features
//!
//! - `cli` builds `raftctl`, which operates any service that uses this crate.
//! - `tower` adds `Server::attach_service`, and makes [`Server`] a tower `Service`. It follows the
//!   versions of `tower-service`, now 0.3, so a new one there can break code that uses it.

mod address;
mod admin;
mod api;
mod body;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod credentials;
mod dial;
mod error;
mod limits;
mod link;
mod network;
mod pool;
mod quota;
mod report;
mod response;
mod server;
mod text;

pub use http;

pub use admin::Admin;
pub use body::Body;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::raftctl;
pub use client::{Client, ClientBuilder};
pub use credentials::Credentials;
pub use error::ApiError;
pub use limits::Limits;
pub use network::{HttpNetwork, NetworkBuilder};
pub use response::json_response;
pub use server::Server;
pub use server::semantics::check_headers;

/// Makes property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(7001), failure_persistence: None, ..Config::default() }
}
