//! The flags that say which nodes to call, and with what credentials.

use std::path::PathBuf;

use clap::Args;
use raft_core::BoxError;

use crate::{Admin, Credentials};

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Access {
    /// Addresses of any of the nodes, with commas between them
    #[arg(long, global = true, env = "RAFTCTL_CLUSTER", value_name = "HOST:PORT,...")]
    cluster: Vec<String>,
    /// A file that holds the cluster's token
    #[arg(long, global = true, env = "RAFTCTL_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed the nodes' certificates; turns TLS on
    #[arg(long, global = true, env = "RAFTCTL_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// An admin's or a node's certificate
    #[arg(long, global = true, env = "RAFTCTL_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, global = true, env = "RAFTCTL_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
}

impl Access {
    pub fn admin(self) -> Result<Admin, BoxError> {
        let Self { cluster, token_file, tls_ca, tls_cert, tls_key } = self;
        if cluster.is_empty() {
            return Err("name a node with --cluster HOST:PORT, or set RAFTCTL_CLUSTER".into());
        }
        let mut credentials = match (tls_cert, tls_key, tls_ca) {
            (Some(cert), Some(key), Some(ca)) => Credentials::new().tls_files(cert, key, ca)?,
            (None, None, Some(ca)) => Credentials::new().tls_ca_file(ca)?,
            (None, None, None) => Credentials::new(),
            _ => return Err("a certificate needs all of --tls-cert, --tls-key and --tls-ca".into()),
        };
        if let Some(path) = token_file {
            credentials = credentials.token_file(path)?;
        }
        Ok(Admin::new(cluster, credentials)?)
    }
}
