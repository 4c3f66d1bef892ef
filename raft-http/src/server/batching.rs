//! Makes one system call carry many HTTP/2 responses.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::future::poll_immediate;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Drives a connection. While it is `busy`, the tasks that are ready run first: tokio would
/// otherwise switch to the connection after each response, and send that alone.
pub(super) async fn drive<F: Future>(
    mut connection: Pin<&mut F>,
    busy: impl Fn() -> bool,
) -> F::Output {
    loop {
        if let Some(ended) = poll_immediate(connection.as_mut()).await {
            return ended;
        }
        // Sleeps until the connection wakes this task.
        let mut woken = false;
        std::future::poll_fn(|_| {
            if std::mem::replace(&mut woken, true) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        if busy() {
            tokio::task::yield_now().await;
        }
    }
}

/// Hides a socket's vectored writes from HTTP/2. With them, h2 flushes after each body of 256
/// bytes or more; without them, of 1 KiB or more. HTTP/1 keeps them, or hyper would copy each
/// body to a buffer that no limit counts.
pub(super) struct Unvectored<S> {
    socket: S,
    /// Known after the first read, which is before hyper asks.
    is_http2: Option<bool>,
}

impl<S> Unvectored<S> {
    pub fn new(socket: S) -> Self {
        Self { socket, is_http2: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Unvectored<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        self.is_http2.get_or_insert_with(|| buffer.filled().starts_with(b"PRI "));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Unvectored<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.is_http2 != Some(true) && self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
