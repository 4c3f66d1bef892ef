//! The status page in headless Chromium: `chromium` on the path, or the program in `CHROMIUM`.

use std::path::Path;

use raft_http::HttpNetwork;
use tokio::process::Command;
use tokio::time::timeout;

use crate::access::with_tokens;
use crate::support::*;

/// The page's elements once its script has run, without the script itself.
pub async fn render(url: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    chromium
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
        ])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .args(is_root(profile.path()).then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .args(["--virtual-time-budget=2500", "--dump-dom", url])
        .kill_on_drop(true);
    let output = timeout(2 * PATIENCE, chromium.output()).await.unwrap().expect("install chromium");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let page = String::from_utf8(output.stdout).unwrap();
    page.rsplit_once("<style>").map_or(&*page, |(elements, _)| elements).to_owned()
}

#[cfg(unix)]
fn is_root(own_file: &Path) -> bool {
    std::os::unix::fs::MetadataExt::uid(&own_file.metadata().unwrap()) == 0
}

#[cfg(not(unix))]
fn is_root(_: &Path) -> bool {
    false
}

#[tokio::test]
async fn the_page_shows_the_whole_cluster_to_a_browser_that_has_the_token() {
    let nodes = cluster_with(3, &with_tokens()).await;
    nodes[2].shutdown().await.unwrap();
    let url = format!("http://operator:admin-secret@{}/raft/ui", nodes[1].address);
    let page = render(&url).await;
    for node in &nodes {
        assert_mentions(&page, &format!(">{}<", node.address));
    }
    for part in [">Unhealthy<", ">no answer<", "became leader", r#"class="applied" style="width: "#]
    {
        assert_mentions(&page, part);
    }
    assert_eq!(page.matches(r#"class="indexes""#).count(), 2, "{page}");
    assert!(!page.contains(r#"id="rate">–"#), "{page}");
}

const HOSTILE: &str = r#""><img src=x onerror="document.title='owned'"></script>"#;

#[tokio::test]
async fn addresses_and_metadata_stay_text() {
    let network = bind(&HttpNetwork::builder()).await;
    let url = format!("http://{}/raft/ui", network.address());
    // `HttpNetwork` itself would refuse this address.
    let network = Wrapped(network.into(), format!("address {HOSTILE}"));
    let raft = builder(u64::MAX, network).metadata(HOSTILE, HOSTILE).start().await.unwrap();
    raft.init().await.unwrap();
    let page = render(&url).await;
    let escaped = HOSTILE.replace('<', "&lt;").replace('>', "&gt;");
    assert_mentions(&page, &format!("address {escaped}"));
    assert_mentions(&page, &format!("{escaped}: {escaped}"));
    assert_mentions(&page, "<title>Healthy");
    assert_mentions(&page, &format!(r#"id="leader">Node {}<"#, u64::MAX));
    assert!(!page.contains("<img"), "{page}");
}
