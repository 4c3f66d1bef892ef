//! Runs every command of `docs/operations.md`, in order and in one shell.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use raft_kv_rig::{Port, command};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

use crate::support::{PORT, install_programs};

const PAGE: &str = include_str!("../../../../docs/operations.md");
/// For one step of the page. Only a failing test waits it out.
const PATIENCE: Duration = Duration::from_secs(90);
/// A pause can outlast a transfer or bring an election, after which an operator repeats the change.
/// Any other failure fails the test.
const PATIENT_RAFTCTL: &str = r#"raftctl() {
  case $1 in status | health | live | verify | init) command raftctl "$@"; return ;; esac
  until command raftctl "$@" 2>complaint; do
    cat complaint >&2
    grep -Eq 'outcome unknown|leader changed|won the election|no longer leads' complaint || return
  done
}
"#;

/// A shell that leads a process group. Dropping it ends the nodes that it started.
struct Shell(Child);

impl Shell {
    /// Does not reap it, so that its group's id cannot pass to another process.
    fn has_ended(&self) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.0)), options).unwrap().is_some()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

#[test]
fn every_procedure_of_the_runbook_works_as_written() {
    let first = Port::reserve_at_new_ip(PORT);
    let ip = first.address().ip();
    let claim = |port| Port::claim(SocketAddr::new(ip, port)).expect("a free port");
    let _others: Vec<_> = (PORT + 1..PORT + 20).map(claim).collect();

    let blocks = PAGE.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let steps: Vec<_> = blocks.map(|block| format!("{block}echo >>steps\n")).collect();
    let mut folder = tempfile::TempDir::with_prefix("raft-kv-runbook-").unwrap();
    folder.disable_cleanup(true);
    let file = |name| folder.path().join(name);
    install_programs(&file("bin"));
    let script = steps.concat().replace("127.0.0.1", &ip.to_string());
    fs::write(file("script"), [PATIENT_RAFTCTL, &script].concat()).unwrap();

    let (mut bash, transcript) = (command("bash"), File::create(file("transcript")).unwrap());
    bash.args(["-ex", "script"]).current_dir(&folder).process_group(0).stdin(Stdio::null());
    bash.stdout(transcript.try_clone().unwrap()).stderr(transcript).env("no_proxy", "*");
    bash.env("PATH", format!("{}:{}", file("bin").display(), env::var("PATH").unwrap()));
    bash.env("RAFT_KV_ELECTION_TIMEOUT", "1s");
    bash.env("RAFT_KV_TIMEOUT", "1min").env("RAFT_KV_REQUEST_TIMEOUT", "1min");
    let shell = Shell(bash.spawn().unwrap());

    let steps_done = || fs::read(file("steps")).unwrap_or_default().len();
    let mut latest = (0, Instant::now());
    while !shell.has_ended() && latest.1.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(50));
        if steps_done() > latest.0 {
            latest = (steps_done(), Instant::now());
        }
    }
    drop(shell);
    let transcript = fs::read_to_string(file("transcript")).unwrap();
    let lines: Vec<_> = transcript.lines().collect();
    let end = lines[lines.len().saturating_sub(30)..].join("\n");
    assert_eq!(steps_done(), steps.len(), "in {}:\n{end}", folder.path().display());
    folder.disable_cleanup(false);
}
