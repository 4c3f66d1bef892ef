//! Mutual TLS from PEM files that may be replaced at any time.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::Rights;
use super::expiry::Expiry;
use super::reloaded::{Reloaded, TextFile};
use crate::text::{about, invalid};

#[derive(Clone)]
pub(crate) struct Tls(Arc<Reloaded<Configs>>);

/// The cause of an I/O error when the other side answered, but TLS would not have it.
#[derive(Debug)]
pub(crate) struct TlsFailure(String);

struct Configs {
    /// One's own certificate first, or nothing.
    chain: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    client: Arc<ClientConfig>,
    server: Option<Arc<ServerConfig>>,
    own_expiry: Option<Expiry>,
    /// The last of the authorities to end, since one that is being replaced may end unnoticed.
    authority_expiry: Option<Expiry>,
}

impl Tls {
    /// `identity` is the certificate and its key.
    pub fn load(ca: &Path, identity: Option<(&Path, &Path)>) -> io::Result<Self> {
        let paths = identity.map_or(vec![ca], |(cert, key)| vec![ca, cert, key]);
        Reloaded::load(&paths, Configs::parse).map(Self)
    }

    pub fn has_identity(&self) -> bool {
        self.0.current().server.is_some()
    }

    pub async fn reload(&self) {
        self.0.reload(Configs::check_unexpired).await;
    }

    pub async fn connect(
        &self,
        host: &str,
        protocol: &[u8],
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        self.reload().await;
        let connector = TlsConnector::from(self.0.current().client.clone());
        let connected = connector.with_alpn(vec![protocol.to_vec()]).connect(name, stream).await;
        connected.map_err(|error| {
            let failure = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidMessage(_)) => "it does not use TLS".to_owned(),
                Some(cause) => format!("TLS: {cause}"),
                None => return error,
            };
            io::Error::new(io::ErrorKind::PermissionDenied, TlsFailure(failure))
        })
    }

    /// Also tells the rights that the caller's certificate gives.
    pub async fn accept(
        &self,
        stream: TcpStream,
    ) -> io::Result<(server::TlsStream<TcpStream>, Rights)> {
        self.reload().await;
        let configs = self.0.current();
        let server = configs.server.clone().ok_or_else(|| invalid("there is no certificate"))?;
        let stream = TlsAcceptor::from(server).accept(stream).await?;
        let rights = match stream.get_ref().1.peer_certificates() {
            Some(chain) if configs.check_as_server(chain).is_ok() => Rights::Full,
            Some([_, ..]) => Rights::Client,
            _ => Rights::Stranger,
        };
        Ok((stream, rights))
    }

    /// Checks that the authorities vouch for this certificate as a node's.
    #[cfg(feature = "cli")]
    pub fn check_own_certificate(&self) -> Result<(), rustls::Error> {
        let configs = self.0.current();
        configs.check_as_server(&configs.chain)
    }

    pub fn check_unexpired(&self) -> io::Result<()> {
        self.0.current().check_unexpired()
    }

    pub fn warn_of_expiry(&self) {
        let configs = self.0.current();
        configs.own_expiry.iter().chain(&configs.authority_expiry).for_each(Expiry::warn_if_near);
    }

    /// Whose certificate ends when, in Unix seconds.
    pub fn expiries(&self) -> Vec<(&'static str, i64)> {
        let configs = self.0.current();
        let both = [("node", &configs.own_expiry), ("authority", &configs.authority_expiry)];
        both.iter().filter_map(|(of, end)| Some((*of, end.as_ref()?.at.unix_timestamp()))).collect()
    }

    /// It is no refusal, because a proxy in front may show a certificate of its own.
    pub fn warn_unless_valid_for(&self, host: &str) {
        let configs = self.0.current();
        if let Some(Ok(own)) = configs.chain.first().map(ParsedCertificate::try_from)
            && let Ok(name) = ServerName::try_from(host)
            && let Err(cause) = verify_server_name(&own, &name)
        {
            tracing::warn!("peers that dial {host} will refuse this node's certificate: {cause}");
        }
    }
}

impl fmt::Display for TlsFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for TlsFailure {}

impl Configs {
    /// The authorities come first; then the certificate and its key, if there are any.
    fn parse(files: &[TextFile]) -> io::Result<Self> {
        let (ca, authorities) = (&files[0].path, certificates(&files[0])?);
        let expiries = authorities.iter().filter_map(|authority| Expiry::of(authority, ca));
        let authority_expiry = expiries.max_by_key(|expiry| expiry.at);
        let mut roots = RootCertStore::empty();
        for authority in &authorities {
            roots
                .add(authority.clone())
                .map_err(|cause| invalid(format!("{}: {cause}", ca.display())))?;
        }
        let roots = Arc::new(roots);
        // Named here because another crate's features can leave rustls without a default.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is quick to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(roots.clone());
        let [_, cert_file, key_file] = files else {
            return Ok(Self {
                chain: Vec::new(),
                roots,
                client: client.with_no_client_auth().into(),
                server: None,
                own_expiry: None,
                authority_expiry,
            });
        };

        let (chain, key) = (certificates(cert_file)?, private_key(key_file)?);
        let unfit = |cause| {
            let (key, cert) = (key_file.path.display(), cert_file.path.display());
            invalid(format!("{key} is not a usable key for {cert}: {cause}"))
        };
        let client = client.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(unfit)?;
        // A caller with no certificate may still show a token, or ask for the node's health.
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .allow_unauthenticated()
            .build()
            .map_err(io::Error::other)?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key)
            .map_err(unfit)?;
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // A resumed session would skip the check that the caller's certificate is still valid.
        server.send_tls13_tickets = 0;
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        let (client, server) = (client.into(), Some(server.into()));
        let mut configs = Self { chain, roots, client, server, own_expiry: None, authority_expiry };
        configs.own_expiry = configs.chain_expiry(&cert_file.path);
        Ok(configs)
    }

    /// A file may carry more certificates than lead to the authority, and those may have ended.
    fn chain_expiry(&self, path: &Path) -> Option<Expiry> {
        let mut lengths = 1..=self.chain.len();
        let needed = lengths.find(|length| {
            let checked = self.check_as_server(&self.chain[..*length]);
            checked != Err(rustls::CertificateError::UnknownIssuer.into())
        });
        let needed = &self.chain[..needed.unwrap_or(1)];
        let expiries = needed.iter().filter_map(|certificate| Expiry::of(certificate, path));
        expiries.min_by_key(|expiry| expiry.at)
    }

    /// What TLS accepts is never refused, whatever else the file holds.
    fn check_unexpired(&self) -> io::Result<()> {
        let rejected = || self.check_as_server(&self.chain).is_err();
        self.own_expiry.as_ref().filter(|_| rejected()).map_or(Ok(()), Expiry::check)
    }

    fn check_as_server(&self, chain: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        let (leaf, intermediates) =
            chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        let algorithms = self.client.crypto_provider().signature_verification_algorithms.all;
        let (leaf, now) = (ParsedCertificate::try_from(leaf)?, UnixTime::now());
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.roots,
            intermediates,
            now,
            algorithms,
        )
    }
}

// The PEM parser's own errors can quote the file, which may hold a key.
fn certificates(TextFile { path, text }: &TextFile) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(about(path.display(), invalid("it holds no valid PEM certificate"))),
    }
}

fn private_key(TextFile { path, text }: &TextFile) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| about(path.display(), invalid("it holds no unencrypted PEM private key")))
}
