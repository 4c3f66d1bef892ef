//! The commands that change a cluster.

use std::io;

use clap::Subcommand;
use hyper::Method;
use raft_core::{BoxError, MemberChange, MemberRole, NodeId};
use serde::Serialize;

use super::lists::items;
use super::output::say;
use super::remote::Remote;
use crate::address::Address;
use crate::api;
use crate::pool::{self, Call};
use crate::report::NodeStatus;

#[derive(Subcommand)]
pub(super) enum Operation {
    /// Found a cluster of a node and those that it was told to join; once ever
    Init {
        /// Go on without nodes that do not answer. If they have a cluster, there will be two
        #[arg(long)]
        force: bool,
    },
    /// Hand leadership to a voter
    Transfer {
        /// The voter's id [default: the best follower]
        id: Option<NodeId>,
        /// The same, as a flag
        #[arg(long, value_name = "ID", conflicts_with = "id")]
        to: Option<NodeId>,
    },
    /// Take a snapshot now on each node named in --cluster
    Snapshot,
    /// Add a running node, once it has caught up
    Add {
        /// The id that it was started with
        id: NodeId,
        /// The address that its peers dial
        address: String,
        /// Give it no vote
        #[arg(long)]
        learner: bool,
    },
    /// Remove a member
    Remove { id: NodeId },
    /// Give a learner a vote
    Promote { id: NodeId },
    /// Make a voter a learner
    Demote { id: NodeId },
    /// Change the address that a member's peers dial
    Address { id: NodeId, address: String },
    /// Set a member's priority; the healthy voter with the highest leads
    Priority { id: NodeId, priority: u32 },
    /// Make exactly these members the voters, at once; the rest become learners
    Voters {
        /// Ids, with commas or spaces between them
        #[arg(required = true)]
        ids: Vec<String>,
    },
}

pub(super) async fn operate(remote: &Remote, operation: Operation) -> Result<(), BoxError> {
    let set = |change: MemberChange| json_call(Method::POST, api::MEMBERS, &change);
    let at = |id, typed: &str| {
        let address = Address::parse_for(typed, &remote.pool.credentials)?;
        io::Result::Ok(MemberChange::new(id).address(address.to_string()))
    };
    let (call, done) = match operation {
        Operation::Init { force } => return init(remote, force).await,
        Operation::Snapshot => return snapshot(remote).await,
        Operation::Transfer { id, to } => {
            let call = json_call(Method::POST, api::TRANSFER, &api::Transfer { to: id.or(to) })?;
            let api::Transferred { leader } =
                remote.pool.json(&remote.member().await?, call).await?;
            return say(&format!("Node {leader} leads."));
        }
        Operation::Add { id, address, learner } => {
            let role = if learner { MemberRole::Learner } else { MemberRole::Voter };
            (set(at(id, &address)?.role(role))?, format!("Node {id} is a {role}."))
        }
        Operation::Remove { id } => {
            let call = Call::new(Method::DELETE, format!("{}{id}", api::MEMBER));
            (call, format!("Node {id} is removed, and can be stopped."))
        }
        Operation::Promote { id } => {
            (set(MemberChange::new(id).role(MemberRole::Voter))?, format!("Node {id} is a voter."))
        }
        Operation::Demote { id } => (
            set(MemberChange::new(id).role(MemberRole::Learner))?,
            format!("Node {id} is a learner."),
        ),
        Operation::Address { id, address } => {
            (set(at(id, &address)?)?, format!("Node {id} is at {}.", address.trim()))
        }
        Operation::Priority { id, priority } => (
            set(MemberChange::new(id).priority(priority))?,
            format!("Node {id} has priority {priority}."),
        ),
        Operation::Voters { ids } => {
            let parse = |id: &str| id.parse().map_err(|_| format!("{id:?} is not a node id"));
            let ids = items(&ids).map(parse).collect::<Result<Vec<NodeId>, _>>()?;
            (json_call(Method::PUT, api::VOTERS, &ids)?, format!("The voters are {ids:?}."))
        }
    };
    remote.patiently::<NodeStatus>(&remote.member().await?, call).await?;
    say(&done)
}

async fn init(remote: &Remote, force: bool) -> Result<(), BoxError> {
    let call = json_call(Method::POST, api::INIT, &api::Init { force })?;
    let status: NodeStatus = remote.patiently(&remote.founder().await?, call).await?;
    let database = status.database_id.ok_or("the node reports no database")?;
    let members: Vec<_> = status.members.iter().map(|member| member.id).collect();
    say(&format!("Founded database {database} with nodes {members:?}."))
}

async fn snapshot(remote: &Remote) -> Result<(), BoxError> {
    let mut failures = Vec::new();
    for address in &remote.addresses {
        match remote.patiently(address, Call::new(Method::POST, api::SNAPSHOT)).await {
            Ok(api::SnapshotTaken { id, index }) => {
                say(&format!("Node {id} has a snapshot at index {index}."))?
            }
            Err(error) => failures.push(pool::from_node(address, error).to_string()),
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(failures.join("; ").into()) }
}

fn json_call(method: Method, path: &str, body: &impl Serialize) -> serde_json::Result<Call> {
    Ok(Call::new(method, path).body(serde_json::to_vec(body)?))
}
