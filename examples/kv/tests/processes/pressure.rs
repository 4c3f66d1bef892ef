//! A process within tight limits.

use std::future::ready;
use std::io::{self, BufRead, BufReader, PipeReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;
use std::{fs, thread};

use raft_kv_rig::{Api, Cluster, Node, eventually};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;

/// At the level `trace`, HTTP/2 logs some kilobytes for each request.
async fn with_an_unread_pipe_on_stderr() -> (Cluster, PipeReader) {
    let mut cluster = Cluster::new(RAFT_KV, 1, "--storage memory --log-level trace");
    let (reader, writer) = io::pipe().unwrap();
    let command = cluster[1].command();
    cluster[1].start_with_stderr(command, writer);
    let cluster = cluster.found().await;
    write_samples(&Api::http2(cluster[1].address()), 0..300).await;
    (cluster, reader)
}

#[tokio::test]
async fn a_node_serves_and_stops_though_nobody_reads_its_stderr() {
    let (mut cluster, _unread) = with_an_unread_pipe_on_stderr().await;
    expect_samples(&cluster[1].api, 0..300).await;
    assert!(cluster[1].terminate().await.success());
}

#[tokio::test]
async fn dropped_log_lines_are_counted() {
    let (mut cluster, reader) = with_an_unread_pipe_on_stderr().await;
    assert!(cluster[1].api.metric("raft_service_log_lines_dropped_total").await > 0.0);
    let mut lines = BufReader::new(reader).lines().map_while(Result::ok);
    let reading = thread::spawn(move || lines.any(|line| line.contains("log lines were dropped")));
    let has_ended = || ready(reading.is_finished().then_some(()).ok_or("it still reads"));
    eventually("the reader to be told", has_ended).await;
    assert!(reading.join().unwrap());
    // Now the pipe is closed.
    assert!(cluster[1].terminate().await.success());
}

fn start_with_open_files(node: &mut Node, soft: u64, hard: u64) {
    node.start_in_shell(&format!("ulimit -Sn {soft} && ulimit -Hn {hard}"));
}

#[tokio::test]
async fn the_limit_on_open_files_is_raised_as_far_as_allowed() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "");
    start_with_open_files(&mut cluster[1], 256, 1024);
    let cluster = cluster.found().await;
    let limits = fs::read_to_string(cluster[1].proc_folder().unwrap().join("limits")).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(Vec::from_iter(line.split_whitespace()), ["1024", "1024", "files"]);
}

/// Opens connections that stay idle after one request, until one is turned away.
fn take_all_connections(node: &Node) -> Vec<TcpStream> {
    // The test needs as many files as the node, beside those of other tests.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let mut idle = Vec::new();
    loop {
        let (mut stream, mut status) = (TcpStream::connect(node.address()).unwrap(), [0; 12]);
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(b"GET /other HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_exact(&mut status).expect("an answer, though files are scarce");
        if status.ends_with(b"503") {
            return idle;
        }
        idle.push(stream);
    }
}

#[tokio::test]
async fn idle_clients_leave_files_for_peers_probes_and_storage() {
    let mut cluster = Cluster::new(RAFT_KV, 3, "--snapshot-log-size 64KiB");
    start_with_open_files(&mut cluster[1], 1024, 1024);
    let mut cluster = cluster.found().await;
    write_samples(&cluster[1].api, 0..1).await;
    let idle = take_all_connections(&cluster[1]);
    assert!(idle.len() > 500, "only {} clients got in", idle.len());

    // Node 2 needs new links to node 1, which needs new files for its snapshots.
    let taken = cluster[1].api.metric("raft_snapshots_taken_total").await;
    [2, 3].into_iter().for_each(|id| cluster[id].kill());
    cluster[2].start();
    write_samples(&cluster[2].api, 1..100).await;
    eventually("a snapshot", || async {
        let now = Api::new(cluster[1].address()).metric("raft_snapshots_taken_total").await;
        (now > taken).then_some(()).ok_or(now)
    })
    .await;
    for probe in ["live", "health"] {
        Api::new(cluster[1].address()).wait_until_probed(probe).await;
    }
    drop(idle);
    expect_samples(&Api::new(cluster[1].address()), 0..100).await;
}

/// The value of one of RocksDB's options for the node's log.
fn log_option(node: &Node, name: &str) -> u64 {
    let files = files_in(&node.data_dir.join("log")).into_iter();
    let options = files.filter(|file| file.to_string_lossy().contains("OPTIONS")).max().unwrap();
    let (options, name) = (fs::read_to_string(options).unwrap(), format!("{name}="));
    options.lines().find_map(|line| line.trim().strip_prefix(&name)?.parse().ok()).unwrap()
}

#[tokio::test]
async fn the_defaults_follow_a_containers_limits_on_cpu_and_memory() {
    const MIB: u64 = 1 << 20;
    let version_2 = [
        ("/proc/self/cgroup", "0::/pods/kv\n"),
        ("/sys/fs/cgroup/pods/kv/cgroup.controllers", "cpu memory\n"),
        ("/sys/fs/cgroup/pods/kv/cpu.max", "50000 100000\n"),
        ("/sys/fs/cgroup/pods/kv/memory.max", "max\n"),
        ("/sys/fs/cgroup/pods/memory.max", "268435456\n"),
    ];
    // The container sees its own group at the mount point, and not under its name.
    let version_1 = [
        ("/proc/self/cgroup", "4:memory:/docker/1f\n1:cpu:/\n"),
        ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "100000\n"),
        ("/sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n"),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "536870912\n"),
    ];
    for (files, divisor) in [(&version_2[..], 4), (&version_1, 2)] {
        let mut cluster = Cluster::new(RAFT_KV, 1, "");
        let host = Host::of(&mut cluster);
        let help = || raft_kv("serve --help").on(&host).succeeds();
        expect_words(&help(), &["refused [default: 64MiB]"]);
        files.iter().for_each(|(path, text)| host.set_control_group_file(path, text));
        expect_words(&help(), &[&format!("refused [default: {}MiB]", 64 / divisor)]);

        let mut cluster = cluster.found().await;
        assert_eq!(log_option(&cluster[1], "write_buffer_size"), 16 * MIB / divisor);
        assert!(cluster[1].terminate().await.success());
        expect_words(&cluster[1].log(), &["threads=1"]);

        cluster[1].with("--memory-budget 224MiB --threads 3").start();
        write_samples(&cluster[1].api, 0..1).await;
        assert_eq!(log_option(&cluster[1], "write_buffer_size"), 16 * MIB);
        assert!(cluster[1].terminate().await.success());
        expect_words(&cluster[1].log(), &["threads=3"]);
    }
}
