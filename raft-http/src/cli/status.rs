//! `raftctl status`.

use std::process::ExitCode;

use raft_core::BoxError;
use serde_json::json;

use super::output::say;
use super::remote::Remote;
use crate::api;
use crate::report::{Cluster, NodeReport};
use crate::text::printable;

const HEADINGS: [&str; 9] =
    ["ID", "ADDRESS", "ROLE", "TERM", "SNAPSHOT", "APPLIED", "COMMITTED", "LAST", "HEALTH"];

pub(super) async fn show(remote: &Remote, json: bool) -> Result<ExitCode, BoxError> {
    let views = remote.ask_all::<Cluster>(api::CLUSTER).await;
    if let (true, Err(error)) = (json, &views) {
        say(&format!(
            "{:#}",
            json!({ "healthy": false, "problems": [error.to_string()], "nodes": [] })
        ))?;
    }
    let cluster = merge(views?.into_iter().map(|(_, view)| view).collect());
    say(&if json { serde_json::to_string_pretty(&cluster)? } else { describe(&cluster) })?;
    Ok(if cluster.healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The best informed of one or more views, with a row for each named node that it leaves out.
fn merge(mut views: Vec<Cluster>) -> Cluster {
    views.sort_by_key(|view| {
        let rank = (view.database_id.is_some(), view.leader.is_some(), view.term);
        std::cmp::Reverse((rank, view.leader == Some(view.seen_from)))
    });
    let mut cluster = views.remove(0);
    for view in views {
        let Some(mut own) = view.nodes.into_iter().find(|node| node.id == view.seen_from) else {
            continue;
        };
        (own.membership, own.problem) = (None, None);
        if let Some(other) = view.database_id.filter(|id| Some(*id) != cluster.database_id) {
            let problem = format!("it belongs to another cluster, with database {other}");
            cluster.problems.push(format!("{}: {problem}", own.address));
            (cluster.healthy, own.problem) = (false, Some(problem));
        }
        if !cluster.nodes.iter().any(|node| (node.id, &node.address) == (own.id, &own.address)) {
            cluster.nodes.push(own);
        }
    }
    cluster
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
    lines.extend(cluster.problems.iter().map(|problem| format!("problem: {}", printable(problem))));
    for status in cluster.nodes.iter().filter_map(|node| node.status.as_ref()) {
        let note = |note: &String| format!("node {} reports: {}", status.id, printable(note));
        lines.extend(status.problem.iter().map(note));
    }
    let database = cluster.database_id.map(|id| format!(" Database {id}.")).unwrap_or_default();
    let leader = cluster.leader.map(|id| format!(" Node {id} leads term {}.", cluster.term));
    let verdict = if cluster.healthy { "Healthy." } else { "Unhealthy." };
    lines.push(format!("{verdict}{}{database}", leader.unwrap_or_default()));
    lines.join("\n")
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
