//! Both ends of a link over an in-memory pipe, on virtual time.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;
use raft_core::{Endpoint, Error, ErrorKind, Link};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::receiver::receive;
use super::sender::Sender;
use super::wire::{Inbox, Outbox, Reply};

const TIMEOUT: Duration = Duration::from_millis(200);
const IDLE: Duration = Duration::from_secs(60);

/// A receiver whose node has room for one frame, and rejects the frame `bad`.
fn receiver(socket: DuplexStream) -> (mpsc::Receiver<Bytes>, JoinHandle<io::Result<()>>) {
    let (queue, frames) = mpsc::channel(1);
    let deliver = move |frame: Bytes| {
        let queue = queue.clone();
        async move {
            if frame == "bad" {
                return Err(Error::new(ErrorKind::Mismatch, "meant for\nnode 9"));
            }
            queue.send(frame).await.map_err(|_| Error::new(ErrorKind::Stopped, "stopped"))
        }
    };
    (frames, tokio::spawn(receive(socket, deliver, TIMEOUT, IDLE)))
}

fn sender() -> (Sender<DuplexStream>, DuplexStream) {
    let (near, far) = duplex(4096);
    (Sender::new(near, TIMEOUT, IDLE), far)
}

#[tokio::test(start_paused = true)]
async fn a_link_that_swallows_bytes_breaks_after_one_timeout_however_much_is_sent() {
    let (mut link, mut far) = sender();
    tokio::spawn(async move { tokio::io::copy(&mut far, &mut tokio::io::sink()).await });
    let start = Instant::now();
    while link.send(vec!["heartbeat".into()]).await.is_ok() {
        assert!(start.elapsed() <= TIMEOUT);
        sleep(TIMEOUT / 5).await;
    }
    assert!(start.elapsed() >= TIMEOUT);
}

#[tokio::test(start_paused = true)]
async fn a_link_that_takes_nothing_breaks_in_a_send_and_after_one() {
    let (mut link, _far) = sender();
    let error = link.send(vec![vec![0; 1 << 20].into()]).await.unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::TimedOut);

    let ((mut link, _far), start) = (sender(), Instant::now());
    link.send(vec!["vote".into()]).await.unwrap();
    assert_eq!((link.closed().await.kind(), start.elapsed()), (io::ErrorKind::TimedOut, TIMEOUT));
}

