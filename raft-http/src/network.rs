//! A node's network, and how it is set up.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use raft_core::{Endpoint, Error, ErrorKind, Lane, Link, RaftNetwork, Result, async_trait};
use tokio::task::JoinHandle;

use crate::address::Address;
use crate::dial::resolve;
use crate::server::{Port, Shared, listener};
use crate::text::misconfigured;
use crate::{Credentials, Limits, Server, link};

/// A [`RaftNetwork`] over HTTP. It also serves the admin routes, from the moment the node starts.
///
/// ```no_run
/// # async fn example() -> raft_core::Result<()> {
/// use raft_http::{Credentials, HttpNetwork};
///
/// let network = HttpNetwork::builder()
///     .advertise("node1.example:7001")
///     .credentials(Credentials::new().tls_files("node1.pem", "node1.key", "ca.pem")?)
///     .bind("0.0.0.0:7001")
///     .await?;
/// # Ok(()) }
/// ```
pub struct HttpNetwork {
    shared: Arc<Shared>,
    local_addr: Option<SocketAddr>,
    listener: Mutex<Option<Port>>,
    accepting: Mutex<Option<JoinHandle<()>>>,
}

impl HttpNetwork {
    /// Listens on a loopback address, with no credentials. Port 0 picks a free one. Dropping the
    /// future is safe.
    ///
    /// # Errors
    ///
    /// As for [`NetworkBuilder::bind`].
    pub async fn bind(address: impl AsRef<str>) -> Result<Self> {
        Self::builder().bind(address).await
    }

    /// Begins to set up a network with credentials, limits or another advertised address.
    pub fn builder() -> NetworkBuilder {
        NetworkBuilder::default()
    }

    /// The address that peers dial, as `host:port`.
    pub fn address(&self) -> String {
        self.shared.address.to_string()
    }

    /// Where it listens, unless it is mounted in another server.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.local_addr
    }

    /// The handle for attaching routes and for mounting. Take it before the node takes the network.
    pub fn server(&self) -> Server {
        Server::new(self.shared.clone())
    }
}

#[async_trait]
impl RaftNetwork for HttpNetwork {
    fn address(&self) -> String {
        self.address()
    }

    fn canonical_address(&self, address: &str) -> io::Result<String> {
        Ok(Address::parse_for(address, &self.shared.credentials)?.to_string())
    }

    async fn start(&self, endpoint: Endpoint) -> io::Result<()> {
        self.shared.start(endpoint)?;
        if let Some(listener) = self.listener.lock().take() {
            let accept = listener::accept(listener, self.shared.clone());
            *self.accepting.lock() = Some(tokio::spawn(accept));
        }
        Ok(())
    }

    async fn connect(&self, address: &str, lane: Lane) -> io::Result<Box<dyn Link>> {
        let endpoint = self.shared.endpoint().map_err(io::Error::other)?;
        let credentials = &self.shared.credentials;
        let address = Address::parse_for(address, credentials)?;
        Ok(Box::new(link::open(&address, &self.shared.names, credentials, endpoint, lane).await?))
    }

    async fn shutdown(&self) {
        // The port closes first, so that a peer that sees its link end is refused when it redials.
        self.listener.lock().take();
        let accepting = self.accepting.lock().take();
        if let Some(accepting) = accepting {
            accepting.abort();
            let _cancelled = accepting.await;
        }
        self.shared.stop();
        self.shared.tasks.wait().await;
    }
}

impl Drop for HttpNetwork {
    fn drop(&mut self) {
        if let Some(accepting) = self.accepting.get_mut() {
            accepting.abort();
        }
        self.shared.stop();
    }
}

impl fmt::Debug for HttpNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpNetwork").field("address", &self.address()).finish_non_exhaustive()
    }
}

/// Sets up an [`HttpNetwork`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct NetworkBuilder {
    advertise: Option<String>,
    credentials: Credentials,
    insecure: bool,
    limits: Limits,
}

impl NetworkBuilder {
    /// The address that peers dial. The default is the one listened on.
    pub fn advertise(self, address: impl AsRef<str>) -> Self {
        Self { advertise: Some(address.as_ref().to_owned()), ..self }
    }

    /// What this node asks of its callers, and shows to its peers.
    pub fn credentials(self, credentials: Credentials) -> Self {
        Self { credentials, ..self }
    }

    /// Allows serving beyond loopback with no credentials. Whoever reaches the port can then read,
    /// change or destroy the cluster's data. Credentials that are set are checked all the same.
    pub fn insecure(self, insecure: bool) -> Self {
        Self { insecure, ..self }
    }

