//! Tokens and certificates, given as flags to nodes and to the client's commands.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, SystemTime};

use raft_kv_rig::{Cluster, Node, eventually};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};

use crate::support::*;

const CERTIFICATE_EXPIRY: &str = "raft_certificate_expiry_timestamp_seconds";
/// An ordinary init first listens for an earlier cluster, which takes long with `STEADY`.
const AT_ONCE: &str = r#"{"force":true}"#;
const DAY: Duration = Duration::from_secs(86_400);

#[tokio::test]
async fn tokens_guard_the_data_and_a_clients_gives_no_admin_rights() {
    let mut cluster =
        Cluster::new(RAFT_KV, 2, &format!("{STEADY} --storage memory --log-level trace"));
    let (token, client_token) = (cluster.path("token"), cluster.path("client-token"));
    fs::write(&token, "\u{feff}full-secret\r\n").unwrap();
    fs::write(&client_token, "client-secret\n").unwrap();
    for node in &mut cluster.nodes {
        node.flags.push(format!("--token-file={}", token.display()));
        node.flags.push(format!("--client-token-file={}", client_token.display()));
        node.start();
    }
    let call = |line, secret| {
        cluster[1].api.call(line).header("Authorization", format!("Bearer {secret}"))
    };
    eventually("node 2 to listen", || async { cluster[2].api.call("GET /kv").try_send().await })
        .await;
    call("POST /raft/v1/init", "full-secret").body(AT_ONCE).settle().await.expect(200);

    cluster[1].api.call("PUT /kv/a").send().await.expect(401);
    assert!(matches!(call("GET /kv/a", "wrong").send().await.status, 401 | 403));
    call("PUT /kv/a", "client-secret").body("one").send().await.expect(200);
    call("DELETE /raft/v1/members/2", "client-secret").send().await.expect(403);
    raft_kv("get a").via(&cluster[2]).fails(2, &["token"]);
    assert_eq!(
        raft_kv("get a").via(&cluster[2]).path("--token-file", &client_token).succeeds(),
        "one"
    );
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("-secret")));
}

/// Writes an authority and a node's certificate, and returns each file with its flag.
fn issue_certificate(cluster: &Cluster, until: SystemTime) -> [(&'static str, PathBuf); 3] {
    let [authority_key, key] = [(); 2].map(|()| KeyPair::generate().unwrap());
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "authority");
    let mut node = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    node.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    node.not_after = until.into();
    let ca = authority.self_signed(&authority_key).unwrap();
    let cert = node.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap();
    [("--tls-ca", ca.pem()), ("--tls-cert", cert.pem()), ("--tls-key", key.serialize_pem())].map(
        |(flag, pem)| {
            fs::write(cluster.path(flag), pem).unwrap();
            (flag, cluster.path(flag))
        },
    )
}

#[tokio::test]
async fn nodes_and_commands_speak_mutual_tls() {
    // The rig speaks no TLS and so cannot call init. A restored cluster needs none.
    let plain = cluster(1, "").await;
    let mut cluster = Cluster::new(RAFT_KV, 2, "");
    restore(&cluster[1], &back_up(&plain, 1).await).succeeds();
    let files = issue_certificate(&cluster, SystemTime::now() + 365 * DAY);
    for node in &mut cluster.nodes {
        node.flags.extend(files.iter().map(|(flag, file)| format!("{flag}={}", file.display())));
        node.start();
    }

    let showing = |count, words| {
        let run = raft_kv(words).via(&cluster[2]);
        files[..count].iter().fold(run, |run, (flag, file)| run.path(flag, file))
    };
    showing(3, "put a secret").succeeds();
    assert_eq!(showing(3, "get a").succeeds(), "secret");
    showing(1, "get a").fails(2, &["certificate"]);
    assert!(!cluster[2].api.call("GET /kv/a").try_send().await.is_ok_and(|r| r.status == 200));
}

#[tokio::test]
async fn a_certificate_is_refused_once_it_has_expired_and_is_warned_of_before() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    let files = issue_certificate(&cluster, SystemTime::now() - DAY);
    let flags = files.each_ref().map(|(flag, file)| format!("{flag}={}", file.display()));
    cluster[1].with(&flags.join(" ")).start();
    expect_exit(&mut cluster[1], 2, &[files[1].1.to_str().unwrap(), "expired on"]).await;
    assert!(!cluster[1].data_dir.exists());

    let until = SystemTime::now() + 10 * DAY;
    issue_certificate(&cluster, until);
    cluster[1].start();
    expect_in_log(&cluster[1], "expires on").await;
    expect_in_log(&cluster[1], "is serving").await;
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--show-error", "--noproxy", "*"]);
    for (flag, (_, file)) in ["--cacert", "--cert", "--key"].iter().zip(&files) {
        curl.arg(flag).arg(file);
    }
    curl.arg(format!("https://{}/raft/v1/metrics", cluster[1].address()));
    let seconds = until.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
    let series = format!("{CERTIFICATE_EXPIRY}{{certificate=\"node\"}} {seconds}");
    expect_words(&Run::from(curl).succeeds(), &[&series]);
}

#[tokio::test]
async fn a_token_is_replaced_with_no_restart_and_no_refused_write() {
    let mut cluster = Cluster::new(RAFT_KV, 2, &format!("{STEADY} --storage memory"));
    let files = [1, 2].map(|id| cluster.path(&format!("token-{id}")));
    for (node, file) in cluster.nodes.iter_mut().zip(&files) {
        fs::write(file, "old\n").unwrap();
        node.with(&format!("--token-file {}", file.display())).start();
        node.api.wait_until_probed("live").await;
    }
    let call = |node: &Node, line, token| {
        node.api.call(line).header("Authorization", format!("Bearer {token}"))
    };
    call(&cluster[1], "POST /raft/v1/init", "old").body(AT_ONCE).settle().await.expect(200);
    for (lines, valid, changing, status) in
        [("old\nnew\n", "old", "new", 200), ("new\n", "new", "old", 401)]
    {
        for (node, file) in cluster.nodes.iter().zip(&files) {
            fs::write(file, lines).unwrap();
            eventually("the file to be read again", || async {
                call(node, "PUT /kv/a", valid).send().await.expect(200);
                let reply = call(node, "GET /kv/a", changing).send().await;
                if reply.status == status { Ok(()) } else { Err(reply) }
            })
            .await;
        }
    }
    // New links need the new token.
    cluster.add().with(&format!("--token-file {}", files[0].display())).start();
    call(&cluster[3], "PUT /kv/a", "new").settle().await.expect(200);
}
