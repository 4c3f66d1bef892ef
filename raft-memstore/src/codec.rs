//! Streams a serde value in the default encoding. Serde blocks, so it runs on a blocking thread
//! at the far end of a short queue.

use std::io::{self, BufRead, BufWriter, Read, Write};
use std::sync::{Arc, OnceLock};

use futures::stream::{self, Stream, StreamExt};
use raft_core::encoding::{self, WrittenState};
use raft_core::{BoxError, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

const CHUNK_SIZE: usize = 256 << 10;
const QUEUED_CHUNKS: usize = 2;

/// Before the stream ends, `written` is set and the value is dropped.
pub(crate) fn encode<T>(
    value: T,
    written: Arc<OnceLock<WrittenState>>,
) -> impl Stream<Item = io::Result<Bytes>> + Send
where
    T: Serialize + DeserializeOwned + Send + Sync + 'static,
{
    let (sender, mut receiver) = mpsc::channel(QUEUED_CHUNKS);
    let encoder = spawn_blocking(move || {
        let mut writer = BufWriter::with_capacity(CHUNK_SIZE, ChunkWriter(sender));
        let state = encoding::write_state(&value, &mut writer)
            .map_err(|cause| io::Error::other(format!("the state does not encode: {cause}")))?;
        written.get_or_init(|| state);
        writer.flush()
    });
    // The queue also closes on an error or a panic, which must not pass for the value's end.
    let failure = stream::once(encoder).filter_map(|outcome| async {
        outcome.unwrap_or_else(|panic| Err(io::Error::other(panic))).err().map(Err)
    });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure)
}

pub(crate) async fn decode<T>(
    mut chunks: impl Stream<Item = io::Result<Bytes>> + Unpin,
) -> Result<T, BoxError>
where
    T: DeserializeOwned + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(QUEUED_CHUNKS);
    let reader = ChunkReader { receiver, chunk: Bytes::new(), position: 0 };
    let decoder = spawn_blocking(move || encoding::read_state(reader));
    // Read on after the decoder gives up: damage is reported last, and is the better explanation.
    while let Some(chunk) = chunks.next().await {
        let _ = sender.send(chunk?).await;
    }
    drop(sender);
    decoder.await?.map_err(|cause| format!("the snapshot's state does not decode: {cause}").into())
}

struct ChunkWriter(mpsc::Sender<Bytes>);

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let size = bytes.len().min(CHUNK_SIZE);
        let chunk = Bytes::copy_from_slice(&bytes[..size]);
        self.0.blocking_send(chunk).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(size)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct ChunkReader {
    receiver: mpsc::Receiver<Bytes>,
    chunk: Bytes,
    position: usize,
}

impl BufRead for ChunkReader {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.position == self.chunk.len()
            && let Some(chunk) = self.receiver.blocking_recv()
        {
            (self.chunk, self.position) = (chunk, 0);
        }
        Ok(&self.chunk[self.position..])
    }

    #[inline]
    fn consume(&mut self, size: usize) {
        self.position += size;
    }
}

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.fill_buf()?.read(buffer)?;
        self.consume(size);
        Ok(size)
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use futures::TryStreamExt;
    use serde::{Deserialize, Serializer, ser};

    use super::*;

    async fn chunks_of<T>(value: T) -> io::Result<Vec<Bytes>>
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        encode(value, Arc::default()).try_collect().await
    }

    #[tokio::test]
    async fn a_large_value_round_trips_in_bounded_chunks() {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(untagged)]
        enum Item {
            Host { address: IpAddr },
            Text(String),
        }
        let host = Item::Host { address: "2001:db8::1".parse().unwrap() };
        let value = vec![Item::Text("x".repeat(10 * CHUNK_SIZE)), host];
        let chunks = chunks_of(value.clone()).await.unwrap();
        assert!(chunks.iter().all(|chunk| chunk.len() <= CHUNK_SIZE));
        assert_eq!(decode::<Vec<Item>>(stream::iter(chunks).map(Ok)).await.unwrap(), value);
    }

    #[tokio::test]
    async fn a_null_in_an_option_is_restored_and_asks_for_version_2() {
        let state = vec![Some(serde_json::Value::Null), None];
        let written = Arc::<OnceLock<_>>::default();
        let chunks = encode(state.clone(), written.clone());
        assert_eq!(decode::<Vec<_>>(Box::pin(chunks)).await.ok(), Some(state));
        assert_eq!(written.get().unwrap().stored_version(), 2);
    }

    #[tokio::test]
    async fn an_encoder_that_fails_or_panics_ends_the_stream_with_an_error() {
        #[derive(Deserialize)]
        struct Faulty {
            panics: bool,
        }
        impl Serialize for Faulty {
            fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
                assert!(!self.panics, "no form");
                Err(ser::Error::custom("no form"))
            }
        }
        for panics in [false, true] {
            let error = chunks_of((1, Faulty { panics })).await.unwrap_err();
            assert!(error.to_string().contains("no form"), "{error}");
        }
    }

    #[tokio::test]
    async fn short_long_and_damaged_streams_are_refused() {
        let whole = Bytes::from(chunks_of("text".to_owned()).await.unwrap().concat());
        let damage = || Err(io::Error::other("bad checksum"));
        for (chunks, cause) in [
            (vec![Ok(whole.slice(..3))], "does not decode"),
            (vec![Ok(whole.clone()), Ok(whole.clone())], "bytes follow"),
            (vec![Ok(whole.clone()), damage()], "bad checksum"),
            (vec![Ok(Bytes::from_static(&[0xc1])), damage()], "bad checksum"),
        ] {
            let error = decode::<String>(stream::iter(chunks)).await.unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
