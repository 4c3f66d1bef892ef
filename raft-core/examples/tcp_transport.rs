//! A network of your own: plain TCP, with each frame sent as its length and then its bytes.
//!
//! It has no authentication, so it listens on loopback only. Running it checks it with the
//! conformance suite: `cargo run -p raft-core --features testing --example tcp_transport`.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use raft_core::testing::{BrokenRule, check_network};
use raft_core::{Bytes, Endpoint, Lane, Link, RaftNetwork, async_trait};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, oneshot};
use tokio::task::{JoinHandle, JoinSet};

struct Tcp {
    address: SocketAddr,
    listener: Mutex<Option<TcpListener>>,
    /// Dropping the sender stops the task.
    server: Mutex<Option<(oneshot::Sender<()>, JoinHandle<()>)>>,
}

impl Tcp {
    async fn bind(port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        let address = listener.local_addr()?;
        Ok(Self { address, listener: Mutex::new(Some(listener)), server: Mutex::new(None) })
    }
}

#[async_trait]
impl RaftNetwork for Tcp {
    fn address(&self) -> String {
        self.address.to_string()
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        let listener = self.listener.lock().await.take().ok_or(io::ErrorKind::AddrInUse)?;
        let (stop, stopped) = oneshot::channel();
        *self.server.lock().await = Some((stop, tokio::spawn(serve(listener, endpoint, stopped))));
        Ok(())
    }

    // Each link is its own connection, so the lanes cannot hold each other up.
    async fn connect(&self, address: &str, _: Lane) -> io::Result<Box<dyn Link>> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(TcpLink(BufWriter::new(stream))))
    }

    async fn shutdown(&self) {
        if let Some((stop, server)) = self.server.lock().await.take() {
            drop(stop);
            let _ = server.await;
        }
    }
}

async fn serve(listener: TcpListener, endpoint: Endpoint, mut stopped: oneshot::Receiver<()>) {
    let mut links = JoinSet::new();
    loop {
        tokio::select! {
            _ = &mut stopped => break,
            Some(_) = links.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => drop(links.spawn(receive(stream, endpoint.clone()))),
                // Probably out of file descriptors, which passes.
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            },
        }
    }
    // The listener goes first, so that a peer which sees its link close is then refused.
    drop(listener);
    links.shutdown().await;
}

async fn receive(stream: TcpStream, endpoint: Endpoint) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let size = stream.read_u32().await? as usize;
        if size > Endpoint::MAX_FRAME_SIZE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut frame = vec![0; size];
        stream.read_exact(&mut frame).await?;
        endpoint.deliver(frame.into()).await.map_err(io::Error::other)?;
    }
}

struct TcpLink(BufWriter<TcpStream>);

#[async_trait]
impl Link for TcpLink {
    async fn send(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        for frame in frames {
            self.0.write_u32(frame.len() as u32).await?;
            self.0.write_all(&frame).await?;
        }
        self.0.flush().await
    }

    // The peer never writes, so a read ends only when the connection does.
    async fn closed(&mut self) -> io::Error {
        self.0.read_u8().await.err().unwrap_or_else(|| io::ErrorKind::InvalidData.into())
    }
}

#[tokio::main]
async fn main() -> Result<(), BrokenRule> {
    check_network(async || Tcp::bind(0).await).await?;
    println!("The TCP transport keeps every rule of the conformance suite.");
    Ok(())
}

#[test]
fn tcp_transport_conforms() -> Result<(), BrokenRule> {
    main()
}
