//! Upgrades a `raft-kv` cluster under writes, rolls nodes back, and checks every write.
//!
//! Like the rig, it panics at a step that fails, and then keeps the nodes' logs and folders.

mod mixed;
mod old_tools;
mod release;
mod writers;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::mixed::{Mixed, Stop};
use crate::release::Release;
use crate::writers::Writers;

/// Each state machine has a snapshot format of its own.
const STATE_MACHINES: [&str; 2] = ["rocksdb", "memory"];

/// Upgrades three raft-kv nodes one by one under writes, and rolls two of them back.
#[derive(Parser)]
struct Args {
    /// The folder with the earlier release's raft-kv and raftctl
    #[arg(long, value_name = "FOLDER")]
    old: PathBuf,
    /// The folder with the raft-kv to upgrade to
    #[arg(long, value_name = "FOLDER")]
    new: PathBuf,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = Args::parse();
    let (old, new) = (Release::new("old", args.old), Release::new("new", args.new));
    for program in [old.raft_kv(), old.raftctl(), new.raft_kv()] {
        if !program.is_file() {
            eprintln!("error: there is no program at {}", program.display());
            return ExitCode::from(2);
        }
    }
    let check_all = async {
        for state in STATE_MACHINES {
            check(state, &old, &new).await;
        }
    };
    let mut terminate = signal(SignalKind::terminate()).expect("watch for SIGTERM");
    // Dropping the check kills its processes.
    tokio::select! {
        () = check_all => ExitCode::SUCCESS,
        _ = tokio::signal::ctrl_c() => ExitCode::from(130),
        _ = terminate.recv() => ExitCode::from(143),
    }
}

async fn check(state: &str, old: &Release, new: &Release) {
    println!("With --state {state}:");
    let mut mixed = Mixed::found(old, state).await;
    let writers = Writers::new(&mixed.cluster, old);
    let story = async {
        upgrade_and_roll_back(&mut mixed, &writers, old, new).await;
        writers.stop();
    };
    tokio::join!(story, writers.run());
    let writes = writers.audit().await;
    println!("ok: every node has all {writes} acknowledged writes");
}

async fn upgrade_and_roll_back(mixed: &mut Mixed, writers: &Writers, old: &Release, new: &Release) {
    writers.progress().await;

    // A snapshot goes to the odd one out, so it surely comes from the other release.
    mixed.switch(1, new, Stop::Terminate, writers).await;
    mixed.send_snapshot_to(1, writers).await;
    mixed.switch(2, new, Stop::Kill, writers).await;
    mixed.send_snapshot_to(3, writers).await;

    mixed.switch(2, old, Stop::Terminate, writers).await;
    mixed.switch(2, new, Stop::Terminate, writers).await;
    mixed.switch(3, new, Stop::Terminate, writers).await;
    old_tools::use_client(old, &mixed.cluster).await;
    old_tools::use_raftctl(old, &mixed.cluster).await;

    // By now each new node has led a cluster of new nodes, so any eager change of format is made.
    mixed.switch(1, old, Stop::Kill, writers).await;
}
