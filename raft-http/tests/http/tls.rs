use std::fs;
use std::time::Duration;

use raft_core::{ErrorKind, MemberChange, testing};
use raft_http::{Client, Credentials, HttpNetwork, NetworkBuilder};
use tempfile::TempDir;

use crate::support::*;

/// A folder that `raftctl certs` filled.
struct Certs(TempDir);

impl Certs {
    async fn new() -> Self {
        let certs = Self(tempfile::tempdir().unwrap());
        certs.issue(&["node1:7001, [::1]:7002", "--client", "app"]).await.unwrap();
        certs
    }

    async fn issue(&self, args: &[&str]) -> Result<String, String> {
        raftctl([&["certs", "--dir", &self.path("")], args].concat()).await
    }

    fn path(&self, file: &str) -> String {
        self.0.path().join(file).to_str().unwrap().to_owned()
    }

    fn files(&self, name: &str) -> [String; 3] {
        [&format!("{name}.pem"), &format!("{name}.key"), "ca.pem"].map(|file| self.path(file))
    }

    fn credentials(&self, name: &str) -> Credentials {
        let [cert, key, ca] = self.files(name);
        Credentials::new().tls_files(cert, key, ca).unwrap()
    }

    fn network(&self) -> NetworkBuilder {
        HttpNetwork::builder().credentials(self.credentials("node1"))
    }
}

async fn status(node: &Node, [cert, key, ca]: [String; 3]) -> Result<String, String> {
    let address = format!("https://{}", node.address);
    raftctl([
        "status",
        "--cluster",
        &address,
        "--tls-cert",
        &cert,
        "--tls-key",
        &key,
        "--tls-ca",
        &ca,
    ])
    .await
}

#[tokio::test]
async fn the_network_keeps_its_contract_over_tls() {
    let setup = Certs::new().await;
    testing::check_network(async || setup.network().bind("127.0.0.1:0").await).await.unwrap();
}

#[tokio::test]
async fn a_certificate_gives_the_rights_of_its_kind() {
    let (ours, theirs) = (Certs::new().await, Certs::new().await);
    let nodes = cluster_with(2, &ours.network()).await;
    let node = &nodes[0];
    eventually("health", async || status(node, ours.files("admin")).await.ok()).await;
    assert_mentions(status(node, ours.files("app")).await.unwrap_err(), "no peer or admin rights");
    assert_mentions(
        status(node, theirs.files("admin")).await.unwrap_err(),
        "invalid peer certificate",
    );
    let [cert, key, _] = theirs.files("admin");
    assert_mentions(
        status(node, [cert, key, ours.path("ca.pem")]).await.unwrap_err(),
        "certificate",
    );

    let connect = |credentials| {
        Client::<Journal>::builder().credentials(credentials).connect([&node.address])
    };
    assert_eq!(
        connect(ours.credentials("app")).await.unwrap().propose("abc".into()).await.unwrap(),
        3
    );
    let anonymous = Credentials::new().tls_ca_file(ours.path("ca.pem")).unwrap();
    assert_eq!(connect(anonymous).await.unwrap_err().kind(), ErrorKind::Unauthorized);
}

#[tokio::test]
async fn a_token_works_over_tls_without_a_certificate() {
    let certs = Certs::new().await;
    let node = single(
        HttpNetwork::builder()
            .credentials(certs.credentials("node1").client_token("secret").unwrap()),
    )
    .await;
    let credentials =
        Credentials::new().tls_ca_file(certs.path("ca.pem")).unwrap().token("secret").unwrap();
    let client = Client::<Journal>::builder().credentials(credentials).connect([&node.address]);
    assert_eq!(client.await.unwrap().query(()).await.unwrap(), 0);
}

#[tokio::test]
async fn tls_on_one_side_only_is_named() {
    let certs = Certs::new().await;
    let (secure, plain) = (single(certs.network()).await, spare(1).await);
    assert_mentions(
        call(&secure.address, "GET /raft/v1/status", "").await.refused(401, "unauthorized"),
        "TLS",
    );
    assert_mentions(raftctl(["status", "--cluster", &secure.address]).await.unwrap_err(), "TLS");
    assert_mentions(status(&plain, certs.files("admin")).await.unwrap_err(), "does not use TLS");
}

#[tokio::test]
async fn certificates_and_their_authority_rotate_without_a_restart() {
    let (old, new) = (Certs::new().await, Certs::new().await);
    let node = single(old.network()).await;
    fs::copy(old.path("ca.pem"), old.path("old-ca.pem")).unwrap();
    let old_admin = || [old.path("admin.pem"), old.path("admin.key"), old.path("old-ca.pem")];

    // Half a rotation must break nothing, even once the node has looked at the files again.
    fs::copy(new.path("node1.pem"), old.path("node1.pem")).unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    status(&node, old_admin()).await.unwrap();

    for file in ["node1.key", "ca.pem"] {
        fs::copy(new.path(file), old.path(file)).unwrap();
    }
    eventually("the new certificate", async || status(&node, new.files("admin")).await.ok()).await;
    let [cert, key, _] = old_admin();
    status(&node, [cert, key, new.path("ca.pem")]).await.unwrap_err();
}

