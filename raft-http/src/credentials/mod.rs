//! Who may call, and how a caller proves it.

mod expiry;
mod reloaded;
mod rights;
mod tls;
mod token;

use std::fmt;
use std::path::Path;

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use raft_core::Result;

use crate::text::misconfigured;
pub(crate) use rights::Rights;
pub(crate) use tls::{Tls, TlsFailure};
use token::Tokens;

/// A bearer token, TLS certificates, or both. The default is none.
///
/// A node asks them of its callers and shows them to its peers; a [`Client`](crate::Client) only
/// shows them. A node with both takes either, over TLS. `Debug` shows no secret.
///
/// Files are read at once, with blocking calls. They may be in UTF-8 or UTF-16, with a byte order
/// mark and any line ends. Every error is an [`InvalidConfig`](raft_core::ErrorKind::InvalidConfig)
/// that names the file, and never quotes it.
///
/// ```
/// let credentials = raft_http::Credentials::new().token("mBq1x0Yc")?.client_token("7dKw2pLe")?;
/// assert!(!format!("{credentials:?}").contains("mBq1x0Yc"));
/// # Ok::<(), raft_core::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Credentials {
    token: Option<Tokens>,
    client_token: Option<Tokens>,
    pub(crate) tls: Option<Tls>,
}

impl Credentials {
    /// No credentials.
    pub fn new() -> Self {
        Self::default()
    }

    /// The token to show. On a node, callers that show it have every right.
    ///
    /// # Errors
    ///
    /// Once trimmed, it is not 1 to 4,096 visible ASCII characters.
    pub fn token(self, token: &str) -> Result<Self> {
        Ok(Self { token: Some(Tokens::new(token).map_err(misconfigured)?), ..self })
    }

    /// Like [`token`](Self::token), from a file that has a token on each line, up to eight. The
    /// first is shown, and all are accepted. The file is read again as it changes, so tokens
    /// rotate with no restart: add the new one everywhere, move it to the top, then drop the old.
    ///
    /// # Errors
    ///
    /// The file cannot be read, or holds no valid token.
    pub fn token_file(self, path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { token: Some(Tokens::read(path.as_ref()).map_err(misconfigured)?), ..self })
    }

    /// On a node, a second token. It opens the service's own routes and the remote client's, and
    /// gives no peer or admin rights.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token).
    pub fn client_token(self, token: &str) -> Result<Self> {
        Ok(Self { client_token: Some(Tokens::new(token).map_err(misconfigured)?), ..self })
    }

    /// Like [`client_token`](Self::client_token), from a file as for
    /// [`token_file`](Self::token_file).
    ///
    /// # Errors
    ///
    /// As for [`token_file`](Self::token_file).
    pub fn client_token_file(self, path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { client_token: Some(Tokens::read(path.as_ref()).map_err(misconfigured)?), ..self })
    }

    /// Mutual TLS, from PEM files: a certificate chain, its key, and the authorities to trust.
    ///
    /// A caller whose certificate is valid for server authentication too has every right. One that
    /// is for client authentication only has the rights of a [`client_token`](Self::client_token).
    /// Files that are replaced take effect for new connections within a second. A node warns from
    /// 30 days before its certificate expires, and does not start with one that has.
    ///
    /// # Errors
    ///
    /// A file cannot be read or has the wrong content, or the key is not the certificate's.
    pub fn tls_files(
        self,
        cert: impl AsRef<Path>,
        key: impl AsRef<Path>,
        ca: impl AsRef<Path>,
    ) -> Result<Self> {
        let tls =
            Tls::load(ca.as_ref(), Some((cert.as_ref(), key.as_ref()))).map_err(misconfigured)?;
        Ok(Self { tls: Some(tls), ..self })
    }

    /// TLS with no certificate of one's own, for a client that shows a token.
    ///
    /// # Errors
    ///
    /// The file cannot be read, or holds no certificate.
    pub fn tls_ca_file(self, ca: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { tls: Some(Tls::load(ca.as_ref(), None).map_err(misconfigured)?), ..self })
    }

    pub(crate) fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub(crate) fn has_client_token(&self) -> bool {
        self.client_token.is_some()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.token.is_none() && self.tls.is_none()
    }

    pub(crate) fn validate_for_node(&self) -> Result<()> {
        if self.tls.as_ref().is_some_and(|tls| !tls.has_identity()) {
            return Err(misconfigured(
                "a node that uses TLS needs a certificate and a key of its own",
            ));
        }
        match (&self.token, &self.client_token) {
            (_, Some(_)) if self.is_open() => Err(misconfigured(
                "a client token needs a token or TLS credentials for peers as well",
            )),
            (Some(full), Some(client)) => full.check_apart_from(client).map_err(misconfigured),
            _ => Ok(()),
        }
    }

    pub(crate) async fn reload_tokens(&self) {
        if let Some(token) = &self.token {
            token.reload(self.client_token.clone()).await;
        }
        if let Some(client_token) = &self.client_token {
            client_token.reload(self.token.clone()).await;
        }
    }

    pub(crate) fn show(&self, headers: &mut HeaderMap) {
        if let Some(token) = &self.token {
            headers.insert(AUTHORIZATION, token.header());
        }
    }

    /// The rights that a request's token gives.
    pub(crate) fn rights(&self, headers: &HeaderMap) -> Rights {
        let shown = headers.get(AUTHORIZATION).and_then(|value| token::shown(value.as_bytes()));
        let Some(shown) = shown else { return Rights::Stranger };
        let is = |token: &Option<Tokens>| token.as_ref().is_some_and(|token| token.matches(&shown));
        match (is(&self.token), is(&self.client_token)) {
            (true, _) => Rights::Full,
            (_, true) => Rights::Client,
            _ => Rights::Stranger,
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("token", &self.token.is_some())
            .field("client_token", &self.client_token.is_some())
            .field("tls", &self.tls.is_some())
            .finish()
    }
}
