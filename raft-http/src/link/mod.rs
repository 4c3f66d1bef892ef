//! Peer links: an HTTP/1.1 upgrade to a stream of frames.
//!
//! The request names the sender's timeout, and the response names the receiver's. See [`wire`]
//! for what follows.

mod receiver;
mod sender;
#[cfg(test)]
mod tests;
mod wire;

use std::io;
use std::time::Duration;

use hyper::header::{CONNECTION, HOST, HeaderValue, UPGRADE};
use hyper::upgrade::{self, Upgraded};
use hyper::{HeaderMap, Request, StatusCode};
use hyper_util::rt::TokioIo;
use raft_core::{Endpoint, ErrorKind, Lane};

use crate::address::Address;
use crate::dial::{Dialed, Names, dial};
use crate::text::with_causes;
use crate::{ApiError, Body, Credentials, api, pool};
pub(crate) use receiver::receive;
use sender::Sender;

const PROTOCOL: &str = "raft-link/1";
// These two are for logs and proxies. The node checks who sent each frame.
pub(crate) const FROM_HEADER: &str = "raft-from";
pub(crate) const LANE_HEADER: &str = "raft-lane";
const TIMEOUT_HEADER: &str = "raft-timeout-ms";

pub(crate) async fn open(
    address: &Address,
    names: &Names,
    credentials: &Credentials,
    endpoint: &Endpoint,
    lane: Lane,
) -> io::Result<Sender<TokioIo<Upgraded>>> {
    let timeout = endpoint.link_timeout();
    let failed = |error: hyper::Error| io::Error::other(with_causes(&error));
    let Dialed { socket, moved } = dial(address, names, credentials, b"http/1.1").await?;
    let (mut requests, connection) =
        hyper::client::conn::http1::handshake(socket).await.map_err(failed)?;
    let request = Request::get(api::LINK)
        .header(HOST, address.to_string())
        .header(FROM_HEADER, endpoint.node().id().get())
        .header(LANE_HEADER, format!("{lane:?}").to_ascii_lowercase());
    let mut request = request.body(Body::default()).map_err(io::Error::other)?;
    announce(request.headers_mut(), timeout);
    credentials.show(request.headers_mut());

    let exchange = async move {
        let response = requests.send_request(request).await.map_err(failed)?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            let refusal = pool::refusal(response.map(Body::incoming)).await;
            return Err(io::Error::other(format!("it refused the link: {}", refusal.message())));
        }
        let idle_timeout = announced(response.headers()).map_err(io::Error::other)?;
        let upgraded = upgrade::on(response).await.map_err(failed)?;
        Ok(Sender::new(TokioIo::new(upgraded), timeout, idle_timeout).unless(moved))
    };
    // The connection's own failure reaches the exchange too.
    let drive = async {
        let _ended = connection.with_upgrades().await;
        std::future::pending().await
    };
    tokio::select! {
        link = exchange => link,
        never = drive => never,
    }
}

pub(crate) fn announce(headers: &mut HeaderMap, timeout: Duration) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static(PROTOCOL));
    headers.insert(TIMEOUT_HEADER, u32::try_from(timeout.as_millis()).unwrap_or(u32::MAX).into());
}

/// `Upgrade` is a list, so a later release can offer this version next to its own.
pub(crate) fn announced(headers: &HeaderMap) -> Result<Duration, ApiError> {
    let offered = headers.get(UPGRADE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !offered.split(',').any(|protocol| protocol.trim() == PROTOCOL) {
        let message = format!("this node speaks {PROTOCOL}, but the peer offers {offered:?}");
        return Err(ApiError::of(ErrorKind::Mismatch, message));
    }
    let millis: u32 = api::required_header(headers, TIMEOUT_HEADER)?;
    Ok(Duration::from_millis(millis.max(4).into()))
}
