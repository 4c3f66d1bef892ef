//! The receiving end of a link.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::wire::{Inbox, Reply};
use crate::dial::Socket;

/// How long a refused sender has to read the reason.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Progress {
    bytes: AtomicU64,
    /// The node is making the link wait, which is no fault of the link.
    delivering: AtomicBool,
    news: Notify,
}

/// Delivers frames until the link ends.
pub(crate) async fn receive<F: Future<Output = raft_core::Result<()>>>(
    socket: impl Socket,
    deliver: impl FnMut(Bytes) -> F,
    sender_timeout: Duration,
    idle_timeout: Duration,
) -> io::Result<()> {
    let (mut input, mut output) = tokio::io::split(socket);
    let progress = Progress::default();
    let ended = tokio::select! {
        // Receipts go first, or a busy link would use up the task's turn without sending one.
        biased;
        failed = confirm(&mut output, &progress, sender_timeout / 4, idle_timeout) => return failed,
        ended = read_frames(&mut input, &progress, deliver) => ended,
    };
    if let Err(cause) = &ended {
        let explain = async {
            reply(&mut output, Reply::Refusal(cause.to_string())).await?;
            output.shutdown().await?;
            // Closing with unread input would reset the connection, and lose the reason.
            tokio::io::copy(&mut input, &mut tokio::io::sink()).await
        };
        let _best_effort = timeout(LINGER, explain).await;
    }
    ended
}

async fn read_frames<F: Future<Output = raft_core::Result<()>>>(
    input: &mut (impl AsyncRead + Unpin),
    progress: &Progress,
    mut deliver: impl FnMut(Bytes) -> F,
) -> io::Result<()> {
    let mut inbox = Inbox::default();
    loop {
        let size = input.read_buf(inbox.room()?).await?;
        if size == 0 {
            return Ok(());
        }
        progress.bytes.fetch_add(size as u64, Relaxed);
        progress.news.notify_one();
        progress.delivering.store(true, Relaxed);
        while let Some(frame) = inbox.next_frame()? {
            deliver(frame).await.map_err(io::Error::other)?;
        }
        progress.delivering.store(false, Relaxed);
    }
}

/// Sends a receipt each `period` while there is progress to report. It ends only by failing.
async fn confirm(
    output: &mut (impl AsyncWrite + Unpin),
    progress: &Progress,
    period: Duration,
    idle_timeout: Duration,
) -> io::Result<()> {
    let mut confirmed = 0;
    loop {
        while progress.bytes.load(Relaxed) == confirmed && !progress.delivering.load(Relaxed) {
            timeout(idle_timeout, progress.news.notified()).await?;
        }
        sleep(period).await;
        confirmed = progress.bytes.load(Relaxed);
        timeout(idle_timeout, reply(output, Reply::Receipt(confirmed))).await??;
    }
}

async fn reply(output: &mut (impl AsyncWrite + Unpin), reply: Reply) -> io::Result<()> {
    output.write_all(&reply.encode()).await?;
    output.flush().await
}