#[tokio::test(start_paused = true)]
async fn a_busy_node_holds_the_sender_back_without_breaking_the_link() {
    let (mut link, far) = sender();
    let (mut frames, _) = receiver(far);
    let sent: Vec<Bytes> = (0..20).map(|fill| vec![fill; 10_000].into()).collect();
    let sending = tokio::spawn({
        let sent = sent.clone();
        async move { link.send(sent).await.map(|()| link) }
    });
    sleep(3 * IDLE).await;
    assert!(!sending.is_finished());
    for frame in sent {
        assert_eq!(frames.recv().await.unwrap(), frame);
    }
    assert!(sending.await.unwrap().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_trickles_in_keeps_the_link_alive() {
    let ((mut link, far), (relay, inner)) = (sender(), duplex(4096));
    let (mut frames, _) = receiver(inner);
    let ((mut from_sender, mut to_sender), (mut from_node, mut to_node)) =
        (tokio::io::split(far), tokio::io::split(relay));
    tokio::spawn(async move { tokio::io::copy(&mut from_node, &mut to_sender).await });
    tokio::spawn(async move {
        while let Ok(byte) = from_sender.read_u8().await {
            sleep(TIMEOUT / 2).await;
            to_node.write_u8(byte).await.unwrap();
        }
    });
    link.send(vec![vec![7; 100].into()]).await.unwrap();
    tokio::select! {
        error = link.closed() => panic!("{error}"),
        frame = frames.recv() => assert_eq!(frame.unwrap(), vec![7; 100]),
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_link_stays_open_and_delivers_nothing() {
    let (mut link, far) = sender();
    let (mut frames, task) = receiver(far);
    assert!(timeout(10 * IDLE, link.closed()).await.is_err());
    assert!(frames.try_recv().is_err() && !task.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_silent_sender_gets_one_receipt_for_a_burst_and_is_then_dropped() {
    let (mut near, far) = duplex(4096);
    let (_frames, task) = receiver(far);
    for _ in 0..10 {
        near.write_all(&[0; 4]).await.unwrap();
        sleep(Duration::from_millis(1)).await;
    }
    let mut replies = Vec::new();
    near.read_to_end(&mut replies).await.unwrap();
    assert_eq!(replies, [0, 0, 0, 0, 0, 0, 0, 0, 40]);
    assert_eq!(task.await.unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn a_rejected_frame_tells_the_sender_why_and_nothing_after_it_is_delivered() {
    let (mut link, far) = sender();
    let (mut frames, _) = receiver(far);
    let error = link.send(vec!["bad".into(), vec![0; 1 << 20].into()]).await.unwrap_err();
    assert_eq!(error.to_string(), r"the peer refused a frame: meant for\nnode 9");
    assert_eq!(frames.recv().await, None);
}

#[test]
fn an_oversized_frame_is_refused_from_its_header() {
    let mut inbox = Inbox::default();
    let size = Endpoint::MAX_FRAME_SIZE + 1;
    inbox.room().unwrap().extend((size as u32).to_be_bytes());
    assert!(inbox.next_frame().unwrap_err().to_string().contains("over the limit"));
    assert!(inbox.room().is_err());
    assert!(Outbox::default().push(vec![vec![0; size].into()]).is_err());
}

#[test]
fn the_wire_format_is_pinned() {
    let mut outbox = Outbox::default();
    outbox.push(vec!["ab".into(), Bytes::new()]).unwrap();
    assert_eq!(outbox.chunk(), b"\0\0\0\x02ab\0\0\0\0");
    assert_eq!(Reply::Receipt(258).encode(), b"\0\0\0\0\0\0\0\x01\x02");
    assert_eq!(Reply::Refusal("no".into()).encode(), b"\x01\0\x02no");
}

/// Feeds `bytes` to an inbox in reads of at most `step`.
fn cut(mut bytes: impl Buf, step: usize) -> io::Result<Vec<Bytes>> {
    let (mut inbox, mut frames) = (Inbox::default(), Vec::new());
    while bytes.has_remaining() {
        let room = inbox.room()?;
        let size = step.min(room.capacity() - room.len()).min(bytes.chunk().len());
        assert!(size > 0 && room.capacity() <= Endpoint::MAX_FRAME_SIZE + 4);
        room.extend_from_slice(&bytes.chunk()[..size]);
        bytes.advance(size);
        while let Some(frame) = inbox.next_frame()? {
            frames.push(frame);
        }
    }
    Ok(frames)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn frames_survive_any_cut_into_reads(
        sizes in vec(prop_oneof![0..20_usize, 4090..4100_usize, 0..100_000_usize], 0..12),
        step in 1..70_000_usize,
    ) {
        let mut sent: Vec<Bytes> =
            sizes.iter().map(|&size| vec![size as u8; size].into()).collect();
        let mut outbox = Outbox::default();
        outbox.push(sent.clone()).unwrap();
        prop_assert_eq!(outbox.total, outbox.remaining() as u64);
        sent.retain(|frame| !frame.is_empty());
        prop_assert_eq!(cut(outbox, step).unwrap(), sent);
    }

    #[test]
    fn arbitrary_bytes_give_the_same_frames_however_they_arrive(
        bytes in vec(prop_oneof![8 => Just(0), 2 => 0..8_u8, 1 => any::<u8>()], 0..200),
    ) {
        prop_assert_eq!(cut(&bytes[..], 1).ok(), cut(&bytes[..], usize::MAX).ok());
    }

    #[test]
    fn a_reply_decodes_only_once_it_is_whole(count: u64, reason in "[a-zé ]{0,400}") {
        for reply in [Reply::Receipt(count), Reply::Refusal(reason)] {
            let mut buffer = BytesMut::new();
            for byte in reply.encode() {
                prop_assert_eq!(Reply::decode(&mut buffer).unwrap(), None);
                buffer.extend([byte]);
            }
            prop_assert_eq!(Reply::decode(&mut buffer).unwrap(), Some(reply));
            prop_assert!(buffer.is_empty());
        }
    }

    #[test]
    fn a_damaged_reply_is_an_error_or_plain_text(kind in 0..3_u8, rest: Vec<u8>) {
        match Reply::decode(&mut [&[kind, 0], &rest[..]].concat()[..].into()) {
            Ok(Some(Reply::Refusal(reason))) => prop_assert!(!reason.contains(char::is_control)),
            decoded => prop_assert_eq!(decoded.is_err(), kind == 2),
        }
    }
}
