//! A node's status, as it changes.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream, Stream, StreamExt};

use crate::Status;
use crate::node::Shared;

/// The statuses from [`Node::watch`](crate::Node::watch) or
/// [`Node::changes`](crate::Node::changes). It does not keep the node running.
#[must_use]
pub struct Statuses(BoxStream<'static, Status>);

impl Statuses {
    pub(super) fn new(shared: Arc<Shared>, differ: fn(&Status, &Status) -> bool) -> Self {
        let next = move |(shared, last): (Arc<Shared>, Option<Status>)| async move {
            if last.as_ref().is_some_and(|last| last.stopped) {
                return None;
            }
            let news = |now: &Status| {
                last.as_ref().is_none_or(|last| differ(last, now)).then(|| now.clone())
            };
            let status = shared.status.wait(news).await;
            Some((status.clone(), (shared, Some(status))))
        };
        Self(stream::unfold((shared, None), next).fuse().boxed())
    }

    /// Waits for the next status. `None` follows the one that says that the node has stopped.
    /// Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Status> {
        self.0.next().await
    }
}

impl Stream for Statuses {
    type Item = Status;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Status>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Statuses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Statuses").finish_non_exhaustive()
    }
}
