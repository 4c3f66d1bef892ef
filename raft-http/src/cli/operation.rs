//! The commands that change a cluster.

use clap::Subcommand;
use raft_core::{BoxError, MemberChange, MemberRole, NodeId};

use super::lists::items;
use super::output::{patiently, say};
use crate::Admin;
use crate::address::Address;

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

pub(super) async fn operate(admin: &Admin, operation: Operation) -> Result<(), BoxError> {
    let mut lines = Vec::new();
    let ended = patiently(perform(admin, operation, &mut lines)).await;
    lines.iter().try_for_each(|line| say(line)).and(ended)
}

/// Adds a line to `done` for each thing that was done, which can be some even if it fails.
async fn perform(
    admin: &Admin,
    operation: Operation,
    done: &mut Vec<String>,
) -> Result<(), BoxError> {
    let at = |id, typed: &str| {
        let address = Address::parse_for(typed, admin.credentials());
        address.map(|address| MemberChange::new(id).address(address.to_string()))
    };
    let line = match operation {
        Operation::Init { force } => {
            let status = admin.found(force).await?;
            let database = status.database_id.ok_or("the node reports no database")?;
            let members: Vec<_> = status.members.iter().map(|member| member.id).collect();
            format!("Founded database {database} with nodes {members:?}.")
        }
        Operation::Snapshot => {
            let taken =
                |id, index| done.push(format!("Node {id} has a snapshot at index {index}."));
            return Ok(admin.snapshot_each(taken).await?);
        }
        Operation::Transfer { id, to } => {
            format!("Node {} leads.", admin.transfer_leadership(id.or(to)).await?)
        }
        Operation::Add { id, address, learner } => {
            let role = if learner { MemberRole::Learner } else { MemberRole::Voter };
            admin.set_member(at(id, &address)?.role(role)).await?;
            format!("Node {id} is a {role}.")
        }
        Operation::Remove { id } => {
            admin.remove_member(id).await?;
            format!("Node {id} is removed, and can be stopped.")
        }
        Operation::Promote { id } => {
            admin.set_member(MemberChange::new(id).role(MemberRole::Voter)).await?;
            format!("Node {id} is a voter.")
        }
        Operation::Demote { id } => {
            admin.set_member(MemberChange::new(id).role(MemberRole::Learner)).await?;
            format!("Node {id} is a learner.")
        }
        Operation::Address { id, address } => {
            admin.set_member(at(id, &address)?).await?;
            format!("Node {id} is at {}.", address.trim())
        }
        Operation::Priority { id, priority } => {
            admin.set_member(MemberChange::new(id).priority(priority)).await?;
            format!("Node {id} has priority {priority}.")
        }
        Operation::Voters { ids } => {
            let parse = |id: &str| id.parse().map_err(|_| format!("{id:?} is not a node id"));
            let ids = items(&ids).map(parse).collect::<Result<Vec<NodeId>, _>>()?;
            admin.set_voters(ids.clone()).await?;
            format!("The voters are {ids:?}.")
        }
    };
    done.push(line);
    Ok(())
}
