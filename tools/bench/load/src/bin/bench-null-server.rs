//! An HTTP/2 server that reads each write and does nothing with it.

use std::net::Ipv4Addr;

use bench_measure as _; // Its allocator.
use clap::Parser;
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;

#[derive(Parser)]
struct Arguments {
    /// The loopback port to listen on
    port: u16,
}

async fn answer(mut request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
    while request.frame().await.transpose()?.is_some() {}
    Ok(Response::new(Full::new(Bytes::from_static(br#"{"index":1}"#))))
}

// One thread: the load client has another.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, Arguments::parse().port)).await?;
    let mut server = http2::Builder::new(TokioExecutor::new());
    server.initial_connection_window_size(4 << 20);
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        tokio::spawn(server.serve_connection(TokioIo::new(socket), service_fn(answer)));
    }
}
