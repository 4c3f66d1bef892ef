//! Disks that hang, made by preloading `hung_disk.c` into each node.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use raft_kv_rig::{Cluster, Node};

pub struct Disks {
    library: PathBuf,
    /// The trigger file of each disk that hangs now.
    hung: Vec<PathBuf>,
    pub syncs_held: u64,
}

impl Disks {
    /// Compiles the library into the cluster's folder.
    pub fn new(cluster: &Cluster) -> Self {
        let (source, library) = (cluster.path("hung_disk.c"), cluster.path("hung_disk.so"));
        fs::write(&source, include_str!("hung_disk.c")).expect("write hung_disk.c");
        let mut compile = Command::new("cc");
        compile.args(["-shared", "-fPIC", "-o"]).args([&library, &source]);
        assert!(compile.status().expect("run cc").success(), "hung_disk.c does not compile");
        Self { library, hung: Vec::new(), syncs_held: 0 }
    }

    /// Starts a node on a disk that can hang.
    pub fn start(&self, node: &mut Node) {
        let mut command = node.command();
        command.env("LD_PRELOAD", &self.library).env("HUNG_DISK", trigger_of(node));
        node.start_as(command);
    }

    pub fn hang(&mut self, node: &Node) {
        fs::write(trigger_of(node), "").expect("hang a disk");
        self.hung.push(trigger_of(node));
    }

    pub fn heal(&mut self) {
        for trigger in self.hung.drain(..) {
            self.syncs_held += fs::metadata(&trigger).expect("count the syncs that wait").len();
            fs::remove_file(trigger).expect("let a disk go on");
        }
    }
}

fn trigger_of(node: &Node) -> PathBuf {
    node.data_dir.with_extension("hung")
}
