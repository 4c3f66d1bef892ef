//! The state behind every connection.

use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hyper::{Response, StatusCode};
use parking_lot::RwLock;
use raft_core::{Endpoint, ErrorKind};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::access::Gate;
use super::attached::Routes;
use super::metrics::ServiceCounters;
use super::outbox::Outbox;
use super::rejections::Rejections;
use super::semantics::Asked;
use super::upkeep;
use crate::address::Address;
use crate::dial::Names;
use crate::pool::Pool;
use crate::quota::{Quota, Share};
use crate::{ApiError, Body, Credentials, Limits};

const MAX_LINKS: usize = 1024;

pub(crate) struct Shared {
    pub address: Address,
    pub credentials: Credentials,
    pub limits: Limits,
    pub names: Names,
    pub links: Arc<Quota>,
    pub stopping: CancellationToken,
    /// Connections and links. Each ends in bounded time after `stopping`.
    pub tasks: TaskTracker,
    pub(super) gate: Gate,
    pub(super) connections: Arc<Quota>,
    pub(super) requests: Arc<Quota>,
    pub(super) streams: Arc<Quota>,
    pub(super) body_memory: Arc<Quota>,
    pub(super) outbox: Outbox,
    pub(super) rejections: Rejections,
    pub(super) counters: ServiceCounters,
    pub(super) attached: RwLock<Option<Routes>>,
    pub(super) clients: RwLock<Option<Routes>>,
    /// For asking the other members how they are.
    pub(super) peers: Pool,
    endpoint: OnceLock<Endpoint>,
}

impl Shared {
    /// `open`: callers are not asked for credentials.
    pub fn new(
        address: Address,
        credentials: Credentials,
        limits: Limits,
        open: bool,
        loopback: bool,
    ) -> Arc<Self> {
        let names = Names::default();
        Arc::new(Self {
            gate: Gate::new(open, loopback, &address),
            links: Quota::new(MAX_LINKS),
            connections: Quota::new(limits.max_connections),
            requests: Quota::new(limits.max_requests),
            streams: Quota::new(limits.max_streams),
            body_memory: Quota::new(limits.body_memory),
            outbox: Outbox::new(limits.answer_memory),
            peers: Pool::new(credentials.clone(), Some(names.clone())),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            rejections: Rejections::default(),
            counters: ServiceCounters::default(),
            attached: RwLock::default(),
            clients: RwLock::default(),
            endpoint: OnceLock::new(),
            names,
            address,
            credentials,
            limits,
        })
    }

    pub fn start(self: &Arc<Self>, endpoint: Endpoint) -> io::Result<()> {
        let node = endpoint.node().clone();
        self.endpoint
            .set(endpoint)
            .map_err(|_| io::Error::other("the network was started twice"))?;
        let upkeep = upkeep::run(self.clone(), node);
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(upkeep));
        Ok(())
    }

    pub fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.peers.retain(|_| false);
        // Routes hold the node, which holds this.
        let _routes = [&self.attached, &self.clients].map(|slot| slot.write().take());
        self.counters.clear();
    }

    pub fn endpoint(&self) -> Result<&Endpoint, ApiError> {
        let running = self.endpoint.get().filter(|_| !self.stopping.is_cancelled());
        running.ok_or_else(|| {
            ApiError::of(ErrorKind::Stopped, "this node is not running; try another")
        })
    }

    pub(super) fn install(&self, slot: &RwLock<Option<Routes>>, routes: Routes) {
        let mut slot = slot.write();
        if !self.stopping.is_cancelled() {
            *slot = Some(routes);
        }
    }

    pub(super) async fn read_body(
        &self,
        body: Body,
        limit: usize,
    ) -> Result<(Bytes, Share), ApiError> {
        let Limits { max_body_size, body_timeout, .. } = self.limits;
        let read = body.read_counted(limit.min(max_body_size), &self.body_memory);
        timeout(body_timeout, read).await.unwrap_or_else(|_| {
            let message = format!("the body did not arrive within {body_timeout:?}");
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", message))
        })
    }

    /// Every response passes through here.
    pub(super) fn finish(&self, response: Response<Body>, asked: Asked) -> Response<Body> {
        self.rejections.count(response.status());
        asked.complete(response)
    }
}
