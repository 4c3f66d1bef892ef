//! Answering requests.

mod access;
mod admin;
mod attached;
mod batching;
mod clients;
mod cluster;
mod descriptors;
mod dispatch;
mod links;
pub(crate) mod listener;
mod metrics;
mod outbox;
mod port;
mod rejections;
pub(crate) mod semantics;
mod shared;
#[cfg(feature = "tower")]
mod tower;
mod ui;
mod upkeep;

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use http_body_util::StreamBody;
use hyper::body::{Body as HttpBody, Frame};
use hyper::{Request, Response};
use raft_core::{BoxError, ErrorKind, Raft, Service};

use crate::credentials::Rights;
use crate::{ApiError, Body};
pub(crate) use port::Port;
pub(crate) use shared::Shared;

/// The routes of an [`HttpNetwork`](crate::HttpNetwork). Clones are cheap, and share them.
///
/// Paths under `/raft/` are this crate's, and later releases add more. All others are the
/// service's own: see [`attach`](Self::attach).
#[derive(Clone)]
pub struct Server {
    shared: Arc<Shared>,
}

impl Server {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// Sends every request outside `/raft/` to `handler`, once it has passed the credentials and
    /// limits. Until then such requests get 503. A later call replaces the handler. For an axum
    /// `Router`, the feature `tower` has `attach_service`.
    ///
    /// A response with neither `Cache-Control` nor `Expires` gets `Cache-Control: no-cache`. Call
    /// [`check_headers`](crate::check_headers) before you act on a request.
    ///
    /// The handler's future is dropped if its caller leaves, or after
    /// [`handler_timeout`](crate::Limits::handler_timeout). If `handler` holds a [`Raft`], the
    /// node runs until [`shutdown`](raft_core::Node::shutdown), which drops the handler.
    ///
    /// ```
    /// # struct Counter;
    /// # impl raft_core::Service for Counter {
    /// #     type Command = i64; type Response = i64; type Query = (); type Answer = i64;
    /// # }
    /// # fn example(server: raft_http::Server, raft: raft_core::Raft<Counter>) {
    /// use raft_http::http::StatusCode;
    /// use raft_http::{ApiError, json_response};
    ///
    /// server.attach(move |request| {
    ///     let raft = raft.clone();
    ///     async move {
    ///         match (request.method().as_str(), request.uri().path()) {
    ///             ("POST", "/count") => Ok(json_response(&raft.propose(1).await?)),
    ///             ("GET", "/count") => Ok(json_response(&raft.query(()).await?)),
    ///             _ => Err(ApiError::new(StatusCode::NOT_FOUND, "not_found", "try /count")),
    ///         }
    ///     }
    /// });
    /// # }
    /// ```
    pub fn attach<H, F>(&self, handler: H)
    where
        H: Fn(Request<Body>) -> F + Send + Sync + 'static,
        F: Future<Output = Result<Response<Body>, ApiError>> + Send + 'static,
    {
        self.shared.install(&self.shared.attached, attached::erase(handler));
    }

    /// Answers a request that your own server took for a
    /// [mounted](crate::NetworkBuilder::mounted) network. Pass it whole, since a peer's upgrade is
    /// among its extensions. Every failure is a response. Dropping the future is safe; a write or
    /// a change that it began may still take effect.
    ///
    /// ```
    /// # fn main() -> raft_core::Result<()> {
    /// use axum::{Router, extract::Request, routing::any};
    /// use raft_http::{Credentials, HttpNetwork};
    ///
    /// let network = HttpNetwork::builder()
    ///     .advertise("node1.example:8080")
    ///     .credentials(Credentials::new().token("mBq1x0Yc")?)
    ///     .mounted()?;
    /// let server = network.server();
    /// let raft_routes = any(move |request: Request| server.respond(request));
    /// let app: Router = Router::new().route("/raft/{*rest}", raft_routes);
    /// # Ok(()) }
    /// ```
    pub fn respond<B>(
        &self,
        request: Request<B>,
    ) -> impl Future<Output = Response<Body>> + Send + use<B>
    where
        B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let (shared, request) = (self.shared.clone(), request.map(Body::new));
        async move {
            let rights =
                shared.gate.rights(&shared.credentials, Rights::Stranger, request.headers());
            dispatch::respond(shared, request, rights).await
        }
    }

    /// Lets remote [`Client`](crate::Client)s send any command and query of the service. `raft`
    /// is the node that has this network; it then runs until
    /// [`shutdown`](raft_core::Node::shutdown). [`Client`](crate::Client) has an example.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn serve_clients<S: Service>(&self, raft: &Raft<S>) {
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

    /// Makes the body of a response that stays open, such as a feed of events. It counts toward
    /// [`max_streams`](crate::Limits::max_streams), and ends when the server stops.
    ///
    /// A chunk is asked for only when the caller has taken most of the earlier ones. So one that
    /// does not read holds a chunk, and under 512 KiB more.
    ///
    /// # Errors
    ///
    /// 503 if too many are open.
    pub fn admit_stream(
        &self,
        chunks: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<Body, ApiError> {
        let Shared { streams, stopping, .. } = &*self.shared;
        let share = streams.take(1).ok_or_else(|| {
            let message = format!("{} streams are open, which is the limit", streams.limit());
            ApiError::of(ErrorKind::Overloaded, message)
        })?;
        let frames = chunks.take_until(stopping.clone().cancelled_owned()).map(move |chunk| {
            let _counted = &share;
            Ok::<_, Infallible>(Frame::data(chunk))
        });
        Ok(Body::new(StreamBody::new(frames)))
    }

    /// Shows a count of your own among the metrics, as `raft_service_{name}_total`. `read` is
    /// called at each scrape, must not block, and is dropped at
    /// [`shutdown`](raft_core::Node::shutdown). A later call with the same name replaces it.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](raft_core::ErrorKind::InvalidConfig) unless `name` is in snake case and
    /// `help` is one plain line.
    pub fn add_counter(
        &self,
        name: &'static str,
        help: &'static str,
        read: impl Fn() -> u64 + Send + Sync + 'static,
    ) -> raft_core::Result<()> {
        self.shared.counters.add(name, help, Arc::new(read))
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.shared.address).finish_non_exhaustive()
    }
}
