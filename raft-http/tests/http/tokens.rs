//! Tokens that change while nodes and clients run.

use std::fs;
use std::path::{Path, PathBuf};

use raft_http::{Client, Credentials, HttpNetwork};

use crate::support::*;

/// Replaces a file in one step, as an orchestrator does.
fn replace(path: &Path, text: &str) {
    fs::write(path.with_extension("new"), text).unwrap();
    fs::rename(path.with_extension("new"), path).unwrap();
}

async fn status_with(node: &Node, token: &str) -> u16 {
    let shown = [("authorization", &*format!("Bearer {token}"))];
    request(&node.address, "GET /raft/v1/status", &shown, "").await.status
}

#[tokio::test]
async fn tokens_rotate_under_writes_with_no_restart() {
    let folder = tempfile::tempdir().unwrap();
    let files = ["1", "2", "client"].map(|name| folder.path().join(name));
    let credentials = |file: &PathBuf| {
        replace(file, "old\n");
        Credentials::new().token_file(file).unwrap()
    };
    let setup = |i: usize| HttpNetwork::builder().credentials(credentials(&files[i]));
    let networks = [bind(&setup(0)).await, bind(&setup(1)).await];
    let addresses = networks.each_ref().map(HttpNetwork::address);
    let mut nodes = Vec::new();
    for (id, network) in (1..).zip(networks) {
        nodes.push(start(id, network, |node| node.join(&addresses)).await);
    }
    nodes[0].init().await.unwrap();
    let client = Client::<Journal>::builder().credentials(credentials(&files[2]));
    let client = client.connect(&addresses).await.unwrap();

    // The third line shows when a node has read the file.
    let passes = [("old\r\nnew\r\n", 200), ("new\n\nold\n", 200), ("new\n", 401)];
    for (pass, (tokens, old_gets)) in passes.into_iter().enumerate() {
        let mark = format!("pass-{pass}");
        for (file, node) in files.iter().zip(&nodes) {
            replace(file, &format!("{tokens}{mark}"));
            until(&mark, async || {
                client.propose("x".into()).await.unwrap();
                status_with(node, &mark).await == 200
            })
            .await;
            let statuses = (status_with(node, "old").await, status_with(node, "new").await);
            assert_eq!(statuses, (old_gets, 200));
        }
        replace(&files[2], tokens);
        // A file is read at most once a second, and the client shows no sign of it.
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    client.propose("x".into()).await.unwrap();
    // Each node shows the new token to the other.
    for node in &nodes {
        let shown = [("authorization", "Bearer new")];
        let cluster = async || request(&node.address, "GET /raft/v1/cluster", &shown, "").await;
        until("health", async || cluster().await.ok()["healthy"] == true).await;
    }
}

#[tokio::test]
async fn a_file_that_turns_bad_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let [full, client] = ["full", "client"].map(|name| folder.path().join(name));
    replace(&full, "admin");
    replace(&client, "app");
    let credentials = Credentials::new().token_file(&full).unwrap();
    let credentials = credentials.client_token_file(&client).unwrap();
    let node = single(HttpNetwork::builder().credentials(credentials)).await;
    for (round, bad) in [Some(""), Some("admin\napp"), None].into_iter().enumerate() {
        bad.map_or_else(|| fs::remove_file(&full).unwrap(), |text| replace(&full, text));
        // Both files are read in turn, so after two changes of one the other has been seen.
        for mark in [format!("a{round}"), format!("b{round}")] {
            replace(&client, &format!("app\n{mark}"));
            until(&mark, async || status_with(&node, &mark).await == 403).await;
        }
        assert_eq!(
            (status_with(&node, "admin").await, status_with(&node, "app").await),
            (200, 403)
        );
    }
}

#[test]
fn a_file_that_is_no_list_of_tokens_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let wrapped = format!("{}\nQQ==\n", "A".repeat(76));
    for (text, cause) in [(wrapped, "wrapped base64"), ("a\n".repeat(9), "over 8 lines")] {
        fs::write(&file, text).unwrap();
        assert_mentions(Credentials::new().token_file(&file).unwrap_err(), cause);
    }
}
