//! A bad network in front of one node.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use raft_http::HttpNetwork;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    #[default]
    Pass,
    /// About 30 KB a second for each connection.
    Trickle,
    /// Bytes wait until the mode changes.
    Hold,
    /// Connections stay open, and nothing comes out.
    Swallow,
    /// Requests arrive, and no answer gets back.
    SwallowAnswers,
}

#[derive(Default)]
struct State {
    for_new: Mode,
    connections: Vec<Connection>,
}

struct Connection {
    mode: Mode,
    is_bulk: bool,
    carried: usize,
}

#[derive(Clone)]
pub struct Proxy {
    pub address: String,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    /// A network that advertises the proxy's address.
    pub async fn with_network() -> (Self, HttpNetwork) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy =
            Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let network = super::bind(&HttpNetwork::builder().advertise(&proxy.address)).await;
        let (target, accepting) = (network.local_addr().unwrap(), proxy.clone());
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                if let Ok(far) = TcpStream::connect(target).await {
                    tokio::spawn(accepting.clone().relay(near, far));
                }
            }
        });
        (proxy, network)
    }

    pub fn set(&self, for_open: Mode, for_new: Mode) {
        let mut state = self.state.lock();
        state.for_new = for_new;
        state.connections.iter_mut().for_each(|connection| connection.mode = for_open);
    }

    pub fn bulk_bytes(&self) -> usize {
        self.state.lock().connections.iter().filter(|it| it.is_bulk).map(|it| it.carried).sum()
    }

    async fn relay(self, mut near: TcpStream, mut far: TcpStream) -> io::Result<()> {
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let number = {
            let State { for_new, connections } = &mut *self.state.lock();
            connections.push(Connection { mode: *for_new, is_bulk: false, carried: 0 });
            connections.len() - 1
        };
        let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
        tokio::select! {
            ended = self.copy(number, from_near, to_far, false) => ended,
            ended = self.copy(number, from_far, to_near, true) => ended,
        }
    }

    async fn copy(
        &self,
        number: usize,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        answers: bool,
    ) -> io::Result<()> {
        let mut buffer = [0; 1024];
        while let size @ 1.. = from.read(&mut buffer).await? {
            let mode = {
                let connection = &mut self.state.lock().connections[number];
                connection.is_bulk |=
                    String::from_utf8_lossy(&buffer[..size]).contains("raft-lane: bulk");
                connection.carried += size;
                connection.mode
            };
            match mode {
                Mode::Swallow => continue,
                Mode::SwallowAnswers if answers => continue,
                Mode::Hold => {
                    let held = || self.state.lock().connections[number].mode == Mode::Hold;
                    while held() {
                        sleep(Duration::from_millis(20)).await;
                    }
                }
                Mode::Trickle => sleep(Duration::from_millis(size as u64 / 30)).await,
                _ => {}
            }
            to.write_all(&buffer[..size]).await?;
        }
        Ok(())
    }
}
