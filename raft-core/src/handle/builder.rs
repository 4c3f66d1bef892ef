//! Putting a node together.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::format::Profile;
use crate::node::{self, Environment, Listen, Parts};
use crate::{
    Config, Endpoint, Error, ErrorKind, MemberRole, Node, NodeId, Raft, RaftNetwork, RaftStorage,
    Result, Service, StateMachine,
};

/// Sets up a node. It needs a storage, a network and a state machine.
///
/// Use the same set-up on every start. Role, priority and metadata count only when the node first
/// joins; change them later with [`Node::set_member`](crate::Node::set_member).
#[must_use]
pub struct Builder<S: Service> {
    id: NodeId,
    config: Config,
    storage: Option<Arc<dyn RaftStorage>>,
    network: Option<Arc<dyn RaftNetwork>>,
    machine: Option<Arc<dyn StateMachine<Service = S>>>,
    join: Vec<String>,
    may_move: bool,
    role: MemberRole,
    priority: u32,
    metadata: BTreeMap<String, String>,
}

impl<S: Service> Builder<S> {
    pub(super) fn new(id: NodeId) -> Self {
        Self {
            id,
            config: Config::default(),
            storage: None,
            network: None,
            machine: None,
            join: Vec::new(),
            may_move: false,
            role: MemberRole::Voter,
            priority: 0,
            metadata: BTreeMap::new(),
        }
    }

    /// Where the log and snapshots are kept.
    pub fn storage(mut self, storage: impl RaftStorage) -> Self {
        self.storage = Some(Arc::new(storage));
        self
    }

    /// How peers are reached.
    pub fn network(mut self, network: impl RaftNetwork) -> Self {
        self.network = Some(Arc::new(network));
        self
    }

    /// The state to replicate.
    pub fn state_machine(mut self, machine: impl StateMachine<Service = S>) -> Self {
        self.machine = Some(Arc::new(machine));
        self
    }

    /// Replaces the default settings.
    pub fn config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// The nodes to ask for membership, and those that [`init`](crate::Node::init) founds a
    /// cluster with. This node's own address may be among them.
    pub fn join(mut self, addresses: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.join = addresses.into_iter().map(|address| address.as_ref().to_owned()).collect();
        self
    }

    /// Says that this node's storage is never copied, so that wherever it starts is this member's
    /// address. Members then find each other at the [`join`](Self::join) addresses, even if all of
    /// them moved, and the cluster records the new addresses. It may stay on for ever.
    ///
    /// Off by default: a node at another address is then taken for a copy, and kept out. A copy
    /// that is started with it on can vote as the member does, and so lose acknowledged writes.
    pub fn may_move(mut self, may_move: bool) -> Self {
        self.may_move = may_move;
        self
    }

    /// Whether to ask for a vote. The default is to.
    pub fn role(mut self, role: MemberRole) -> Self {
        self.role = role;
        self
    }

    /// Leadership moves to the healthy voter with the highest priority (§3.10). The default is 0.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = priority;
        self
    }

    /// Adds a fact that every node can read in [`Member::metadata`](crate::Member::metadata).
    /// There is room for 4 KiB in 64 pairs.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    /// Loads the storage, restores the state machine and starts the node on the current tokio
    /// runtime, which needs its time driver. It does not wait for a cluster.
    ///
    /// # Errors
    ///
    /// [`InvalidConfig`](ErrorKind::InvalidConfig); [`Mismatch`](ErrorKind::Mismatch) if the
    /// storage has another node id, state format or version; [`Corrupt`](ErrorKind::Corrupt); or
    /// a backend's failure.
    ///
    /// # Panics
    ///
    /// Outside such a runtime.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the backends. An empty storage may then belong to this id already.
    pub async fn start(self) -> Result<Raft<S>> {
        self.start_in(Environment::real()?).await
    }

    pub(crate) async fn start_in(self, environment: Environment) -> Result<Raft<S>> {
        let invalid = |message: String| Error::new(ErrorKind::InvalidConfig, message);
        let missing = |part: &str| invalid(format!("the builder needs a call to `{part}`"));
        self.config.validate()?;
        let storage = self.storage.ok_or_else(|| missing("storage"))?;
        let network = self.network.ok_or_else(|| missing("network"))?;
        let machine = self.machine.ok_or_else(|| missing("state_machine"))?;

        let mut join = Vec::new();
        for given in &self.join {
            let address = network.canonical_address(given);
            join.push(
                address.map_err(|cause| invalid(format!("join address {given:?}: {cause}")))?,
            );
        }
        let profile = Profile::new(network.address(), self.role, self.priority, self.metadata);
        profile.check().map_err(|error| invalid(error.message().to_owned()))?;
        let format = machine.format();
        if !(1..=256).contains(&format.len()) {
            return Err(invalid(format!("the state format {format:?} must have 1 to 256 bytes")));
        }

        let Self { id, config, may_move, .. } = self;
        let (transport, link_timeout) = (Arc::new(network.clone()), config.election_timeout.0);
        let listen: Listen = Box::new(move |shared, receiver| {
            let endpoint = Endpoint { receiver, node: Node { shared }, link_timeout };
            Box::pin(async move { network.start(endpoint).await })
        });
        let parts = Parts {
            id,
            config,
            storage,
            network: transport,
            listen,
            machine,
            join,
            may_move,
            profile,
            environment,
        };
        let (shared, service) = node::start(parts).await?;
        Ok(Raft::new(Node { shared }, service))
    }
}

impl<S: Service> fmt::Debug for Builder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("id", &self.id).finish_non_exhaustive()
    }
}
