//! What a running node keeps fresh in the background.

use std::sync::Arc;
use std::time::Duration;

use raft_core::Node;
use tokio::time::{Instant, sleep};

use super::Shared;
use crate::Credentials;
use crate::address::Address;

const PERIOD: Duration = Duration::from_secs(1);
const WARNING_PERIOD: Duration = Duration::from_secs(24 * 3600);

pub(super) async fn run(shared: Arc<Shared>, node: Node) {
    tokio::join!(resolve_members(&shared, node), watch_credentials(&shared.credentials));
}

/// Followers do not talk to each other until the leader fails, and then cannot wait for a lookup.
async fn resolve_members(shared: &Shared, node: Node) {
    let (mut changes, mut addresses) = (node.changes(), Vec::new());
    loop {
        tokio::select! {
            biased;
            status = changes.next() => {
                let Some(status) = status else { return };
                let peers = status.members.iter().filter(|member| member.id != status.id);
                addresses = peers.filter_map(|peer| Address::parse(&peer.address).ok()).collect();
            }
            () = sleep(PERIOD) => {}
        }
        addresses.iter().for_each(|address| shared.names.keep_fresh(address));
    }
}

async fn watch_credentials(credentials: &Credentials) {
    let mut warned_at = Instant::now();
    loop {
        sleep(PERIOD).await;
        credentials.reload_tokens().await;
        if let Some(tls) = &credentials.tls {
            tls.reload().await;
            if warned_at.elapsed() >= WARNING_PERIOD {
                warned_at = Instant::now();
                tls.warn_of_expiry();
            }
        }
    }
}
