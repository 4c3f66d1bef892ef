mod host;

use std::fs;
use std::future::ready;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bytes::Bytes;
use raft_kv_rig::{Api, Cluster, Node, Port, command, eventually};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::ChildStdout;

pub use self::host::Host;

pub const RAFT_KV: &str = env!("CARGO_BIN_EXE_raft-kv");
const RAFTCTL: &str = env!("CARGO_BIN_EXE_test-raftctl");
/// The port of the manual and the recipes. Tests use it only at loopback addresses of their own.
pub const PORT: u16 = 7001;
/// No pause is long enough to depose this cluster's leader or to fail a request.
pub const STEADY: &str = "--election-timeout 10min --heartbeat 50ms --request-timeout 1min";

pub async fn cluster(size: usize, flags: &str) -> Cluster {
    Cluster::new(RAFT_KV, size, flags).found().await
}

/// The two other nodes of three.
pub fn others(id: u64) -> [u64; 2] {
    [id % 3 + 1, (id + 1) % 3 + 1]
}

pub fn noise(seed: u64, size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub fn sample(number: u64) -> Bytes {
    noise(number, 2048)
}

pub async fn write_samples(api: &Api, numbers: Range<u64>) {
    for number in numbers {
        api.put(format!("sample/{number}"), sample(number)).await;
    }
}

pub async fn expect_samples(api: &Api, numbers: Range<u64>) {
    for number in numbers {
        let found = api.get(format!("sample/{number}")).await;
        assert!(found == Some(sample(number)), "sample {number} is missing or differs");
    }
}

/// Waits until the node's status has a problem that names all of `words`, and returns it.
pub async fn expect_problem(node: &Node, words: &[&str]) -> String {
    let goal = format!("node {} to report a problem that names {words:?}", node.id);
    let names_all = |problem: &String| words.iter().all(|word| problem.contains(word));
    let status = node.api.wait_for(&goal, |it| it.problem.as_ref().is_some_and(names_all)).await;
    status.problem.unwrap()
}

/// A node writes its log in the background, so a line may come after its event has been seen.
pub async fn expect_in_log(node: &Node, words: &str) {
    let found = || ready(node.log().contains(words).then_some(()).ok_or("it is not there"));
    eventually(&format!("node {} to log {words:?}", node.id), found).await;
}

/// A node may apply an entry before its own log has it, so having caught up does not show this.
pub async fn expect_synced_on_followers(cluster: &Cluster) {
    eventually("every follower to sync the whole log", || async {
        let leader = cluster.try_whole().await?;
        let all = leader.followers.iter().all(|node| node.synced_index == leader.last_log_index);
        if all { Ok(()) } else { Err(format!("{leader:?}")) }
    })
    .await;
}

/// Kills both nodes, and gives each the other's address.
pub fn swap_addresses(cluster: &mut Cluster, a: u64, b: u64) {
    [a, b].into_iter().for_each(|id| cluster[id].kill());
    let of_a = cluster[a].move_to(Port::reserve());
    let of_b = cluster[b].move_to(of_a);
    cluster[a].move_to(of_b);
}

/// Makes a folder for a script's `PATH`.
pub fn install_programs(folder: &Path) {
    fs::create_dir(folder).unwrap();
    for (program, name) in [(RAFT_KV, "raft-kv"), (RAFTCTL, "raftctl")] {
        std::os::unix::fs::symlink(program, folder.join(name)).unwrap();
    }
}

/// Waits for the node to exit with `status`, and checks that its last message has all of `words`.
pub async fn expect_exit(node: &mut Node, status: i32, words: &[&str]) {
    let (exit, log) = (node.exited().await, node.log());
    let message = log.rsplit_once("\nerror: ").map_or(log.as_str(), |(_, message)| message);
    assert_eq!(exit.code(), Some(status), "{exit}: {message}");
    expect_words(message, words);
}

#[track_caller]
pub fn expect_words(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in: {text}");
    }
}

/// Waits until the node's log no longer has its first entries.
pub async fn purge_log(node: &Node) {
    eventually("the log to be purged", || async {
        node.api.call("POST /raft/v1/snapshot").settle().await.expect(200);
        let status = node.api.status().await?;
        if status.first_log_index.get() > 1 { Ok(()) } else { Err(format!("{status:?}")) }
    })
    .await;
}

pub async fn back_up(cluster: &Cluster, via: u64) -> PathBuf {
    let reply = cluster[via].api.call("GET /raft/v1/backup").settle().await.expect(200);
    fs::write(cluster.path("backup"), reply.body).unwrap();
    cluster.path("backup")
}

pub fn restore(node: &Node, backup: &Path) -> Run {
    raft_kv(&format!("restore --listen {}", node.address())).on_folder_of(node).path("", backup)
}

pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

pub fn copy_folder(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

/// A run of a program that ends by itself.
pub struct Run {
    command: Command,
    input: Vec<u8>,
}

pub fn raft_kv(words: &str) -> Run {
    let mut command = command(RAFT_KV);
    command.args(words.split_whitespace());
    command.into()
}

pub fn raftctl(words: &str) -> Run {
    let mut command = command(RAFTCTL);
    command.args(words.split_whitespace());
    command.into()
}

impl From<Command> for Run {
    fn from(command: Command) -> Self {
        Self { command, input: Vec::new() }
    }
}

impl Run {
    pub fn path(mut self, flag: &str, path: &Path) -> Self {
        self.command.args(flag.split_whitespace()).arg(path);
        self
    }

    pub fn on_folder_of(self, node: &Node) -> Self {
        self.path(&format!("--id {} --data-dir", node.id), &node.data_dir)
    }

    pub fn via(mut self, node: &Node) -> Self {
        self.command.args(["--cluster", &node.address().to_string()]);
        self.env("RAFT_KV_TIMEOUT", "60s")
    }

    pub fn on(mut self, host: &Host) -> Self {
        self.command.envs(host.variables());
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(self, input: impl AsRef<[u8]>) -> Self {
        Self { input: input.as_ref().to_vec(), ..self }
    }

    /// Starts it with a pipe for its standard output. Dropping the result kills it.
    pub fn start(self) -> (tokio::process::Child, Lines<BufReader<ChildStdout>>) {
        let mut command = tokio::process::Command::from(self.command);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        (child, lines)
    }

    /// Returns its stdout and stderr, if it ends with `status`.
    #[track_caller]
    pub fn ends(mut self, status: i32) -> (Vec<u8>, String) {
        self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process =
            self.command.spawn().unwrap_or_else(|e| panic!("{:?}: {e}", self.command));
        // It may end without reading.
        let _ = process.stdin.take().unwrap().write_all(&self.input);
        let output = process.wait_with_output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(output.status.code(), Some(status), "{:?}: {complaint}", self.command);
        (output.stdout, complaint)
    }

    #[track_caller]
    pub fn succeeds(self) -> String {
        String::from_utf8(self.ends(0).0).unwrap()
    }

    /// Its standard output is a pipe that the reader has closed.
    #[track_caller]
    pub fn succeeds_unread(mut self) {
        let (_, writer) = std::io::pipe().unwrap();
        assert!(self.command.stdout(writer).status().unwrap().success());
    }

    #[track_caller]
    pub fn fails(self, status: i32, words: &[&str]) {
        expect_words(&self.ends(status).1, words);
    }
}
