//! Request and response bodies.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, mem};

use bytes::Bytes;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use raft_core::{BoxError, ErrorKind};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::ApiError;
use crate::quota::{Quota, Share};
use crate::text::with_causes;

/// How long the rest of a refused request is read and thrown away.
const LINGER: Duration = Duration::from_secs(5);

/// The body of a request or a response. Make one from bytes or text with `into`; the default is
/// empty. Read a request's with [`Server::read_body`](crate::Server::read_body).
#[derive(Default)]
pub struct Body {
    source: Source,
    received: usize,
    limit: Option<usize>,
    lingers: bool,
}

#[derive(Default)]
enum Source {
    #[default]
    Ended,
    Whole(Bytes),
    Incoming(Incoming),
    Other(UnsyncBoxBody<Bytes, BoxError>),
}

impl Body {
    /// Wraps any other body, such as a stream.
    pub fn new<B>(body: B) -> Self
    where
        B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let mut slot = Some(body);
        let any: &mut dyn Any = &mut slot;
        if let Some(ours) = any.downcast_mut::<Option<Self>>().and_then(Option::take) {
            return ours;
        }
        let boxed = |body: B| Source::Other(body.map_err(Into::into).boxed_unsync());
        Self::of(slot.map_or(Source::Ended, boxed))
    }

    pub(crate) fn incoming(body: Incoming) -> Self {
        Self::of(Source::Incoming(body))
    }

    fn of(source: Source) -> Self {
        Self { source, received: 0, limit: None, lingers: false }
    }

    pub(crate) fn is_whole(&self) -> bool {
        matches!(self.source, Source::Ended | Source::Whole(_))
    }

    /// Closing an HTTP/1 connection with unread input resets it, and a caller that is still
    /// sending would never see why it was refused.
    pub(crate) fn linger_when_dropped(&mut self) {
        self.lingers = true;
    }

    /// Refuses a declared length over `limit` now, and an undeclared one once it gets there.
    pub(crate) fn limit(&mut self, limit: usize) -> Result<(), ApiError> {
        let limit = self.limit.map_or(limit, |earlier| earlier.min(limit));
        self.limit = Some(limit);
        if self.size_hint().lower() > limit as u64 { Err(too_large(limit)) } else { Ok(()) }
    }

    /// Collects the body, with no budget but `limit`.
    pub(crate) async fn read(self, limit: usize) -> Result<Bytes, ApiError> {
        Ok(self.read_counted(limit, &Quota::new(usize::MAX)).await?.0)
    }

    /// Collects the body. `memory` is charged before any is allocated, until the share is dropped.
    pub(crate) async fn read_counted(
        mut self,
        limit: usize,
        memory: &Arc<Quota>,
    ) -> Result<(Bytes, Share), ApiError> {
        self.limit(limit)?;
        let overloaded = || {
            ApiError::of(ErrorKind::Overloaded, "too many request bodies are arriving; try again")
        };
        let declared = self.size_hint().lower() as usize;
        let mut share = memory.take(declared).ok_or_else(overloaded)?;
        let mut whole = Vec::new();
        while let Some(frame) = self.frame().await {
            let Ok(chunk) = frame.map_err(broken)?.into_data() else { continue };
            if whole.is_empty() && self.is_end_stream() && share.grow_to(chunk.len()) {
                return Ok((complete(chunk, declared)?, share));
            }
            let needed = whole.len() + chunk.len();
            if needed > whole.capacity() {
                let capacity = (whole.capacity() * 2).min(limit).max(needed).max(declared);
                if !share.grow_to(capacity) {
                    return Err(overloaded());
                }
                whole.reserve_exact(capacity - whole.len());
            }
            whole.extend_from_slice(&chunk);
        }
        Ok((complete(whole.into(), declared)?, share))
    }
}

/// A server that we are mounted in may report a stream that was reset as one that ended.
fn complete(body: Bytes, declared: usize) -> Result<Bytes, ApiError> {
    if body.len() < declared {
        return Err(broken(format!("{} of {declared} bytes arrived", body.len()).into()));
    }
    Ok(body)
}