#[tokio::test]
async fn a_wrong_pem_file_is_named_and_not_quoted() {
    let certs = Certs::new().await;
    let secret = fs::read_to_string(certs.path("node1.key")).unwrap();
    fs::write(certs.path("cut.key"), secret.replace('\n', " ")).unwrap();
    for (cert, key, cause) in [
        ("node1.key", "node1.key", "node1.key: it holds no valid PEM certificate"),
        ("node1.pem", "cut.key", "cut.key: it holds no unencrypted PEM private key"),
        ("node1.pem", "app.key", "app.key is not a usable key"),
        ("absent.pem", "node1.key", "absent.pem"),
    ] {
        let error = Credentials::new()
            .tls_files(certs.path(cert), certs.path(key), certs.path("ca.pem"))
            .unwrap_err();
        assert!(!error.to_string().contains(secret.lines().nth(2).unwrap()));
        assert_mentions(error, cause);
    }
}

#[tokio::test]
async fn certs_adds_to_an_authority_and_overwrites_nothing_unasked() {
    let (certs, other) = (Certs::new().await, Certs::new().await);
    let read = |file| fs::read(certs.path(file)).unwrap();
    let before = ["ca.key", "node1.key"].map(read);
    assert_mentions(certs.issue(&["node2", "node1"]).await.unwrap_err(), "--force");
    assert_mentions(certs.issue(&["--client", "CA", "--force"]).await.unwrap_err(), "authority");
    assert_mentions(certs.issue(&["--client", "../app"]).await.unwrap_err(), "only letters");
    assert_eq!(["ca.key", "node1.key"].map(read), before);

    certs.issue(&["node1", "--force", "--admin", "ops"]).await.unwrap();
    assert!(read("ca.key") == before[0] && read("node1.key") != before[1]);
    status(&single(certs.network()).await, certs.files("ops")).await.unwrap();
    #[cfg(unix)]
    for key in ["ca.key", "node1.key", "app.key", "admin.key", "__1.key"] {
        let mode = std::os::unix::fs::MetadataExt::mode(&fs::metadata(certs.path(key)).unwrap());
        assert_eq!(mode & 0o777, 0o600);
    }

    fs::copy(other.path("ca.key"), certs.path("ca.key")).unwrap();
    assert_mentions(certs.issue(&["node3"]).await.unwrap_err(), "not an authority");
    assert_eq!(fs::read_dir(certs.path("")).unwrap().count(), 12);
}

#[tokio::test]
async fn an_https_address_is_refused_without_tls_credentials() {
    let token = Credentials::new().token("secret").unwrap();
    let setup = HttpNetwork::builder().credentials(token.clone());
    let node = single(setup.clone()).await;
    let https = format!(" HTTPS://{}", node.address);

    let client = Client::<Journal>::builder().credentials(token);
    let error = client.connect([format!("{},{https}", node.address)]).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidConfig);
    for refusal in [
        error.to_string(),
        builder(2, bind(&setup).await).join([&https]).start().await.unwrap_err().to_string(),
        node.set_member(MemberChange::new(2).address(&https)).await.unwrap_err().to_string(),
        setup.clone().advertise(&https).mounted().unwrap_err().to_string(),
        setup.bind("https://127.0.0.1:0").await.unwrap_err().to_string(),
    ] {
        assert_mentions(refusal, "no TLS credentials");
    }
}

#[tokio::test]
async fn a_mounted_network_refuses_a_client_token_that_only_certificates_would_back() {
    let credentials = Certs::new().await.credentials("node1").client_token("client").unwrap();
    let setup = HttpNetwork::builder().advertise("https://node1").insecure(true);
    let refusal = setup.clone().credentials(credentials.clone()).mounted().unwrap_err();
    assert_mentions(refusal, "client token alone");
    setup.credentials(credentials.token("full").unwrap()).mounted().unwrap();
}

#[tokio::test]
async fn a_certificate_takes_several_names_and_a_missing_one_is_told() {
    let certs = Certs::new().await;
    let order = ["kv-0.example.+kv-0+10.0.0.7", "kv-1", "--also", "db.example,*.pods.example"];
    certs.issue(&order).await.unwrap();
    let covers = async |file: &str, host: &str| {
        let log = Log::of_warnings();
        let setup = HttpNetwork::builder().credentials(certs.credentials(file));
        bind(&setup.advertise(format!("{host}:7001"))).await;
        !log.text().contains("will refuse this node's certificate")
    };
    for host in
        ["kv-0.example", "kv-0.example.", "kv-0", "10.0.0.7", "db.example", "a.pods.example"]
    {
        assert!(covers("kv-0.example.", host).await, "{host}");
    }
    assert!(covers("kv-1", "db.example").await && !covers("kv-1", "kv-0").await);
    assert_mentions(certs.issue(&["kv-2+"]).await.unwrap_err(), "not a host");
}
