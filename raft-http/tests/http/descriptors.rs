//! A node in a process that may open few files.
#![cfg(unix)]

use std::fs::File;
use std::process::Stdio;

use raft_http::{HttpNetwork, Limits};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use crate::peers::open_link;
use crate::support::*;

const LIMIT: u64 = 256;
const IN_CHILD: &str = "RAFT_HTTP_TEST_FEW_FILES";

/// Serves until its input closes. Each line of input asks how many more files it can open.
async fn serve_with_few_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: Some(LIMIT), maximum }).unwrap();
    let limits = Limits::new().handshake_timeout(2 * PATIENCE);
    let node = single(HttpNetwork::builder().limits(limits)).await;
    node.server.attach(async |_| Ok(hyper::Response::default()));
    println!("\nanswer: {}", node.address);
    let count_files = || {
        for _ in std::io::stdin().lines() {
            let files: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
            let count = { files }.len();
            println!("answer: {count}");
        }
    };
    tokio::task::spawn_blocking(count_files).await.unwrap();
}

#[tokio::test]
async fn idle_clients_leave_descriptors_for_peers_probes_and_storage() {
    // The limit is the whole process's, so the node gets one of its own.
    if std::env::var_os(IN_CHILD).is_some() {
        return serve_with_few_files().await;
    }
    let name = "descriptors::idle_clients_leave_descriptors_for_peers_probes_and_storage";
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", name, "--nocapture"]).env(IN_CHILD, "1").kill_on_drop(true);
    let mut child = child.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut answer = async || loop {
        if let Some(answer) = lines.next_line().await.unwrap().unwrap().strip_prefix("answer: ") {
            return answer.to_owned();
        }
    };
    let address = answer().await;

    let mut idle = Vec::new();
    for _ in 0..LIMIT + 50 {
        idle.push(connect(&address).await);
    }
    call(&address, "GET /data", "").await.refused(503, "overloaded");
    for route in ["live", "status", "metrics"] {
        assert_eq!(call(&address, &format!("GET /raft/v1/{route}"), "").await.status, 200);
    }
    until("health", async || call(&address, "GET /raft/v1/health", "").await.status == 200).await;
    let _link = open_link(&address).await;
    child.stdin.as_mut().unwrap().write_all(b"\n").await.unwrap();
    let free: u64 = answer().await.parse().unwrap();
    assert!((LIMIT / 8..=LIMIT / 4).contains(&free), "{free} descriptors are free");

    drop(idle);
    until("room", async || call(&address, "GET /data", "").await.status == 200).await;
}