fn too_large(limit: usize) -> ApiError {
    ApiError::of(ErrorKind::TooLarge, format!("the body is over the limit of {limit} bytes"))
}

fn broken(cause: BoxError) -> ApiError {
    match cause.downcast::<ApiError>() {
        Ok(ours) => *ours,
        Err(cause) => ApiError::invalid(format!("the body broke off: {}", with_causes(&*cause))),
    }
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = match &mut self.source {
            Source::Ended => None,
            Source::Whole(bytes) if bytes.is_empty() => None,
            Source::Whole(bytes) => Some(Frame::data(mem::take(bytes))),
            Source::Incoming(body) => ready!(Pin::new(body).poll_frame(cx)).transpose()?,
            Source::Other(body) => ready!(Pin::new(body).poll_frame(cx)).transpose()?,
        };
        let Some(frame) = frame else {
            self.source = Source::Ended;
            return Poll::Ready(None);
        };
        self.received = self.received.saturating_add(frame.data_ref().map_or(0, Bytes::len));
        Poll::Ready(Some(match self.limit {
            Some(limit) if self.received > limit => Err(too_large(limit).into()),
            _ => Ok(frame),
        }))
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Ended => true,
            Source::Whole(bytes) => bytes.is_empty(),
            Source::Incoming(body) => body.is_end_stream(),
            Source::Other(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Ended => SizeHint::with_exact(0),
            Source::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Incoming(body) => body.size_hint(),
            Source::Other(body) => body.size_hint(),
        }
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        if self.lingers
            && !self.is_end_stream()
            && let Ok(runtime) = Handle::try_current()
        {
            let mut rest = Self::of(mem::take(&mut self.source));
            let discard = async move { while let Some(Ok(_)) = rest.frame().await {} };
            runtime.spawn(async move { timeout(LINGER, discard).await });
        }
    }
}

macro_rules! from_whole {
    ($($type:ty),*) => {$(
        impl From<$type> for Body {
            fn from(whole: $type) -> Self {
                Self::of(Source::Whole(whole.into()))
            }
        }
    )*};
}

from_whole!(Bytes, Vec<u8>, String, &'static str);

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, stream};
    use http_body_util::StreamBody;
    use proptest::prelude::*;

    use super::*;

    /// Declares six bytes, and ends cleanly after its chunks.
    struct SixBytes(Vec<&'static str>);

    impl HttpBody for SixBytes {
        type Data = Bytes;
        type Error = BoxError;

        fn poll_frame(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
        ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
            Poll::Ready(self.0.pop().map(|chunk| Ok(Frame::data(chunk.into()))))
        }

        fn is_end_stream(&self) -> bool {
            self.0.is_empty()
        }

        fn size_hint(&self) -> SizeHint {
            SizeHint::with_exact(6)
        }
    }

    #[tokio::test]
    async fn a_body_that_ends_short_of_its_declared_length_is_refused() {
        for chunks in [vec![], vec!["aaaaa"], vec!["aa", "aaa"]] {
            let error = Body::new(SixBytes(chunks)).read(100).await.unwrap_err();
            assert!(error.status() == 400 && error.to_string().contains("of 6 bytes"), "{error}");
        }
        assert_eq!(Body::new(SixBytes(vec!["aaa"; 2])).read(100).await.unwrap(), "aaaaaa");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_body_is_read_whole_or_refused_and_its_memory_comes_back(
            chunks in prop::collection::vec(any::<Vec<u8>>(), 0..8), limit in 0..500_usize,
        ) {
            let whole = chunks.concat();
            let frames =
                chunks.into_iter().map(Bytes::from).map(Frame::data).map(Ok::<_, BoxError>);
            let memory = Quota::new(limit);
            let body = Body::new(StreamBody::new(stream::iter(frames)));
            let expected =
                if whole.len() > limit { Err(too_large(limit)) } else { Ok(whole.into()) };
            let read = body.read_counted(limit, &memory).now_or_never().unwrap();
            prop_assert_eq!(read.map(|(bytes, _)| bytes), expected);
            prop_assert_eq!(memory.used(), 0);
        }
    }
}
