//! Makes one system call carry many HTTP/2 responses.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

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

/// Hides a socket's vectored writes. With them, h2 flushes after each body of 256 bytes or more;
/// without them, of 1 KiB or more.
pub(super) struct Unvectored<S>(pub S);

impl<S: AsyncRead + Unpin> AsyncRead for Unvectored<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Unvectored<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
