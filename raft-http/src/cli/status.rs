//! `raftctl status`.

use std::process::ExitCode;

use indicatif::HumanBytes;
use raft_core::BoxError;
use serde_json::json;
use time::OffsetDateTime;

use super::output::say;
use crate::Admin;
use crate::report::{Cluster, NodeReport};
use crate::text::printable;

const HEADINGS: [&str; 9] =
    ["ID", "ADDRESS", "ROLE", "TERM", "SNAPSHOT", "APPLIED", "COMMITTED", "LAST", "HEALTH"];

pub(super) async fn show(admin: &Admin, json: bool) -> Result<ExitCode, BoxError> {
    let cluster = admin.cluster().await;
    if let (true, Err(error)) = (json, &cluster) {
        say(&format!(
            "{:#}",
            json!({ "healthy": false, "problems": [error.to_string()], "nodes": [] })
        ))?;
    }
    let cluster = cluster?;
    say(&if json { serde_json::to_string_pretty(&cluster)? } else { describe(&cluster) })?;
    Ok(if cluster.healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn describe(cluster: &Cluster) -> String {
    let mut rows = vec![HEADINGS.map(String::from).to_vec()];
    rows.extend(cluster.nodes.iter().map(row));
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let mut lines = Vec::new();
    for row in &rows {
        let cells =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}  ", width(column)));
        lines.push(cells.collect::<String>().trim_end().to_owned());
    }
    lines.push(String::new());
    lines.extend(cluster.nodes.iter().filter_map(resources));
    lines.extend(versions(cluster));
    lines.extend(cluster.problems.iter().map(|problem| format!("problem: {}", printable(problem))));
    for status in cluster.nodes.iter().filter_map(|node| node.status.as_ref()) {
        let note = |note: &String| format!("node {} reports: {}", status.id, printable(note));
        lines.extend(status.problem.iter().map(note));
    }
    for NodeReport { id, .. } in &cluster.nodes {
        let note = |relay| format!("node {id} reaches the leader through node {relay}");
        lines.extend(cluster.relay_of(*id).map(note));
    }
    let database = cluster.database_id.map(|id| format!(" Database {id}.")).unwrap_or_default();
    let leader = cluster.leader.map(|id| format!(" Node {id} leads term {}.", cluster.term));
    let verdict = if cluster.healthy { "Healthy." } else { "Unhealthy." };
    lines.push(format!("{verdict}{}{database}", leader.unwrap_or_default()));
    lines.join("\n")
}

fn resources(node: &NodeReport) -> Option<String> {
    let has = node.status.as_ref()?.resources()?;
    let sizes = [
        ("log", Some(has.log_bytes)),
        ("snapshots", Some(has.snapshot_bytes)),
        ("state", has.state_bytes),
        ("free", has.disk_free_bytes),
    ];
    let size = |(name, bytes): (_, Option<_>)| Some(format!("{name} {}", HumanBytes(bytes?)));
    let end = has.certificate_expiry.and_then(|at| OffsetDateTime::from_unix_timestamp(at).ok());
    let end = end.map(|end| format!("certificate until {}", end.date()));
    let facts: Vec<_> = sizes.into_iter().filter_map(size).chain(end).collect();
    Some(format!("Node {}: {}.", node.id, facts.join(", ")))
}

/// They are not in the table, whose columns scripts count.
fn versions(cluster: &Cluster) -> Option<String> {
    let stored = cluster.stored_version()?;
    let speaks = |node: &NodeReport| match cluster.wire_versions_of(node) {
        Some([oldest, newest]) if oldest == newest => format!("node {} speaks {oldest}", node.id),
        Some([oldest, newest]) => format!("node {} speaks {oldest}-{newest}", node.id),
        None => format!("node {} is unknown", node.id),
    };
    let wire: Vec<_> = cluster.nodes.iter().map(speaks).collect();
    Some(format!("Wire versions: {}. Stored version: {stored}.", wire.join(", ")))
}

fn row(node: &NodeReport) -> Vec<String> {
    let mut row = vec![node.id.to_string(), printable(&node.address)];
    if let Some(status) = &node.status {
        let indexes = [
            status.snapshot_index,
            status.applied_index,
            status.commit_index,
            status.last_log_index,
        ];
        row.extend([printable(&status.role), status.term.to_string()]);
        row.extend(indexes.map(|index| index.to_string()));
    } else {
        row.extend(node.membership.as_deref().map(printable));
        row.resize(HEADINGS.len() - 1, "-".to_owned());
    }
    row.push(String::from(match node {
        NodeReport { status: None, .. } => "no answer",
        NodeReport { membership: None, .. } => "not a member",
        NodeReport { problem: Some(_), .. } => "unhealthy",
        NodeReport { problem: None, .. } => "ok",
    }));
    row
}
