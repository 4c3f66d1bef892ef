//! The stream behind a watch or a subscription.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};

use crate::{Emits, Error, ErrorKind, EventPage, Index, Indexed, Result};

/// The answers of [`Raft::watch_query`](crate::Raft::watch_query), or the events of
/// [`Raft::subscribe`](crate::Raft::subscribe). It works only while it is polled, so a slow reader
/// slows nothing. It does not keep a node running. As a `Stream`, it ends after its first error.
#[must_use]
pub struct Changes<T> {
    items: BoxStream<'static, Result<Indexed<T>>>,
    end: Option<Error>,
}

fn ended() -> Error {
    Error::new(ErrorKind::Stopped, "the stream has ended")
}

impl<T> Changes<T> {
    /// Wraps a stream, for a remote client of your own.
    pub fn new(items: impl Stream<Item = Result<Indexed<T>>> + Send + 'static) -> Self {
        Self { items: items.boxed(), end: None }
    }

    /// Waits for the next change, with no deadline. Dropping the future loses nothing.
    ///
    /// # Errors
    ///
    /// Whatever ended the stream, at this and every later call.
    pub async fn recv(&mut self) -> Result<Indexed<T>> {
        self.next().await.unwrap_or_else(|| Err(self.end.clone().unwrap_or_else(ended)))
    }
}

impl<E: Send + 'static> Changes<Vec<E>> {
    /// The events after `after`, for a remote client of your own. `read` gives the page that
    /// follows a cursor, as [`Node::read_events`](crate::Node::read_events) does.
    pub fn of_pages<S, F>(after: Index, read: impl Fn(Index) -> F + Send + 'static) -> Self
    where
        S: Emits<Event = E>,
        F: Future<Output = Result<EventPage>> + Send + 'static,
    {
        let pages = stream::try_unfold(after, move |after| {
            let page = read(after);
            async move {
                let page = page.await?;
                Result::Ok(Some((
                    stream::iter(page.decode::<S>().collect::<Vec<_>>()),
                    page.through,
                )))
            }
        });
        Self::new(pages.try_flatten())
    }
}

impl<T> Stream for Changes<T> {
    type Item = Result<Indexed<T>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.end.is_some() {
            return Poll::Ready(None);
        }
        let item = ready!(self.items.poll_next_unpin(cx));
        self.end = match &item {
            Some(item) => item.as_ref().err().cloned(),
            None => Some(ended()),
        };
        Poll::Ready(item)
    }
}

impl<T> fmt::Debug for Changes<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("end", &self.end).finish_non_exhaustive()
    }
}
