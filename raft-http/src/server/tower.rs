//! Adapters for tower and axum.

use std::convert::Infallible;
use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::body::Body as HttpBody;
use hyper::{Request, Response};
use raft_core::BoxError;
use tower_service::Service;

use crate::{Body, Server};

impl Server {
    /// Like [`attach`](Self::attach), for a tower service such as an axum `Router`. It is cloned
    /// for each request. This needs the feature `tower`.
    ///
    /// ```
    /// # fn example(server: raft_http::Server) {
    /// use axum::{Router, routing::get};
    ///
    /// server.attach_service(Router::new().route("/hello", get("hello")));
    /// # }
    /// ```
    pub fn attach_service<S, B>(&self, service: S)
    where
        S: Service<Request<Body>, Response = Response<B>, Error = Infallible, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        self.attach(move |request| {
            let mut service = service.clone();
            async move {
                let Ok(()) = poll_fn(|cx| service.poll_ready(cx)).await;
                let Ok(response) = service.call(request).await;
                Ok(response.map(Body::new))
            }
        });
    }
}

/// Calls [`Server::respond`]. This needs the feature `tower`.
///
/// ```
/// # fn example(network: raft_http::HttpNetwork) {
/// let app: axum::Router = axum::Router::new().route_service("/raft/{*rest}", network.server());
/// # }
/// ```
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
        Box::pin(self.respond(request).map(Ok))
    }
}
