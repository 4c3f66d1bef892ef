//! Mutual TLS from PEM files that may be replaced at any time.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::Rights;
use crate::text::{about, invalid, read_file};

const RECHECK: Duration = Duration::from_secs(1);

pub(crate) struct Tls {
    ca: PathBuf,
    /// The certificate and its key.
    identity: Option<(PathBuf, PathBuf)>,
    current: Mutex<(Arc<Configs>, Instant)>,
}

/// What the files held at one time.
#[derive(PartialEq)]
struct Material {
    authorities: Vec<CertificateDer<'static>>,
    identity: Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
}

struct Configs {
    material: Material,
    roots: Arc<RootCertStore>,
    client: Arc<ClientConfig>,
    server: Option<Arc<ServerConfig>>,
}

impl Tls {
    pub fn load(ca: &Path, identity: Option<(&Path, &Path)>) -> io::Result<Arc<Self>> {
        let identity = identity.map(|(cert, key)| (cert.to_owned(), key.to_owned()));
        let current = Mutex::new((Arc::new(Configs::read(ca, &identity)?), Instant::now()));
        Ok(Arc::new(Self { ca: ca.to_owned(), identity, current }))
    }

    pub fn has_identity(&self) -> bool {
        self.identity.is_some()
    }

    pub async fn connect(
        self: &Arc<Self>,
        host: &str,
        protocol: &[u8],
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(self.configs().await.client.clone());
        let connected = connector.with_alpn(vec![protocol.to_vec()]).connect(name, stream).await;
        connected.map_err(|error| match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidMessage(_)) => {
                io::Error::new(io::ErrorKind::PermissionDenied, "it does not use TLS")
            }
            Some(cause) => io::Error::new(io::ErrorKind::PermissionDenied, format!("TLS: {cause}")),
            None => error,
        })
    }

    /// Also tells the rights that the caller's certificate gives.
    pub async fn accept(
        self: &Arc<Self>,
        stream: TcpStream,
    ) -> io::Result<(server::TlsStream<TcpStream>, Rights)> {
        let configs = self.configs().await;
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
        let configs = self.current.lock().0.clone();
        configs.check_as_server(configs.material.identity.as_ref().map_or(&[], |(chain, _)| chain))
    }

    async fn configs(self: &Arc<Self>) -> Arc<Configs> {
        if self.current.lock().1.elapsed() >= RECHECK {
            self.current.lock().1 = Instant::now();
            let this = self.clone();
            let _cancelled = tokio::task::spawn_blocking(move || this.reload()).await;
        }
        self.current.lock().0.clone()
    }

    fn reload(&self) {
        match Configs::read(&self.ca, &self.identity) {
            Ok(fresh) if fresh.material == self.current.lock().0.material => {}
            Ok(fresh) => {
                self.current.lock().0 = Arc::new(fresh);
                tracing::info!("loaded new TLS certificates");
            }
            // A certificate and its key are seldom replaced in the same instant.
            Err(error) => tracing::warn!(%error, "keeping the earlier TLS certificates"),
        }
    }
}

impl Configs {
    fn read(ca: &Path, identity: &Option<(PathBuf, PathBuf)>) -> io::Result<Self> {
        let mut material = Material { authorities: read_certificates(ca)?, identity: None };
        let mut roots = RootCertStore::empty();
        for authority in &material.authorities {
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
        let Some((cert_path, key_path)) = identity else {
            return Ok(Self {
                material,
                roots,
                client: client.with_no_client_auth().into(),
                server: None,
            });
        };

        let (chain, key) = (read_certificates(cert_path)?, read_key(key_path)?);
        let unfit = |cause| {
            let (key, cert) = (key_path.display(), cert_path.display());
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
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(unfit)?;
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // A resumed session would skip the check that the caller's certificate is still valid.
        server.send_tls13_tickets = 0;
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        material.identity = Some((chain, key));
        Ok(Self { material, roots, client: client.into(), server: Some(server.into()) })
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
fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let text = read_file(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(about(path.display(), invalid("it holds no valid PEM certificate"))),
    }
}

fn read_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(read_file(path)?.as_bytes())
        .map_err(|_| about(path.display(), invalid("it holds no unencrypted PEM private key")))
}
