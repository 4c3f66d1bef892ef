//! The load: shared registers for the checker, keys that expire, and for each client a ledger and
//! a counter.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use raft_kv_rig::{Api, Call, Reply, eventually};

use crate::account::Account;
use crate::history::{Piece, REGISTERS_PER_PIECE, Step};
use crate::mirror::EXPIRING;
use crate::workload::{Fate, Reads, Seen, Workload, value_of};

/// Each client rests up to this long between operations, which leaves the CPU to the faults.
const LONGEST_REST_MILLIS: u64 = 50;

pub struct Client {
    random: Rng,
    workload: Arc<Workload>,
    last_number: u64,
    session: Option<u64>,
    account: Account,
}

impl Client {
    pub fn new(id: u64, random: Rng, workload: Arc<Workload>) -> Self {
        let account = Account { client: id, ..Account::default() };
        Self { random, workload, last_number: id * 1_000_000_000, session: None, account }
    }

    pub async fn run(mut self) -> Account {
        while !self.workload.is_stopped() {
            match self.random.u8(..20) {
                0..2 => self.add_to_ledger().await,
                2..4 => self.increment().await,
                4 => self.put_expiring().await,
                _ => self.use_register().await,
            }
            tokio::time::sleep(Duration::from_millis(self.random.u64(..LONGEST_REST_MILLIS))).await;
        }
        self.account
    }

    fn any_node(&mut self) -> Api {
        self.random.choice(&self.workload.nodes).expect("there are nodes").clone()
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    async fn use_register(&mut self) {
        let piece = self.workload.piece();
        let register = self.random.usize(..REGISTERS_PER_PIECE);
        let (node, new, path) = (self.any_node(), self.next_number(), piece.path(register));
        let put = node.call(format!("PUT {path}")).body(value_of(new));
        let (call, mut step) = match self.random.u8(..10) {
            0 => (node.call(format!("DELETE {path}")), Step::Write(None)),
            1..4 => (put, Step::Write(Some(new))),
            4..6 => {
                let Some(seen) = self.read(&piece, register).await else { return };
                let (call, expected) = match seen {
                    Some((number, etag)) => (put.header("If-Match", etag), Some(number)),
                    None => (put.header("If-None-Match", "*"), None),
                };
                (call, Step::Swap { expected, new, swapped: None })
            }
            _ => return drop(self.read(&piece, register).await),
        };

        let answers: &[u16] = if matches!(step, Step::Write(_)) { &[200] } else { &[200, 412] };
        let called = Instant::now();
        match self.workload.send(call, answers).await {
            Fate::Answered(reply) => {
                if let Step::Swap { swapped, .. } = &mut step {
                    *swapped = Some(reply.status == 200);
                }
                piece.record(register, step, called, Some(Instant::now()));
            }
            Fate::Unknown => piece.record(register, step, called, None),
            // Left out, so that any read of its number is a violation.
            Fate::NotApplied => {}
        }
    }

    async fn read(&mut self, piece: &Piece, register: usize) -> Option<Seen> {
        let how = match self.workload.reads {
            Reads::Stale => "?consistency=stale",
            Reads::Fresh if self.random.bool() => "?consistency=lease",
            Reads::Fresh => "",
        };
        let node = self.any_node();
        self.workload.read(&node, piece, register, how).await
    }

    async fn add_to_ledger(&mut self) {
        let number = self.next_number();
        let call = self.any_node().call(format!("PUT /kv/ledger/{}/{number}", self.account.client));
        match self.workload.send(call, &[200]).await {
            Fate::Answered(_) => self.account.acknowledged.push(number),
            Fate::NotApplied => self.account.not_applied.push(number),
            Fate::Unknown => {}
        }
    }

    async fn put_expiring(&mut self) {
        let (key, millis) = (self.random.u8(..20), self.random.u32(1..3000));
        let call = self.any_node().call(format!("PUT /kv/{EXPIRING}{key}?ttl={millis}ms"));
        self.workload.send(call, &[200]).await;
    }

    /// Sends an increment until some node answers. It must count exactly once.
    async fn increment(&mut self) {
        let session = match self.session {
            Some(session) => session,
            None => self.insist(|node| node.call("POST /sessions")).await.number("session"),
        };
        self.session = Some(session);
        self.account.increments += 1;
        let Account { client, increments, .. } = self.account;
        let line = format!("POST /incr/counter/{client}");
        let reply = self.insist(|node| node.call(&line).in_session(session, increments)).await;
        self.account.check_counter(&self.workload, reply.number("value"));
    }

    async fn insist(&self, call: impl Fn(&Api) -> Call) -> Reply {
        eventually("some node to answer", || async {
            let node = fastrand::choice(&self.workload.nodes).expect("there are nodes");
            match self.workload.send(call(node), &[200]).await {
                Fate::Answered(reply) => Ok(reply),
                _ => Err(format!("{} got no answer", call(node))),
            }
        })
        .await
    }
}
