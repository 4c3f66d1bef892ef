//! Opening connections.

mod names;
#[cfg(all(test, target_os = "linux"))]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::Credentials;
use crate::address::Address;
use crate::text::{about, invalid};
use names::Name;
pub(crate) use names::{Names, resolve};

/// How long one of a name's addresses is tried alone.
const HEAD_START: Duration = Duration::from_millis(50);
/// How long a failure at a name's known addresses waits to hear whether the name has moved.
const LOOKUP_GRACE: Duration = Duration::from_millis(20);

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// Tells whether the name turned out to lead elsewhere than to the remembered address that was
/// dialed. Another node may have that address now.
pub(crate) type Moved = BoxFuture<'static, bool>;

pub(crate) struct Dialed {
    pub socket: TokioIo<Box<dyn Socket>>,
    pub moved: Option<Moved>,
}

/// `protocol` is the ALPN name.
pub(crate) async fn dial(
    address: &Address,
    names: &Names,
    credentials: &Credentials,
    protocol: &[u8],
) -> io::Result<Dialed> {
    let (stream, moved) = match address.ip() {
        Some(ip) => (connect((ip, address.port).into()).await?, None),
        None => {
            let name = names.for_dial(address);
            let stream = connect_by_name(&name).await?;
            let reached = stream.peer_addr()?;
            // A server that gives other addresses each time would otherwise end every link.
            let settled = !name.known.changed;
            let moved = name.lookup.map(move |answer| !answer.addresses.contains(&reached));
            (stream, settled.then(|| moved.boxed()))
        }
    };
    let socket: Box<dyn Socket> = match &credentials.tls {
        Some(tls) => Box::new(tls.connect(address.bare_host(), protocol, stream).await?),
        None => Box::new(stream),
    };
    Ok(Dialed { socket: TokioIo::new(socket), moved })
}

/// Dials the known addresses at once, and turns to new ones if the lookup brings any.
async fn connect_by_name(Name { known, lookup, dials, .. }: &Name) -> io::Result<TcpStream> {
    let mut at_known = pin!(connect_to_any(&known.addresses, *dials));
    let (answer, failure) = tokio::select! {
        biased;
        ended = &mut at_known, if !known.addresses.is_empty() => match ended {
            Ok(stream) => return Ok(stream),
            Err(failure) => (timeout(LOOKUP_GRACE, lookup.clone()).await.ok(), Some(failure)),
        },
        answer = lookup.clone() => (Some(answer), None),
    };
    let answer = answer.as_ref().unwrap_or(known);
    let ended = match failure {
        _ if answer.addresses != known.addresses => connect_to_any(&answer.addresses, *dials).await,
        Some(failure) => Err(failure),
        None => at_known.await,
    };
    // A refusal tells the node that its peer is gone. But while the name does not resolve, the
    // peer may be well at an address that we cannot learn.
    ended.map_err(|failure| match &answer.failure {
        Some(why) if answer.addresses.is_empty() => io::Error::other(why.clone()),
        Some(why) => io::Error::other(format!("{why}; it was last {failure}")),
        None => failure,
    })
}

/// Taking turns lets a caller get past a name's first address when that node is of no use.
async fn connect_to_any(addresses: &[SocketAddr], turn: usize) -> io::Result<TcpStream> {
    let mut untried = addresses.to_vec();
    untried.rotate_left(turn.checked_rem(addresses.len()).unwrap_or(0));
    let (mut untried, mut tries) = (untried.into_iter(), FuturesUnordered::new());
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
            None => return Err(about(format_args!("at {addresses:?}"), failure)),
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
