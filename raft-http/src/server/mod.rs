//! Answering requests.

mod access;
mod admin;
mod attached;
mod batching;
mod clients;
mod cluster;
pub(crate) mod listener;
mod metrics;
mod outbox;
mod shared;
mod ui;

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::BoxFuture;
use hyper::body::Body as HttpBody;
use hyper::{Request, Response};
use raft_core::{BoxError, Raft};
use tower_service::Service;

use crate::credentials::Rights;
use crate::{ApiError, Body};
pub(crate) use shared::Shared;

/// The routes of an [`HttpNetwork`](crate::HttpNetwork). Clones are cheap, and share them.
///
/// It is also a tower `Service`, which is how a [mounted](crate::NetworkBuilder::mounted) network
/// gets its requests:
///
/// ```
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// use raft_http::{Credentials, HttpNetwork};
///
/// let network = HttpNetwork::builder()
///     .advertise("node1.example:8080")
///     .credentials(Credentials::new().token("mBq1x0Yc")?)
///     .mounted()?;
/// let app: axum::Router = axum::Router::new().route_service("/raft/{*rest}", network.server());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Server {
    shared: Arc<Shared>,
}

impl Server {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// Sends every request outside `/raft/` to `service`, such as an axum `Router`, once it has
    /// passed the credentials and limits. Until then such requests get 503. A later call replaces
    /// the service.
    ///
    /// `service` is cloned for each request. If it holds a [`Raft`], the node runs until
    /// [`shutdown`](raft_core::Node::shutdown), which drops the service.
    pub fn attach<S, B>(&self, service: S)
    where
        S: Service<Request<Body>, Response = Response<B>, Error = Infallible, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        self.shared.install(&self.shared.attached, attached::erase(service));
    }

    /// Lets remote [`Client`](crate::Client)s send any command and query of the service. `raft`
    /// is the node that has this network; it then runs until
    /// [`shutdown`](raft_core::Node::shutdown).
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn serve_clients<S: raft_core::Service>(&self, raft: &Raft<S>) {
        let routes = clients::routes(raft.clone(), self.shared.clone());
        self.shared.install(&self.shared.clients, routes);
    }

    /// Collects a request body of up to `limit` bytes, within the server's
    /// [`Limits`](crate::Limits). The result may share a larger buffer, so copy what you keep.
    /// Dropping the future discards the body.
    ///
    /// # Errors
    ///
    /// 413 if it is too large and 503 if too many bytes are arriving, both before memory is taken
    /// for it; 408 if it is too slow; 400 if it breaks off.
    pub async fn read_body<B>(&self, body: B, limit: usize) -> Result<Bytes, ApiError>
    where
        B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        Ok(self.shared.read_body(Body::new(body), limit).await?.0)
    }

    /// Counts `answer` toward [`answer_memory`](crate::Limits::answer_memory) until the result is
    /// dropped. Make the result the response's body, and it counts until it is sent.
    ///
    /// # Errors
    ///
    /// 503 if there is no room. That tells the caller that nothing was applied, so use this for
    /// reads only.
    pub fn admit_answer(&self, answer: Bytes) -> Result<Bytes, ApiError> {
        self.shared.outbox.admit(answer)
    }
}

impl<B> Service<Request<B>> for Server
where
    B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (shared, request) = (self.shared.clone(), request.map(Body::new));
        Box::pin(async move {
            let rights =
                shared.gate.rights(&shared.credentials, Rights::Stranger, request.headers());
            Ok(shared.respond(request, rights).await)
        })
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.shared.address).finish_non_exhaustive()
    }
}
