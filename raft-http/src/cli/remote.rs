//! Choosing the node to talk to.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use futures::future::join_all;
use hyper::Method;
use raft_core::{BoxError, Error, ErrorKind, Result};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::output::spinner;
use crate::address::Address;
use crate::pool::{self, Call, Pool};
use crate::report::NodeStatus;
use crate::{Credentials, api};

/// Longer than a node waits for the other members.
const PATIENCE: Duration = Duration::from_secs(5);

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

pub(super) struct Remote {
    pub pool: Pool,
    pub addresses: Vec<Address>,
}

impl Remote {
    pub fn new(access: Access) -> Result<Self, BoxError> {
        let Access { cluster, token_file, tls_ca, tls_cert, tls_key } = access;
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
        let addresses = Address::parse_list(&cluster, &credentials)?;
        Ok(Self { pool: Pool::new(credentials, None), addresses })
    }

    /// Asks every address at once. It fails if none answers.
    pub async fn ask_all<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Result<Vec<(&Address, T)>, BoxError> {
        let ask = async |address| {
            let silent =
                |_| Err(Error::new(ErrorKind::Timeout, format!("no answer within {PATIENCE:?}")));
            let answer =
                timeout(PATIENCE, self.pool.json(address, Call::new(Method::GET, path))).await;
            answer
                .unwrap_or_else(silent)
                .map_err(|error| pool::from_node(address, error).to_string())
        };
        let (mut answers, mut failures) = (Vec::new(), Vec::new());
        for (address, answer) in
            self.addresses.iter().zip(join_all(self.addresses.iter().map(ask)).await)
        {
            match answer {
                Ok(answer) => answers.push((address, answer)),
                Err(failure) => failures.push(failure),
            }
        }
        if answers.is_empty() { Err(failures.join("; ").into()) } else { Ok(answers) }
    }

    /// The named node that is best placed to act for the cluster.
    pub async fn member(&self) -> Result<Address, BoxError> {
        let statuses = self.ask_all::<NodeStatus>(api::STATUS).await?;
        let mut databases =
            statuses.iter().filter_map(|(at, status)| Some((at, status.database_id?)));
        let Some((here, ours)) = databases.next() else {
            return Err("there is no cluster here yet; found one with `raftctl init`".into());
        };
        if let Some((there, theirs)) = databases.find(|(_, theirs)| *theirs != ours) {
            let clash = format!("{here} has database {ours}, but {there} has {theirs}");
            return Err(format!("{clash}; name the nodes of one cluster only").into());
        }
        let best = statuses.iter().max_by_key(|(_, status)| {
            (status.acts_as_member(), status.leader.is_some(), status.term, status.leads())
        });
        Ok(best.map_or(*here, |(address, _)| address).clone())
    }

    /// The first node that answers, unless another has a cluster: that one refuses, and says why.
    pub async fn founder(&self) -> Result<Address, BoxError> {
        // A script calls this right after starting the nodes, which may not listen yet.
        let deadline = Instant::now() + PATIENCE;
        let statuses = loop {
            match self.ask_all::<NodeStatus>(api::STATUS).await {
                Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(100)).await,
                answers => break answers?,
            }
        };
        let member = statuses.iter().find(|(_, status)| status.database_id.is_some());
        Ok(member.unwrap_or(&statuses[0]).0.clone())
    }

    /// Makes a call that may take long, with a spinner on a terminal.
    pub async fn patiently<T: DeserializeOwned>(&self, address: &Address, call: Call) -> Result<T> {
        let _spinner = spinner(format!("Waiting for {address}"));
        self.pool.json(address, call).await
    }
}
