//! The state behind every connection, and the way of a request through it.

use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hyper::{Method, Request, Response, StatusCode, Version};
use parking_lot::RwLock;
use raft_core::{Endpoint, ErrorKind};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::access::{self, Gate};
use super::admin;
use super::attached::Routes;
use super::metrics::Rejections;
use super::outbox::Outbox;
use crate::address::Address;
use crate::credentials::Rights;
use crate::pool::Pool;
use crate::quota::{Quota, Share};
use crate::response::without_body;
use crate::{ApiError, Body, Credentials, Limits, api};

const MAX_LINKS: usize = 1024;

pub(crate) struct Shared {
    pub address: Address,
    pub credentials: Credentials,
    pub limits: Limits,
    pub links: Arc<Quota>,
    pub stopping: CancellationToken,
    /// Connections and links. Each ends in bounded time after `stopping`.
    pub tasks: TaskTracker,
    pub(super) gate: Gate,
    pub(super) connections: Arc<Quota>,
    pub(super) requests: Arc<Quota>,
    pub(super) body_memory: Arc<Quota>,
    pub(super) outbox: Outbox,
    pub(super) rejections: Rejections,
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
        Arc::new(Self {
            gate: Gate::new(open, loopback, &address),
            links: Quota::new(MAX_LINKS),
            connections: Quota::new(limits.max_connections),
            requests: Quota::new(limits.max_requests),
            body_memory: Quota::new(limits.body_memory),
            outbox: Outbox::new(limits.answer_memory),
            peers: Pool::new(credentials.clone()),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            rejections: Rejections::default(),
            attached: RwLock::default(),
            clients: RwLock::default(),
            endpoint: OnceLock::new(),
            address,
            credentials,
            limits,
        })
    }

    pub fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        self.endpoint.set(endpoint).map_err(|_| io::Error::other("the network was started twice"))
    }

    pub fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.peers.retain(|_| false);
        // Routes hold the node, which holds this.
        let _routes = [&self.attached, &self.clients].map(|slot| slot.write().take());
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

    pub(super) async fn respond(
        self: &Arc<Self>,
        mut request: Request<Body>,
        rights: Rights,
    ) -> Response<Body> {
        if request.version() < Version::HTTP_2 {
            request.body_mut().linger_when_dropped();
        }
        let is_head = request.method() == Method::HEAD;
        let response = self.route(request, rights).await.unwrap_or_else(|error| {
            let mut response = error.into_response();
            if response.status() == StatusCode::UNAUTHORIZED && self.credentials.has_token() {
                access::challenge(response.headers_mut());
            }
            response
        });
        self.finish(response, is_head)
    }

    /// Every response passes through here.
    pub(super) fn finish(&self, response: Response<Body>, is_head: bool) -> Response<Body> {
        self.rejections.count(response.status());
        if is_head { without_body(response) } else { response }
    }

    async fn route(
        self: &Arc<Self>,
        mut request: Request<Body>,
        rights: Rights,
    ) -> Result<Response<Body>, ApiError> {
        self.gate.check_browser(&request)?;
        let path = request.uri().path();
        let routes = if path.starts_with(api::CLIENT) {
            &self.clients
        } else if path.starts_with("/raft/") {
            access::require(
                if path == api::HEALTH { Rights::Stranger } else { Rights::Full },
                rights,
            )?;
            // Boxed, so that the service's own requests do not carry this large future.
            return Box::pin(admin::route(self, request)).await;
        } else {
            &self.attached
        };
        access::require(Rights::Client, rights)?;
        let Some(routes) = routes.read().clone() else { return Err(self.unserved(path)) };
        request.body_mut().limit(self.limits.max_body_size)?;
        let busy =
            || ApiError::of(ErrorKind::Overloaded, "too many requests are under way; try again");
        let _share = self.requests.take(1).ok_or_else(busy)?;
        let allowed = self.limits.request_timeout;
        timeout(allowed, routes(request)).await.unwrap_or_else(|_| {
            let message = format!("the request was not answered within {allowed:?}");
            Err(raft_core::Error::new(ErrorKind::Timeout, message).with_outcome_unknown().into())
        })
    }

    /// Never a 404: while a node starts or stops, that would read as "no such key".
    fn unserved(&self, path: &str) -> ApiError {
        let message = if path.starts_with(api::CLIENT) {
            "this node is starting, or does not serve remote clients (see `Server::serve_clients`)"
        } else {
            "this node is starting, or has no routes of its own; its status is at /raft/ui"
        };
        let unserved = || ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "not_serving", message);
        self.endpoint().err().unwrap_or_else(unserved)
    }
}
