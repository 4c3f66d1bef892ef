//! The programs of one release.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use raft_kv_rig::command;

#[derive(Clone)]
pub struct Release {
    pub name: &'static str,
    folder: PathBuf,
}

impl Release {
    pub fn new(name: &'static str, folder: PathBuf) -> Self {
        Self { name, folder }
    }

    pub fn raft_kv(&self) -> PathBuf {
        self.folder.join("raft-kv")
    }

    pub fn raftctl(&self) -> PathBuf {
        self.folder.join("raftctl")
    }

    /// Runs a client command of `raft-kv`, which must succeed, and returns what it printed.
    pub async fn client(&self, cluster: &str, words: &str) -> String {
        let mut client = command(self.raft_kv());
        client.args(words.split_whitespace()).args(["--cluster", cluster, "--timeout", "60s"]);
        run(client).await.unwrap_or_else(|failure| panic!("{failure}"))
    }

    /// Runs `raftctl`, and returns what it printed or how it failed.
    pub async fn control(&self, cluster: &str, arguments: &[&str]) -> Result<String, String> {
        let mut raftctl = command(self.raftctl());
        raftctl.env_clear().args(arguments).args(["--cluster", cluster]);
        run(raftctl).await
    }
}

async fn run(mut command: Command) -> Result<String, String> {
    let finish = move || {
        let output = command.stdin(Stdio::null()).output().expect("start a program");
        let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        if output.status.success() {
            Ok(out.trim_end().to_owned())
        } else {
            Err(format!("{command:?} ended with {}: {out}{err}", output.status))
        }
    };
    tokio::task::spawn_blocking(finish).await.expect("wait for a program")
}
