//! One process.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::{Api, Port, eventually};

/// A command that does not inherit the `RAFT_KV_*` and `RAFTCTL_*` settings of whoever
/// runs the tests.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if ["RAFT_KV_", "RAFTCTL_"].iter().any(|ours| name.to_string_lossy().starts_with(ours)) {
            command.env_remove(name);
        }
    }
    command
}

/// One `raft-kv serve`, running or not. Dropping it kills the process.
#[derive(Debug)]
pub struct Node {
    /// Its id.
    pub id: u64,
    /// Its data folder.
    pub data_dir: PathBuf,
    /// Its `--join` addresses.
    pub join: Vec<SocketAddr>,
    /// Its other flags. Of two with one name, the later counts.
    pub flags: Vec<String>,
    /// Variables for its environment.
    pub variables: Vec<(OsString, OsString)>,
    /// A client for it.
    pub api: Api,
    /// The `raft-kv` that its next start runs.
    pub program: PathBuf,
    port: Port,
    log: PathBuf,
    process: Option<Child>,
}

/// What a process holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Resident memory, in bytes.
    pub memory: u64,
    /// Open files and sockets.
    pub files: u64,
}

impl Node {
    /// A node that has not started, with its data in `data_dir` and its log beside that.
    pub fn new(program: &Path, id: u64, data_dir: PathBuf) -> Self {
        let port = Port::reserve();
        Self {
            id,
            log: data_dir.with_extension("log"),
            data_dir,
            join: Vec::new(),
            flags: Vec::new(),
            variables: Vec::new(),
            api: Api::new(port.address()),
            program: program.to_owned(),
            port,
            process: None,
        }
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Gives it another address for its next start, and returns the one that it had.
    pub fn move_to(&mut self, port: Port) -> Port {
        std::mem::replace(&mut self.port, port)
    }

    /// Adds flags, written as on a command line, for its next start.
    pub fn with(&mut self, flags: &str) -> &mut Self {
        self.flags.extend(flags.split_whitespace().map(str::to_owned));
        self
    }

    /// Its command line.
    pub fn command(&self) -> Command {
        let mut command = command(&self.program);
        command.args(["serve", "--id", &self.id.to_string()]);
        command.args(["--listen", &self.address().to_string()]);
        command.arg("--data-dir").arg(&self.data_dir);
        if !self.join.is_empty() {
            let join: Vec<_> = self.join.iter().map(SocketAddr::to_string).collect();
            command.args(["--join", &join.join(",")]);
        }
        command.args(&self.flags).envs(self.variables.iter().cloned());
        command
    }

    /// Starts it, and does not wait for it to listen.
    pub fn start(&mut self) {
        self.start_as(self.command());
    }

    /// Starts it with another command line.
    pub fn start_as(&mut self, command: Command) {
        let log = File::options().create(true).append(true).open(&self.log).expect("open the log");
        self.start_with_stderr(command, log);
    }

    /// Starts it from a shell that first runs `prelude`, such as `ulimit -n 100`.
    pub fn start_in_shell(&mut self, prelude: &str) {
        let (serve, mut shell) = (self.command(), command("sh"));
        shell.args(["-c", &format!(r#"{prelude} && exec "$@""#), "sh"]);
        shell.arg(serve.get_program()).args(serve.get_args()).envs(self.variables.iter().cloned());
        self.start_as(shell);
    }

    /// Starts it with a command line, and with its log going elsewhere.
    pub fn start_with_stderr(&mut self, mut command: Command, stderr: impl Into<Stdio>) {
        assert!(self.process.is_none(), "node {} is running already", self.id);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(stderr);
        self.process = Some(command.spawn().expect("start raft-kv"));
        // Connections to its last process are dead.
        self.api = Api::new(self.address());
    }

    /// Whether it was started, and has not been stopped or seen to exit since.
    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).expect("kill raft-kv");
        }
    }

    /// Sends SIGTERM, and waits for the end.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.exited().await
    }

    /// Stops it in its tracks, as a long pause of its machine would.
    pub fn freeze(&self) {
        let process = self.signal(Signal::STOP);
        // Its other threads run on until one has been scheduled to take the signal.
        let stopped = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        retry_on_intr(|| waitid(WaitId::Pid(process), stopped)).expect("wait for raft-kv to stop");
    }

    /// Lets a frozen process go on.
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Kills it, and deletes its data.
    pub fn wipe(&mut self) {
        self.kill();
        if self.data_dir.exists() {
            fs::remove_dir_all(&self.data_dir).expect("delete the data folder");
        }
    }

    /// How it ended, if it has since the last look.
    pub fn try_exited(&mut self) -> Option<ExitStatus> {
        let status = self.process.as_mut()?.try_wait().expect("wait for raft-kv")?;
        self.process = None;
        Some(status)
    }

    /// Waits for it to end by itself.
    pub async fn exited(&mut self) -> ExitStatus {
        let goal = format!("node {} to exit", self.id);
        eventually(&goal, || std::future::ready(self.try_exited().ok_or("it still runs"))).await
    }

    /// All that it has written to stderr, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The last lines of its log.
    pub fn last_lines(&self, count: usize) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(count)..].join("\n")
    }

    /// Where Linux describes its process, if it is running.
    pub fn proc_folder(&self) -> Option<PathBuf> {
        Some(format!("/proc/{}", self.process.as_ref()?.id()).into())
    }

    /// What it holds now. `None` if it is not running, or the system has no `/proc`.
    pub fn usage(&self) -> Option<Usage> {
        let folder = self.proc_folder()?;
        let status = fs::read_to_string(folder.join("status")).ok()?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        let kibibytes: u64 = resident.split_whitespace().next()?.parse().ok()?;
        let files = fs::read_dir(folder.join("fd")).ok()?.count() as u64;
        Some(Usage { memory: kibibytes << 10, files })
    }

    pub(crate) fn signal(&self, signal: Signal) -> Pid {
        // The id cannot have passed to another process: we have not waited for this one yet.
        let process = Pid::from_child(self.process.as_ref().expect("the node is not running"));
        kill_process(process, signal).expect("signal raft-kv");
        process
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the end of {}\n{}", self.log.display(), self.last_lines(25));
        }
    }
}
