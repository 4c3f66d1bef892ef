//! A network that a test can still reach once a node has it.

use std::io;
use std::sync::Arc;

use raft_core::{Endpoint, Lane, Link, RaftNetwork, async_trait};
use raft_http::HttpNetwork;

/// The network, and the address to advertise, which nothing checks.
pub struct Wrapped(pub Arc<HttpNetwork>, pub String);

#[async_trait]
impl RaftNetwork for Wrapped {
    fn address(&self) -> String {
        self.1.clone()
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        self.0.start(endpoint).await
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        self.0.connect(address, lane).await
    }

    async fn shutdown(&self) {
        self.0.shutdown().await;
    }
}
