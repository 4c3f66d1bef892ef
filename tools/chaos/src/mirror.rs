//! A copy of the store that is kept by listing once and then watching, from node to node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use fastrand::Rng;
use raft_kv_rig::{Api, encode};
use serde_json::Value;
use tokio::time::sleep;

use crate::workload::Workload;

/// Clients write all the time, so a node that sends nothing for this long is stuck.
const SILENCE: Duration = Duration::from_secs(1);
/// Listing again would hide a lost change, so other nodes are tried first.
const REFUSALS_BEFORE_LISTING: u32 = 8;
/// How long late writes and the last lifetimes have to show.
const SETTLING: Duration = Duration::from_secs(30);
pub const EXPIRING: &str = "expiring/";

pub struct Mirror {
    workload: Arc<Workload>,
    random: Rng,
    /// With the version and value, once a change has told them.
    keys: BTreeMap<String, Option<(u64, Vec<u8>)>>,
    /// The list's `watch_after`, and the last page's index. It may have changes up to that.
    listed: (u64, u64),
    cursor: u64,
    refusals: u32,
}

impl Mirror {
    pub fn new(workload: Arc<Workload>, random: Rng) -> Self {
        let (keys, listed, cursor) = Default::default();
        Self { workload, random, keys, listed, cursor, refusals: REFUSALS_BEFORE_LISTING }
    }

    /// Follows the store until the workload stops, and must then come to equal it.
    pub async fn run(mut self) {
        while !self.workload.is_stopped() {
            self.follow().await;
        }
        let deadline = Instant::now() + SETTLING;
        loop {
            self.follow().await;
            let Err(difference) = self.compare().await else { return };
            if Instant::now() >= deadline {
                return self.report(difference);
            }
        }
    }

    fn any_node(&mut self) -> Api {
        self.random.choice(&self.workload.nodes).expect("there are nodes").clone()
    }

    fn report(&self, what: String) {
        self.workload.findings.lock().violations.push(format!("the watched copy {what}"));
    }

    async fn follow(&mut self) {
        let node = self.any_node();
        if self.refusals >= REFUSALS_BEFORE_LISTING && self.list(&node).await.is_none() {
            return sleep(SILENCE / 10).await;
        }
        let watch = node.call(format!("GET /watch?values=true&after={}", self.cursor));
        let mut lines = match watch.timeout(SILENCE).lines().await {
            Ok(lines) => lines,
            Err(status) => {
                self.refusals += u32::from(status == 410);
                return sleep(SILENCE / 10).await;
            }
        };
        let (leave_at, mut entry) = (Instant::now() + SILENCE * self.random.u32(1..5), Vec::new());
        while let Ok(line) = lines.next().await {
            let index = line["index"].as_u64().expect("every line has an index");
            let is_progress = line["type"] == "progress";
            if index < self.cursor + u64::from(!is_progress) {
                self.report(format!("got {line} after entry {}", self.cursor));
            }
            let ends_entry = is_progress || line["last"] == true;
            entry.extend(Some(line).filter(|_| !is_progress));
            if ends_entry {
                entry.drain(..).for_each(|change| self.apply(index, &change));
                self.refusals = if index > self.cursor { 0 } else { self.refusals };
                self.cursor = index;
            }
            if Instant::now() >= leave_at {
                return;
            }
        }
    }

    async fn list(&mut self, node: &Api) -> Option<()> {
        let (mut keys, mut watch_after) = (BTreeMap::<String, _>::new(), None);
        loop {
            let after = keys.last_key_value().map(|(key, _)| encode(key)).unwrap_or_default();
            let reply = node.call(format!("GET /kv?after={after}")).timeout(SILENCE * 2);
            let reply = reply.try_send().await.ok().filter(|reply| reply.status == 200)?;
            let (first, page) =
                (*watch_after.get_or_insert(reply.number("watch_after")), reply.json());
            let names = page["keys"].as_array()?.iter().filter_map(Value::as_str);
            keys.extend(names.map(|key| (key.to_owned(), None)));
            if page["more"] == false {
                (self.keys, self.listed) = (keys, (first, reply.number("index")));
                (self.cursor, self.refusals) = (first, 0);
                self.workload.tally.lock().listings += 1;
                return Some(());
            }
        }
    }

    fn apply(&mut self, index: u64, change: &Value) {
        self.workload.tally.lock().watched += 1;
        let key = change["key"].as_str().expect("all keys are text");
        let Some(value) = change["value"].as_str() else {
            if self.keys.remove(key).is_none() && index > self.listed.1 {
                self.report(format!("got {change}, but lacks that key"));
            }
            return;
        };
        let value = BASE64_STANDARD.decode(value).expect("a value is in base64");
        // A counter shows a gap or a repeat at once, though a later change would cover it up.
        let count = |value: &[u8]| str::from_utf8(value).ok()?.parse::<u64>().ok();
        let now = count(&value).filter(|_| key.starts_with("counter/"));
        let before = self.keys.insert(key.to_owned(), Some((index, value))).flatten();
        if let Some((before, now)) = before.and_then(|(_, value)| count(&value)).zip(now)
            && now != before + 1
        {
            self.report(format!("saw {key} go from {before} to {now}"));
        }
    }

    async fn compare(&mut self) -> Result<(), String> {
        let node = self.any_node();
        let keys = node.keys("").await;
        if let Some(key) = keys.iter().find(|key| key.starts_with(EXPIRING)) {
            return Err(format!("waits in vain for {key} to expire"));
        }
        if !keys.iter().eq(self.keys.keys()) {
            return Err(format!(
                "has other keys than the store: {} and {}",
                self.keys.len(),
                keys.len()
            ));
        }
        for (key, known) in &self.keys {
            let reply = node.call(format!("GET /kv/{}", encode(key))).settle().await;
            let version = reply
                .headers
                .get("etag")
                .and_then(|it| it.to_str().ok()?.trim_matches('"').parse().ok());
            let is_equal = version.is_some_and(|version: u64| match known {
                Some((known, value)) => (version, &reply.body[..]) == (*known, value),
                None => version <= self.listed.0,
            });
            if !is_equal {
                return Err(format!("differs at {key}, whose version is {version:?}"));
            }
        }
        Ok(())
    }
}
