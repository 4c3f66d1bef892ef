//! Tokens and certificates, given as flags to nodes and to the client's commands.

use std::fs;
use std::path::PathBuf;

use raft_kv_rig::{Cluster, eventually};
use rcgen::{BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};

use crate::support::*;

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
    call("POST /raft/v1/init", "full-secret").settle().await.expect(200);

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
fn issue_certificate(cluster: &Cluster) -> [(&'static str, PathBuf); 3] {
    let [authority_key, key] = [(); 2].map(|()| KeyPair::generate().unwrap());
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let mut node = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    node.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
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
    let files = issue_certificate(&cluster);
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
