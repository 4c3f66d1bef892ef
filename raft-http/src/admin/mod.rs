//! The operator's client.

mod choice;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{fmt, io};

use futures::TryStreamExt;
use http_body_util::BodyExt;
use hyper::Method;
use raft_core::{Error, ErrorKind, Index, MemberChange, NodeId, Result, Status, Verification};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;

use crate::address::Address;
use crate::pool::{self, Call, Pool};
use crate::report::{Cluster, NodeStatus};
use crate::text::{misconfigured, with_causes};
use crate::{Body, Credentials, api};

/// Operates a cluster from another process, whatever its service. `raftctl` is built on it.
///
/// Each call asks the given nodes how they are, waiting up to 5 s for a silent one, and goes to the
/// best placed. It is made once, and takes as long as the node does. Clones share connections.
///
/// # Errors
///
/// A call fails as the same method of [`Node`](raft_core::Node) does. It also fails if no node
/// answers, with what each said, or with [`Mismatch`](ErrorKind::Mismatch) if they belong to
/// different clusters. After an error whose [outcome is unknown](Error::is_outcome_unknown), or if
/// its future is dropped, a change may still take effect.
///
/// ```no_run
/// # async fn example() -> raft_core::Result<()> {
/// use raft_core::MemberChange;
/// use raft_http::{Admin, Credentials};
///
/// let admin = Admin::new(["node1.example:7001"], Credentials::new().token_file("token")?)?;
/// admin.set_member(MemberChange::new(4).address("node4.example:7001")).await?;
/// if admin.problems().await?.is_empty() {
///     admin.remove_member(3).await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Admin {
    pool: Arc<Pool>,
    addresses: Vec<Address>,
}

impl Admin {
    /// Takes the addresses of any of the nodes; an item may be a list with commas. It connects
    /// to nobody yet.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](ErrorKind::InvalidConfig) for a bad address, or `https://` without TLS.
    pub fn new(
        addresses: impl IntoIterator<Item: AsRef<str>>,
        credentials: Credentials,
    ) -> Result<Self> {
        let typed: Vec<_> = addresses.into_iter().map(|typed| typed.as_ref().to_owned()).collect();
        let addresses = Address::parse_list(&typed, &credentials).map_err(misconfigured)?;
        // It is bound to no database, so it could not tell if an old address led to another.
        Ok(Self { pool: Arc::new(Pool::new(credentials, None)), addresses })
    }

    /// The status of the best placed node, which is the leader if that is among those given.
    pub async fn status(&self) -> Result<Status> {
        self.call(Call::new(Method::GET, api::STATUS)).await
    }

    /// What is wrong with the cluster or any member, in words. It is empty if all is healthy.
    pub async fn problems(&self) -> Result<Vec<String>> {
        Ok(self.cluster().await?.problems)
    }

    /// Founds a cluster of a node and those that it was told to join; once ever. It waits up to
    /// 5 s for a node to listen.
    pub async fn init(&self) -> Result<()> {
        self.found(false).await.map(drop)
    }

    /// Like [`init`](Self::init), and goes on without nodes that do not answer. If they have a
    /// cluster, there will be two.
    pub async fn force_init(&self) -> Result<()> {
        self.found(true).await.map(drop)
    }

    /// Adds or changes a member.
    pub async fn set_member(&self, change: MemberChange) -> Result<()> {
        self.change(json_call(Method::POST, api::MEMBERS, &change)).await
    }

    /// Removes a member.
    pub async fn remove_member(&self, id: impl Into<NodeId>) -> Result<()> {
        self.change(Call::new(Method::DELETE, format!("{}{}", api::MEMBER, id.into()))).await
    }

    /// Makes exactly these members the voters, at once. The rest become learners.
    pub async fn set_voters(&self, ids: impl IntoIterator<Item: Into<NodeId>>) -> Result<()> {
        let ids: Vec<NodeId> = ids.into_iter().map(Into::into).collect();
        self.change(json_call(Method::PUT, api::VOTERS, &ids)).await
    }

    /// Hands leadership to a voter, or to the best follower, and tells who leads.
    pub async fn transfer_leadership(&self, to: Option<NodeId>) -> Result<NodeId> {
        let call = json_call(Method::POST, api::TRANSFER, &api::Transfer { to });
        Ok(self.call::<api::Transferred>(call).await?.leader)
    }

    /// Takes a snapshot on each of the given nodes in turn, and tells the index that each covers.
    /// One that fails does not keep the others from theirs.
    pub async fn snapshot(&self) -> Result<BTreeMap<NodeId, Index>> {
        let mut taken = BTreeMap::new();
        self.snapshot_each(|id, index| _ = taken.insert(id, index)).await.map(|()| taken)
    }

    /// Compares the members' states now. One of the given nodes must be newer than the first
    /// release, or this is [`Refused`](ErrorKind::Refused).
    pub async fn verify(&self) -> Result<Verification> {
        self.verify_as().await
    }

    /// A backup that has every write acknowledged so far. Reading fails if the download breaks
    /// off. Check what you saved with [`verify_backup`](raft_core::offline::verify_backup).
    pub async fn backup(&self) -> Result<impl AsyncRead + Send + Unpin + use<>> {
        let chunks = self.backup_body().await?.into_data_stream();
        Ok(StreamReader::new(chunks.map_err(|cause| io::Error::other(with_causes(&*cause)))))
    }

    #[cfg(feature = "cli")]
    pub(crate) fn credentials(&self) -> &Credentials {
        &self.pool.credentials
    }

    pub(crate) async fn cluster(&self) -> Result<Cluster> {
        let views = self.ask_all::<Cluster>(api::CLUSTER).await?;
        Ok(Cluster::merge(views.into_iter().map(|(_, view)| view).collect()))
    }

    pub(crate) async fn found(&self, force: bool) -> Result<NodeStatus> {
        let call = json_call(Method::POST, api::INIT, &api::Init { force });
        self.pool.json(self.founder().await?, call).await
    }

    pub(crate) async fn snapshot_each(&self, mut taken: impl FnMut(NodeId, Index)) -> Result<()> {
        let mut failures = Vec::new();
        for address in &self.addresses {
            match self.pool.json(address, Call::new(Method::POST, api::SNAPSHOT)).await {
                Ok(api::SnapshotTaken { id, index }) => taken(id, index),
                Err(error) => failures.push(pool::from_node(address, error)),
            }
        }
        choice::joined(&failures).map_or(Ok(()), Err)
    }

    pub(crate) async fn verify_as<T: DeserializeOwned>(&self) -> Result<T> {
        let mut members = self.members().await?.into_iter();
        let Some((address, _)) = members.find(|(_, status)| !status.is_first_release()) else {
            let message = "these nodes run the first release, which cannot compare replicas";
            return Err(Error::new(ErrorKind::Refused, format!("{message}; upgrade them")));
        };
        self.pool.json(address, Call::new(Method::POST, api::VERIFY)).await
    }

    pub(crate) async fn backup_body(&self) -> Result<Body> {
        let call = Call::new(Method::GET, api::BACKUP);
        Ok(self.pool.send(self.member().await?, call).await?.into_body())
    }

    async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.pool.json(self.member().await?, call).await
    }

    async fn change(&self, call: Call) -> Result<()> {
        self.call::<IgnoredAny>(call).await.map(drop)
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

fn json_call(method: Method, path: &str, body: &impl Serialize) -> Call {
    Call::new(method, path).body(serde_json::to_vec(body).expect("requests have a JSON form"))
}
