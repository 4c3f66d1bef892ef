//! Routes that are added once the node runs.

use std::sync::Arc;

use futures::future::BoxFuture;
use hyper::{Request, Response};

use crate::{ApiError, Body};

type Answer = Result<Response<Body>, ApiError>;

pub(super) type Routes = Arc<dyn Fn(Request<Body>) -> BoxFuture<'static, Answer> + Send + Sync>;

pub(super) fn erase<F>(handler: impl Fn(Request<Body>) -> F + Send + Sync + 'static) -> Routes
where
    F: Future<Output = Answer> + Send + 'static,
{
    Arc::new(move |request| Box::pin(handler(request)))
}
