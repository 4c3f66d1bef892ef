//! Writes that go on through every step, and the check that none is lost.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use raft_kv_rig::{Api, Call, Cluster, Reply, eventually};
use tokio::time::sleep;

use crate::release::Release;

const REST: Duration = Duration::from_millis(50);
const VALUE_SIZE: usize = 1024;
const READS_AT_ONCE: usize = 16;
const SESSION_COUNTER: &str = "counter/session";
const CLIENT_COUNTER: &str = "counter/client";

pub struct Writers {
    ledgers: Vec<Ledger>,
    /// Increments in one session, which the old release opens.
    session_count: Cell<u64>,
    /// Increments by the old release's client.
    client_count: Cell<u64>,
    old: Release,
    addresses: String,
    stopped: Cell<bool>,
}

/// New keys, all written through one node.
struct Ledger {
    id: u64,
    node: Api,
    acknowledged: RefCell<Vec<u64>>,
}

impl Writers {
    pub fn new(cluster: &Cluster, old: &Release) -> Self {
        let ledgers = cluster.nodes.iter().map(|node| Ledger {
            id: node.id,
            node: Api::new(node.address()),
            acknowledged: RefCell::default(),
        });
        let addresses: Vec<_> = cluster.nodes.iter().map(|n| n.address().to_string()).collect();
        Self {
            ledgers: ledgers.collect(),
            session_count: Cell::new(0),
            client_count: Cell::new(0),
            old: old.clone(),
            addresses: addresses.join(","),
            stopped: Cell::new(false),
        }
    }

    /// Returns after [`stop`](Self::stop), once no write is under way.
    pub async fn run(&self) {
        let ledgers = join_all(self.ledgers.iter().map(|ledger| self.fill(ledger)));
        tokio::join!(ledgers, self.count_in_a_session(), self.count_with_the_old_client());
    }

    pub fn stop(&self) {
        self.stopped.set(true);
    }

    /// Waits until every writer has begun and finished a write, so every node must be up.
    pub async fn progress(&self) {
        let before = self.counts();
        eventually("every writer to go on", || async {
            let now = self.counts();
            // The first to finish may have begun earlier.
            let all_moved = now.iter().zip(&before).all(|(now, before)| *now >= before + 2);
            all_moved.then_some(()).ok_or(format!("they went from {before:?} to {now:?}"))
        })
        .await;
    }

    /// Reads every acknowledged write on every node, and returns how many there are.
    pub async fn audit(&self) -> u64 {
        let mut expected = Vec::new();
        for ledger in &self.ledgers {
            let numbers = ledger.acknowledged.borrow();
            expected.extend(numbers.iter().map(|&number| ledger.entry(number)));
        }
        for (key, count) in
            [(SESSION_COUNTER, &self.session_count), (CLIENT_COUNTER, &self.client_count)]
        {
            expected.push((key.to_owned(), count.get().to_string().into_bytes()));
        }
        for Ledger { id, node, .. } in &self.ledgers {
            let reads = stream::iter(&expected);
            let reads = reads.for_each_concurrent(READS_AT_ONCE, |(key, value)| async move {
                let found = node.get(key).await;
                let found = found.unwrap_or_else(|| panic!("node {id} has lost {key}"));
                assert!(found == value, "node {id} has another value for {key}");
            });
            reads.await;
        }
        self.counts().iter().sum()
    }

    fn counts(&self) -> Vec<u64> {
        let ledgers = self.ledgers.iter().map(|ledger| ledger.acknowledged.borrow().len() as u64);
        ledgers.chain([self.session_count.get(), self.client_count.get()]).collect()
    }

    async fn rest_and_go_on(&self) -> bool {
        sleep(REST).await;
        !self.stopped.get()
    }

    async fn fill(&self, ledger: &Ledger) {
        let mut number = 0;
        while self.rest_and_go_on().await {
            number += 1;
            let (key, value) = ledger.entry(number);
            if attempt(ledger.node.call(format!("PUT /kv/{key}")).body(value)).await.is_ok() {
                ledger.acknowledged.borrow_mut().push(number);
            }
        }
    }

    /// Sends each increment twice, so one release often answers a copy of what the other applied.
    async fn count_in_a_session(&self) {
        let session = self.insist(|node| node.call("POST /sessions")).await.number("session");
        while self.rest_and_go_on().await {
            let next = self.session_count.get() + 1;
            let increment = |node: &Api| {
                node.call(format!("POST /incr/{SESSION_COUNTER}")).in_session(session, next)
            };
            for _ in 0..2 {
                let value = self.insist(increment).await.number("value");
                assert_eq!(value, next, "an increment in a session must count once");
            }
            self.session_count.set(next);
        }
    }

    async fn count_with_the_old_client(&self) {
        while self.rest_and_go_on().await {
            let next = self.client_count.get() + 1;
            let value = self.old.client(&self.addresses, &format!("incr {CLIENT_COUNTER}")).await;
            assert_eq!(value, next.to_string(), "an increment by the old client must count once");
            self.client_count.set(next);
        }
    }

    async fn insist(&self, call: impl Fn(&Api) -> Call) -> Reply {
        let any_node = || &fastrand::choice(&self.ledgers).expect("there are nodes").node;
        eventually("some node to answer", || attempt(call(any_node()))).await
    }
}

impl Ledger {
    fn entry(&self, number: u64) -> (String, Vec<u8>) {
        let mut value = vec![0; VALUE_SIZE];
        fastrand::Rng::with_seed(self.id << 32 | number).fill(&mut value);
        (format!("ledger/{}/{number}", self.id), value)
    }
}

/// A restart may leave a call unanswered or turn it away. It excuses no other error.
async fn attempt(call: Call) -> Result<Reply, String> {
    let reply = call.try_send().await?;
    if matches!(reply.status, 503 | 504) {
        Err(format!("{reply:?}"))
    } else {
        Ok(reply.expect(200))
    }
}
