//! What names last resolved to, so that a slow or dead name server holds up no reconnect.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use crate::address::Address;
use crate::text::invalid;

/// Names also come from nodes that ask to join, so their number needs a limit.
const MAX_NAMES: usize = 1024;
const REFRESH_PERIOD: Duration = Duration::from_secs(10);

/// It runs to its end even if nobody waits, so a lookup that outlasts a dial serves the next one.
pub(super) type Lookup = Shared<BoxFuture<'static, Answer>>;

/// What is known of a name after a lookup.
#[derive(Clone, Default)]
pub(super) struct Answer {
    /// Sorted, and from the last lookup that succeeded.
    pub addresses: Vec<SocketAddr>,
    /// Why this lookup failed. It is text, because a resolver's own "connection refused" must
    /// never pass for the peer's.
    pub failure: Option<String>,
    /// This lookup replaced other addresses.
    pub changed: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Names(Arc<Mutex<HashMap<Address, Name>>>);

#[derive(Clone)]
pub(super) struct Name {
    /// What was known when `lookup` began.
    pub known: Answer,
    pub lookup: Lookup,
    /// How often it was dialed.
    pub dials: usize,
    asked_at: Instant,
}

impl Names {
    /// Begins a lookup, unless one is under way.
    pub(super) fn for_dial(&self, address: &Address) -> Name {
        self.with(address, |name| {
            if let Some(answer) = name.lookup.peek() {
                *name = Name::ask(address, answer.clone(), name.dials);
            }
            name.dials = name.dials.wrapping_add(1);
            name.clone()
        })
    }

    /// Begins a lookup if the last one failed or is old.
    pub fn keep_fresh(&self, address: &Address) {
        if address.ip().is_some() {
            return;
        }
        self.with(address, |name| {
            if let Some(answer) = name.lookup.peek()
                && (answer.failure.is_some() || name.asked_at.elapsed() >= REFRESH_PERIOD)
            {
                *name = Name::ask(address, answer.clone(), name.dials);
            }
        });
    }

    fn with<T>(&self, address: &Address, visit: impl FnOnce(&mut Name) -> T) -> T {
        let mut names = self.0.lock();
        if names.len() >= MAX_NAMES
            && let Some(oldest) = names.values().map(|name| name.asked_at).min()
        {
            names.retain(|other, name| name.asked_at > oldest || other == address);
        }
        let unknown = || Name::ask(address, Answer::default(), 0);
        visit(names.entry(address.clone()).or_insert_with(unknown))
    }
}

impl Name {
    fn ask(address: &Address, known: Answer, dials: usize) -> Self {
        let lookup = look_up(address.clone(), known.addresses.clone()).boxed().shared();
        tokio::spawn(lookup.clone());
        Self { known, lookup, dials, asked_at: Instant::now() }
    }
}

async fn look_up(address: Address, before: Vec<SocketAddr>) -> Answer {
    match resolve(&address).await {
        Ok(mut addresses) => {
            addresses.sort_unstable();
            addresses.dedup();
            Answer { changed: !before.is_empty() && addresses != before, addresses, failure: None }
        }
        Err(cause) => {
            let failure = Some(format!("{} does not resolve: {cause}", address.host));
            Answer { addresses: before, failure, changed: false }
        }
    }
}

/// Asks the system, in the order that it prefers. There is at least one address.
pub(crate) async fn resolve(address: &Address) -> io::Result<Vec<SocketAddr>> {
    #[cfg(all(test, target_os = "linux"))]
    if let Some(answer) = super::tests::resolve(address).await {
        return answer;
    }
    let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await?;
    let found: Vec<_> = found.collect();
    if found.is_empty() { Err(invalid("the name has no address")) } else { Ok(found) }
}
