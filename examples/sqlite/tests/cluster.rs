//! Real processes, killed under writes.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesOrdered;
use raft_core::ErrorKind;
use raft_http::{Admin, Client, Credentials};
use raft_kv_rig::{Port, command, eventually};
use raft_sqlite::{Sql, Value};
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_raft-sqlite");

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Cluster {
    folder: TempDir,
    ports: [Port; 3],
}

impl Cluster {
    fn address(&self, node: usize) -> String {
        self.ports[node].address().to_string()
    }

    fn all(&self) -> String {
        [0, 1, 2].map(|node| self.address(node)).join(",")
    }

    fn path(&self, node: usize) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    fn serve(&self, node: usize) -> Command {
        let mut serve = command(PROGRAM);
        serve.args(["serve", &(node + 1).to_string(), &self.address(node)]);
        serve.arg(self.path(node)).arg(self.all()).stdin(Stdio::null());
        serve
    }

    fn start(&self, node: usize) -> Option<Running> {
        Some(Running(self.serve(node).spawn().unwrap()))
    }
}

#[tokio::test]
async fn transactions_apply_once_through_kills_and_a_missing_file_is_refused() {
    let cluster =
        Cluster { folder: TempDir::new().unwrap(), ports: [(); 3].map(|()| Port::reserve()) };
    let mut nodes = [0, 1, 2].map(|node| cluster.start(node));
    let admin = Admin::new([cluster.all()], Credentials::new()).unwrap();
    eventually("every node to listen", || async {
        [0, 1, 2].iter().try_for_each(|node| TcpStream::connect(cluster.address(*node)).map(drop))
    })
    .await;
    eventually("the cluster to be founded", || async {
        admin
            .init()
            .await
            .or_else(|it| if it.kind() == ErrorKind::AlreadyInitialized { Ok(()) } else { Err(it) })
    })
    .await;
    let sql = |words: &[&str]| {
        let output =
            command(PROGRAM).arg(words[0]).arg(cluster.all()).args(&words[1..]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    sql(&["run", "CREATE TABLE t (n, dice DEFAULT (random()))", "INSERT INTO t (n) VALUES (0)"]);

    let client = Client::<Sql>::connect([cluster.all()]).await.unwrap();
    let session = client.session().await.unwrap().with_call_timeout(Duration::from_secs(60));
    let next = || vec!["INSERT INTO t (n) SELECT max(n) + 1 FROM t RETURNING n".into()];
    let mut expected = 1..;
    for (round, victims) in [&[0][..], &[1], &[0, 1, 2], &[2], &[0, 1, 2]].into_iter().enumerate() {
        let mut writes: FuturesOrdered<_> =
            (0..100).map(|_| session.propose_in_order(next())).collect();
        for count in 0..100 {
            let rows = writes.next().await.unwrap().unwrap().value;
            assert_eq!(rows, Ok(vec![vec![vec![Value::Integer(expected.next().unwrap())]]]));
            if count == 0 {
                victims.iter().for_each(|node| nodes[*node] = None);
                victims.iter().for_each(|node| nodes[*node] = cluster.start(*node));
            }
        }
        if round % 2 == 0 {
            eventually("a checkpoint on every node", || admin.snapshot()).await;
        }
    }
    assert_eq!(sql(&["query", "SELECT count(*), max(n) FROM t"]), "501\t500\n");

    nodes[0] = None;
    fs::remove_dir_all(cluster.path(0).join("sql")).unwrap();
    let refusal = cluster.serve(0).output().unwrap();
    assert!(
        String::from_utf8_lossy(&refusal.stderr).contains("that state is missing"),
        "{refusal:?}"
    );
}
