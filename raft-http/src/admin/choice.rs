//! Choosing the node to talk to.

use std::cmp::Reverse;
use std::time::Duration;

use futures::future::join_all;
use hyper::Method;
use raft_core::{Error, ErrorKind, Result};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::Admin;
use crate::address::Address;
use crate::api;
use crate::pool::{self, Call};
use crate::report::NodeStatus;

/// Longer than a node waits for the other members.
const PATIENCE: Duration = Duration::from_secs(5);

impl Admin {
    /// Asks every address at once. It fails if none answers.
    pub(super) async fn ask_all<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Result<Vec<(&Address, T)>> {
        let (mut answers, mut failures) = (Vec::new(), Vec::new());
        for (address, answer) in self.ask_each(path).await {
            match answer {
                Ok(answer) => answers.push((address, answer)),
                Err(failure) => failures.push(failure),
            }
        }
        joined(&failures).filter(|_| answers.is_empty()).map_or(Ok(answers), Err)
    }

    /// Each address's answer, or an error that names it.
    pub(crate) async fn ask_each<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Vec<(&Address, Result<T>)> {
        let asked: Vec<_> = self.addresses.iter().map(|address| self.ask(address, path)).collect();
        let answers = self.addresses.iter().zip(join_all(asked).await);
        answers.map(|(at, answer)| (at, answer.map_err(|it| pool::from_node(at, it)))).collect()
    }

    async fn ask<T: DeserializeOwned>(&self, address: &Address, path: &str) -> Result<T> {
        let answer = timeout(PATIENCE, self.pool.json(address, Call::new(Method::GET, path))).await;
        answer.unwrap_or_else(|_| {
            // The connection may be dead without knowing it.
            self.pool.retain(|other| other != address);
            Err(Error::new(ErrorKind::Timeout, format!("no answer within {PATIENCE:?}")))
        })
    }

    /// The named nodes that answer, the best placed to act for the cluster first.
    pub(super) async fn members(&self) -> Result<Vec<(&Address, NodeStatus)>> {
        let mut statuses = self.ask_all::<NodeStatus>(api::STATUS).await?;
        let mut databases =
            statuses.iter().filter_map(|(at, status)| Some((at, status.database_id?)));
        let Some((here, ours)) = databases.next() else {
            let message = "there is no cluster here yet; found one with `raftctl init`";
            return Err(Error::new(ErrorKind::NoLeader, message));
        };
        if let Some((there, theirs)) = databases.find(|(_, theirs)| *theirs != ours) {
            let clash = format!("{here} has database {ours}, but {there} has {theirs}");
            let message = format!("{clash}; name the nodes of one cluster only");
            return Err(Error::new(ErrorKind::Mismatch, message));
        }
        statuses.sort_by_key(|(_, status)| {
            let informed = (status.acts_as_member(), status.leader.is_some(), status.term);
            Reverse((informed, status.stall().is_none(), status.leads()))
        });
        Ok(statuses)
    }

    pub(super) async fn member(&self) -> Result<&Address> {
        Ok(self.members().await?[0].0)
    }

    /// The first node that answers, unless another has a cluster: that one refuses, and says why.
    pub(super) async fn founder(&self) -> Result<&Address> {
        // A script calls this right after starting the nodes, which may not listen yet.
        let deadline = Instant::now() + PATIENCE;
        let statuses = loop {
            match self.ask_all::<NodeStatus>(api::STATUS).await {
                Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(100)).await,
                answers => break answers?,
            }
        };
        let member = statuses.iter().find(|(_, status)| status.database_id.is_some());
        Ok(member.unwrap_or(&statuses[0]).0)
    }
}

/// One error for several nodes' errors, if there are any.
pub(super) fn joined(failures: &[Error]) -> Option<Error> {
    let hopeful = failures.iter().find(|error| error.is_transient()).or(failures.first())?;
    let causes: Vec<_> = failures.iter().map(Error::message).collect();
    Some(Error::new(hopeful.kind(), causes.join("; ")))
}
