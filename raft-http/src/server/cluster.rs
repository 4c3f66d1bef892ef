//! The whole cluster's state, for the status page and `raftctl status`.

use std::time::Duration;

use futures::future::join_all;
use hyper::Method;
use raft_core::{Member, Node, Status};
use tokio::time::timeout;

use super::Shared;
use crate::address::Address;
use crate::api;
use crate::credentials::Tls;
use crate::pool::{Call, Pool};
use crate::report::{Cluster, NodeReport, NodeStatus, OwnStatus, Resources};

const PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn own_status(shared: &Shared, node: &Node) -> OwnStatus {
    let metrics = node.metrics();
    let expiries = shared.credentials.tls.iter().flat_map(Tls::expiries);
    let resources = Resources {
        log_bytes: metrics.log_bytes,
        snapshot_bytes: metrics.snapshot_bytes,
        state_bytes: metrics.state_bytes,
        disk_free_bytes: metrics.free_bytes,
        certificate_expiry: expiries.map(|(_, at)| at).min(),
    };
    OwnStatus { status: node.status(), resources }
}

/// Asks every member that `own` lists.
pub(super) async fn gather(peers: &Pool, own: OwnStatus) -> Cluster {
    let (own_word, own) = (NodeStatus::of(&own), own.status);
    let answers = own.members.iter().map(|member| ask(peers, &own_word, member));
    let answers = join_all(answers).await;
    // A connection that gave no answer may be dead without knowing it.
    let answered = own.members.iter().zip(&answers).filter(|(_, answer)| answer.is_ok());
    let answered: Vec<_> = answered.map(|(member, _)| &member.address).collect();
    peers.retain(|address| answered.contains(&&address.to_string()));
    judge(own, own_word, answers)
}

async fn ask(peers: &Pool, own: &NodeStatus, member: &Member) -> Result<NodeStatus, String> {
    if member.id == own.id {
        return Ok(own.clone());
    }
    let address = Address::parse(&member.address).map_err(|cause| cause.to_string())?;
    let status =
        timeout(PATIENCE, peers.json::<NodeStatus>(&address, Call::new(Method::GET, api::STATUS)));
    let status =
        status.await.map_err(|_| format!("no answer from {address} within {PATIENCE:?}"))?;
    let status = status.map_err(|error| error.message().to_owned())?;
    match (status.database_id, own.database_id) {
        _ if status.id != member.id => Err(format!("node {} answers at its address", status.id)),
        (Some(theirs), Some(ours)) if theirs != ours => {
            Err(format!("it has database {theirs}, not {ours}"))
        }
        _ => Ok(status),
    }
}

/// `answers` is in the order of `own.members`.
fn judge(own: Status, own_word: NodeStatus, answers: Vec<Result<NodeStatus, String>>) -> Cluster {
    let statuses = || answers.iter().flatten().chain([&own_word]);
    let term = statuses().map(|status| status.term).max().unwrap_or(own.term);
    let leader = statuses().find(|status| status.leads() && status.term == term);
    let report = |(member, answer): (&Member, &Result<NodeStatus, String>)| NodeReport {
        id: member.id,
        address: member.address.clone(),
        membership: Some(member.role.to_string()),
        problem: match answer {
            Ok(status) => problem(member, status, leader),
            Err(cause) => Some(cause.clone()),
        },
        status: answer.as_ref().ok().cloned(),
        ..NodeReport::default()
    };
    let mut nodes: Vec<_> = own.members.iter().zip(&answers).map(report).collect();
    if own.member(own.id).is_none() {
        let (id, address, status) = (own.id, own.address.clone(), Some(own_word.clone()));
        nodes.push(NodeReport { id, address, status, ..NodeReport::default() });
    }

    let mut problems = Vec::new();
    if own.members.is_empty() {
        problems.push("there is no cluster here yet; found one with `raftctl init`".to_owned());
    } else if leader.is_none() {
        problems.push("there is no leader".to_owned());
    }
    for NodeReport { id, problem, .. } in &nodes {
        problems.extend(problem.iter().map(|problem| format!("node {id}: {problem}")));
    }
    let (healthy, leader) = (problems.is_empty(), leader.map(|leader| leader.id));
    let mut cluster = Cluster {
        healthy,
        problems,
        database_id: own.database_id,
        term,
        leader,
        seen_from: own.id,
        nodes,
        rest: Default::default(),
    };
    cluster.note_ailments();
    cluster
}

fn problem(member: &Member, status: &NodeStatus, leader: Option<&NodeStatus>) -> Option<String> {
    let progress =
        leader.and_then(|leader| leader.followers.iter().find(|seen| seen.id == member.id));
    let problem = match progress {
        _ if member.rejoining => "it lost its storage, and has no vote until it has caught up",
        _ if !status.acts_as_member() => "it does not act as a member",
        _ if status.leader.is_none() => "it knows no leader",
        Some(progress) if !progress.reachable => "the leader does not hear from it",
        Some(progress) if progress.receiving_snapshot => "it is catching up from a snapshot",
        _ => return None,
    };
    Some(problem.to_owned())
}
