//! Settings as people write them.

use std::fs;
use std::net::TcpListener;

use raft_kv_rig::{Cluster, Port, command};

use crate::support::{RAFT_KV, expect_exit, expect_in_log, expect_words, raft_kv};

#[tokio::test]
async fn a_file_works_as_any_editor_saves_it() {
    let mut cluster = Cluster::new(RAFT_KV, 4, "");
    let join: Vec<_> = cluster.nodes.iter().map(|node| node.address()).collect();
    let [a, b, c, d] = join[..] else { unreachable!() };
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (node, encode) in cluster.nodes.iter_mut().zip(encodings) {
        let settings = format!(
            "# Café\nid = {}\nlisten = \"http://{}/\"\ndata_dir = '{}'\nstorage = \"RocksDB\"\n\
             join = [\"{a}, http://{b}\", \" {c} {d},\"]\nelection-timeout = \"500 ms\"\n\
             snapshot-log-size = \"64 mb\"\nlease_reads = true\nmax_clock_drift = 0.2\n\
             priority = 7\n",
            node.id,
            node.address(),
            node.data_dir.display(),
        );
        let file = node.data_dir.with_extension("toml");
        fs::write(&file, encode(&settings)).unwrap();
        let mut command = command(RAFT_KV);
        command.arg("--config").arg(file).arg("serve");
        node.start_as(command);
    }
    let cluster = cluster.found().await;
    assert!(cluster.whole().await.members.iter().all(|member| member.priority == 7));
    assert!(cluster.nodes.iter().all(|node| node.data_dir.exists()));
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "--storage memory --insecure=false");
    let file = cluster.path("settings.toml");
    fs::write(&file, "id = 8\npriority = 2\nmax_command_size = 100\n").unwrap();
    let mut command = cluster[1].command();
    command.env("RAFT_KV_CONFIG", &file).env("RAFT_KV_ID", "9").env("RAFT_KV_PRIORITY", "3\r");
    command.env("RAFT_KV_ADVERTISE", "").env("RAFT_KV_HEARTBAET", "1s");
    command.env("RAFT_KV_SERVICE_PORT", "7001");
    cluster[1].start_as(command);

    let cluster = cluster.found().await;
    assert_eq!(cluster.whole().await.member(1).unwrap().priority, 3);
    cluster[1]
        .api
        .call("PUT /kv/a")
        .body(vec![0; 101])
        .settle()
        .await
        .expect_error(413, "too_large");
    expect_in_log(&cluster[1], "is serving").await;
    expect_words(&cluster[1].log(), &["RAFT_KV_HEARTBAET is ignored", "RAFT_KV_HEARTBEAT?"]);
    assert!(!cluster[1].log().contains("SERVICE_PORT"));
}

#[test]
fn a_wrong_setting_is_named_with_its_place_before_the_folder_is_made() {
    let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let (file, data) = (folder.path().join("node.toml"), folder.path().join("data"));
    let serve = |flags: &str| {
        let words = format!("serve --id 1 --listen {} {flags}", port.address());
        raft_kv(&words).path("--data-dir", &data)
    };
    for (settings, words) in [
        (&b"election_timout = \"1s\""[..], &["election_timout", "election-timeout"][..]),
        (b"colour = 1", &["colour", "--help"]),
        (b"yes = true", &["yes", "not a setting"]),
        (b"heartbeat = 30", &["heartbeat", "30", "150ms"]),
        (b"storage = \"disk\"", &["storage", "rocksdb, memory"]),
        (b"learner = \"maybe\"", &["learner", "maybe"]),
        (b"\nheartbeat = 30ms", &["line 2"]),
        (b"[raft]\npriority = 1", &["[raft]", "top level"]),
        (b"lease-reads = true\nlease_reads = false", &["twice"]),
        (b"priority = 1\n# caf\xe9", &["line 2", "UTF-8"]),
    ] {
        fs::write(&file, settings).unwrap();
        serve("").path("--config", &file).fails(2, &[words, &["node.toml"]].concat());
    }
    serve("").env("RAFT_KV_MEMORY_BUDGET", "lots").fails(2, &["RAFT_KV_MEMORY_BUDGET", "lots"]);
    for (flags, word) in [
        ("--config no-such-file", "no-such-file"),
        ("--token-file no-such-token", "no-such-token"),
        ("--tls-cert node.pem", "--tls-key"),
        ("--election-timout 1s", "--election-timeout"),
        ("--heartbeat 10s", "heartbeat"),
        ("--snapshot-log-size big", "64MiB"),
        ("--memory-budget 1MiB", "16 MiB"),
        ("--max-requests 0", "max_requests"),
        ("--join 127.0.0.1", "no port"),
        ("--listen 0.0.0.0:0", "--insecure"),
    ] {
        serve(flags).fails(2, &[word]);
    }
    assert!(!data.exists());
    raft_kv("serve --id 1 --listen 127.0.0.1:0").fails(2, &["--data-dir"]);
    raft_kv("serve --listen 127.0.0.1:0").fails(2, &["--id"]);
}

#[tokio::test]
async fn a_port_that_is_taken_is_named() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    let address = cluster[1].address();
    let _taken = TcpListener::bind(address).unwrap();
    cluster[1].start();
    expect_exit(&mut cluster[1], 6, &[&address.to_string(), "--listen"]).await;
}
