//! The check for lost writes.

use std::collections::BTreeSet;

use raft_kv_rig::Api;

use crate::workload::Workload;

/// What must be there at the end, and what must not.
#[derive(Default)]
pub struct Account {
    pub client: u64,
    pub acknowledged: Vec<u64>,
    pub not_applied: Vec<u64>,
    pub increments: u64,
}

impl Account {
    /// Compares the account with every node's own state.
    pub async fn audit(&self, workload: &Workload) {
        let (mut lost, mut phantoms) = (BTreeSet::<u64>::new(), BTreeSet::<u64>::new());
        for node in &workload.nodes {
            let ledger = self.ledger_on(node).await;
            lost.extend(self.acknowledged.iter().filter(|number| !ledger.contains(number)));
            phantoms.extend(self.not_applied.iter().filter(|number| ledger.contains(number)));
            let counter = node.get(format!("counter/{}", self.client)).await.unwrap_or("0".into());
            self.check_counter(workload, String::from_utf8_lossy(&counter).parse().unwrap_or(0));
        }
        workload.tally.lock().audited += self.acknowledged.len() as u64 + self.increments;
        let entry = |number, fate| format!("ledger/{}/{number} was {fate}", self.client);
        let findings = &mut *workload.findings.lock();
        findings.lost.extend(lost.iter().map(|number| entry(number, "acknowledged, and is gone")));
        findings.violations.extend(phantoms.iter().map(|n| entry(n, "refused, yet applied")));
    }

    async fn ledger_on(&self, node: &Api) -> BTreeSet<u64> {
        let prefix = format!("ledger/{}/", self.client);
        let keys = node.keys(&prefix).await;
        keys.iter().map(|key| key[prefix.len()..].parse().expect("a ledger's number")).collect()
    }

    pub fn check_counter(&self, workload: &Workload, value: u64) {
        let Self { client, increments, .. } = self;
        if value != *increments {
            let findings = &mut *workload.findings.lock();
            let list =
                if value < *increments { &mut findings.lost } else { &mut findings.violations };
            list.push(format!("counter/{client} is {value} after {increments} increments"));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::json;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;
    use crate::findings::Findings;
    use crate::workload::Reads;

    /// A loopback server that answers as a node with this ledger and counter would.
    async fn node_with(ledger: &[u64], counter: u64) -> Api {
        let keys: Vec<_> = ledger.iter().map(|number| format!("ledger/7/{number}")).collect();
        let page = json!({"keys": keys, "more": false}).to_string();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let api = Api::new(listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (mut stream, mut head) = (BufReader::new(stream), String::new());
                while stream.read_line(&mut head).await.unwrap() > "\r\n".len() {}
                let is_counter = head.starts_with("GET /kv/counter/7 ");
                let body = if is_counter { counter.to_string() } else { page.clone() };
                let reply = format!("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}");
                stream.write_all(reply.as_bytes()).await.unwrap();
            }
        });
        api
    }

    /// Audits two sound nodes, and between them one with this ledger and counter.
    async fn audit(ledger: &[u64], counter: u64) -> Findings {
        let sound = node_with(&[1, 2], 5).await;
        let nodes = vec![sound.clone(), node_with(ledger, counter).await, sound];
        let workload = Workload::new(nodes, Reads::Fresh, Arc::default());
        let account =
            Account { client: 7, acknowledged: vec![1, 2], not_applied: vec![3], increments: 5 };
        account.audit(&workload).await;
        workload.findings.lock().clone()
    }

    #[tokio::test]
    async fn a_write_that_one_node_lacks_is_lost() {
        let findings = audit(&[1], 5).await;
        assert_eq!(findings.lost, ["ledger/7/2 was acknowledged, and is gone"]);
        assert!(!findings.is_empty());
        assert_eq!(audit(&[1, 2], 4).await.lost, ["counter/7 is 4 after 5 increments"]);
    }

    #[tokio::test]
    async fn a_refused_write_that_is_there_or_a_double_increment_is_a_violation() {
        assert_eq!(audit(&[1, 2, 3], 5).await.violations, ["ledger/7/3 was refused, yet applied"]);
        assert_eq!(audit(&[1, 2], 6).await.violations, ["counter/7 is 6 after 5 increments"]);
    }

    #[tokio::test]
    async fn a_write_with_an_unknown_outcome_may_be_there_or_not() {
        assert!(audit(&[1, 2], 5).await.is_empty() && audit(&[1, 2, 4], 5).await.is_empty());
    }
}
