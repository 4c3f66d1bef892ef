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
    let handler = Arc::new(handler);
    Arc::new(move |request| {
        let handler = handler.clone();
        // Called within the future, so that it cannot stall or panic the whole connection's task.
        Box::pin(async move { handler(request).await })
    })
}
