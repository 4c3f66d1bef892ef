//! A machine with the name server, disk and control groups that a test wants, made by `host.c`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use raft_kv_rig::Cluster;

/// Every change takes effect at once, in processes that already run too.
pub struct Host {
    folder: PathBuf,
    names: BTreeMap<String, Vec<IpAddr>>,
}

impl Host {
    /// Puts the cluster's nodes on it, from their next start.
    pub fn of(cluster: &mut Cluster) -> Self {
        let host = Self { folder: cluster.path("host"), names: BTreeMap::new() };
        fs::create_dir(&host.folder).unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/processes/support/host.c");
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(host.folder.join("host.so"));
        assert!(compiler.status().expect("run cc").success());
        cluster.nodes.iter_mut().for_each(|node| node.variables.extend(host.variables()));
        host
    }

    /// What puts a process on it.
    pub fn variables(&self) -> [(OsString, OsString); 2] {
        [("LD_PRELOAD", self.folder.join("host.so")), ("TEST_HOST", self.folder.clone())]
            .map(|(name, path)| (name.into(), path.into()))
    }

    /// With no address, the name does not resolve.
    pub fn resolve(&mut self, name: &str, addresses: &[IpAddr]) {
        assert!(addresses.iter().all(IpAddr::is_loopback));
        self.names.insert(name.to_owned(), addresses.to_vec());
        let lines = self.names.iter().flat_map(|(name, addresses)| {
            addresses.iter().map(move |address| format!("{name} {address}\n"))
        });
        self.write("names", &lines.collect::<String>());
    }

    pub fn delay_lookups(&self, delay: Duration) {
        self.write("lookup-millis", &delay.as_millis().to_string());
    }

    /// Writes fail for lack of space, to the files whose path has `part`. An empty one makes room.
    pub fn fill_disk(&self, part: &str) {
        self.write("full", part);
    }

    /// The sync of a file that has grown past this size waits. `None` lets it go on.
    pub fn hang_syncs_past(&self, size: Option<usize>) {
        self.write("hang-past", &size.map(|size| size.to_string()).unwrap_or_default());
    }

    pub fn abort_in_exit_handlers(&self) {
        self.write("abort-at-exit", "yes");
    }

    pub fn refuse_hard_links(&self, error: rustix::io::Errno) {
        self.write("link-error", &error.raw_os_error().to_string());
    }

    /// Sets `/proc/self/cgroup`, or a file under `/sys/fs/cgroup`.
    pub fn set_control_group_file(&self, path: &str, text: &str) {
        self.write(path.trim_start_matches('/'), text);
    }

    fn write(&self, name: &str, text: &str) {
        let (draft, file) = (self.folder.join("draft"), self.folder.join(name));
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&draft, text).and_then(|()| fs::rename(draft, file)).unwrap();
    }
}