    /// Replaces the default limits.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Takes the port. Connections are served once the node starts. Port 0 picks a free one.
    /// Dropping the future is safe.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](ErrorKind::InvalidConfig) if an address, a limit or the credentials are
    /// invalid, if the certificate has expired, or if the address is not on loopback and there are
    /// neither credentials nor [`insecure`](Self::insecure). [`Network`](ErrorKind::Network) if the
    /// name does not resolve or the port cannot be had.
    pub async fn bind(self, address: impl AsRef<str>) -> Result<HttpNetwork> {
        self.validate()?;
        let listen = Address::parse_listen(address.as_ref()).map_err(misconfigured)?;
        Address::check_scheme(address.as_ref(), &self.credentials).map_err(misconfigured)?;
        let advertise = self.advertised()?;
        if let Some(tls) = &self.credentials.tls {
            tls.check_unexpired().map_err(misconfigured)?;
        }
        let failed = |cause: io::Error| {
            Error::new(ErrorKind::Network, format!("cannot listen on {listen}: {cause}"))
        };
        let found = resolve(&listen).await.map_err(failed)?;
        let loopback = found.iter().all(|address| address.ip().to_canonical().is_loopback());
        if !loopback && self.credentials.is_open() && !self.insecure {
            return Err(misconfigured(format!(
                "{listen} is not a loopback address, and anyone who reaches it would control the \
                 cluster; set a token or TLS credentials, or allow it with --insecure \
                 (`insecure(true)` on the builder)"
            )));
        }
        let listener = Port::open(&found).map_err(failed)?;
        let local_addr = listener.local_addr().map_err(failed)?;
        // Debian and its kin map the machine's own name to 127.0.1.1.
        if local_addr.ip().to_canonical().is_loopback() && !listen.is_loopback() {
            tracing::warn!(
                "{host} is {ip} here, a loopback address that other machines cannot reach; to let \
                 them in, listen on 0.0.0.0:{port} and set --advertise {host}:{port}",
                host = listen.host,
                ip = local_addr.ip(),
                port = local_addr.port(),
            );
        }
        let address = advertise.unwrap_or(Address { port: local_addr.port(), ..listen });
        if address.ip().is_some_and(|ip| ip.is_unspecified()) {
            tracing::warn!(%address, "other machines cannot dial this address; set --advertise");
        }
        if let Some(tls) = &self.credentials.tls {
            tls.warn_unless_valid_for(address.bare_host());
        }
        Ok(self.finish(address, loopback, Some((listener, local_addr))))
    }

    /// Makes a network that does not listen. Route every path under `/raft/` of your own server
    /// to [`Server::respond`]. Yours must speak HTTP/2, and HTTP/1.1 with upgrades.
    ///
    /// Your server accepts the connections, so callers are checked by token only. TLS credentials
    /// serve for dialing peers.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](ErrorKind::InvalidConfig) if there is no valid
    /// [`advertise`](Self::advertise) address; a limit is invalid; there is neither a token nor
    /// [`insecure`](Self::insecure); or there is a client token and no token.
    pub fn mounted(self) -> Result<HttpNetwork> {
        self.validate()?;
        let missing =
            || misconfigured("a mounted network needs `advertise`: your server's address");
        let address = self.advertised()?.ok_or_else(missing)?;
        if self.credentials.has_client_token() && !self.credentials.has_token() {
            return Err(misconfigured(
                "a mounted network checks no certificates, so with a client token alone every \
                 caller would have every right; set a token for peers as well",
            ));
        }
        if !self.credentials.has_token() && !self.insecure {
            return Err(misconfigured(
                "anyone who reaches the mounted routes would control the cluster; set a token, \
                 or allow it with --insecure (`insecure(true)` on the builder)",
            ));
        }
        let loopback = address.is_loopback();
        Ok(self.finish(address, loopback, None))
    }

    fn advertised(&self) -> Result<Option<Address>> {
        self.advertise
            .as_ref()
            .map(|typed| Address::parse_for(typed, &self.credentials).map_err(misconfigured))
            .transpose()
    }

    fn validate(&self) -> Result<()> {
        self.limits.validate()?;
        self.credentials.validate_for_node()
    }

    fn finish(
        self,
        address: Address,
        loopback: bool,
        listening: Option<(Port, SocketAddr)>,
    ) -> HttpNetwork {
        if let Some(tls) = &self.credentials.tls {
            tls.warn_of_expiry();
        }
        let (listener, local_addr) = listening.unzip();
        let checks_tls = listener.is_some() && self.credentials.tls.is_some();
        let open = !self.credentials.has_token() && !checks_tls;
        let shared = Shared::new(address, self.credentials, self.limits, open, loopback);
        HttpNetwork { shared, local_addr, listener: listener.into(), accepting: Mutex::default() }
    }
}
