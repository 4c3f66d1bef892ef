//! Opening connections.

#[cfg(all(test, target_os = "linux"))]
mod moving_names;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::sleep;

use crate::Credentials;
use crate::address::Address;
use crate::text::invalid;

/// How long one of a name's addresses is tried alone.
const HEAD_START: Duration = Duration::from_millis(50);

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// `protocol` is the ALPN name. A failure of TLS itself has the kind `PermissionDenied`.
pub(crate) async fn dial(
    address: &Address,
    credentials: &Credentials,
    protocol: &[u8],
) -> io::Result<TokioIo<Box<dyn Socket>>> {
    // Taking turns lets a client get past a name's first address when that node is of no use.
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let mut found = resolve(address).await?;
    if found.len() > 1 {
        let first = TURN.fetch_add(1, Relaxed) % found.len();
        found.rotate_left(first);
    }
    let stream = connect_to_any(found).await?;
    Ok(TokioIo::new(match &credentials.tls {
        Some(tls) => Box::new(tls.connect(&address.host, protocol, stream).await?),
        None => Box::new(stream),
    }))
}

async fn resolve(address: &Address) -> io::Result<Vec<SocketAddr>> {
    #[cfg(all(test, target_os = "linux"))]
    if let Some(ip) = moving_names::lookup(&address.host) {
        return Ok(vec![(ip, address.port).into()]);
    }
    Ok(lookup_host((address.host.as_str(), address.port)).await?.collect())
}

async fn connect_to_any(found: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut tries) = (found.into_iter(), FuturesUnordered::new());
    let mut failure = invalid("the name has no address");
    loop {
        tries.extend(untried.next().map(connect));
        let ended = tokio::select! {
            ended = tries.next() => ended,
            () = sleep(HEAD_START), if untried.len() > 0 => continue,
        };
        match ended {
            Some(Ok(stream)) => return Ok(stream),
            // Fast failover rests on a refusal, so "no route for IPv6" must not hide one.
            Some(Err(_)) if failure.kind() == io::ErrorKind::ConnectionRefused => {}
            Some(Err(error)) => failure = error,
            None => return Err(failure),
        }
    }
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    // Dialing a free local port can pick that same port as the source, and reach itself.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn a_name_is_refused_only_if_none_of_its_addresses_listens() {
        let live = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let deaf = TcpSocket::new_v4().unwrap();
        deaf.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (live, deaf) = (live.local_addr().unwrap(), deaf.local_addr().unwrap());
        assert_eq!(connect_to_any(vec![deaf, live]).await.unwrap().peer_addr().unwrap(), live);
        let refused = connect_to_any(vec![deaf, deaf]).await.unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::ConnectionRefused);
    }
}
