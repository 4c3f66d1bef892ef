//! Puts five `raft-kv` processes through real faults, and checks what their clients saw.

mod account;
mod checker;
mod clients;
mod disks;
mod faults;
mod findings;
mod growth;
mod history;
mod mirror;
mod outage;
mod proxy;
mod report;
mod service;
mod workload;
mod world;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use futures::future::join_all;
use raft_kv_rig::Api;
use tokio::signal::unix::{SignalKind, signal};

use crate::clients::Client;
use crate::faults::{Deck, Fault};
use crate::growth::Sample;
use crate::history::NOT_LINEARIZABLE;
use crate::mirror::Mirror;
use crate::report::Report;
use crate::workload::{Reads, Workload};
use crate::world::World;

const CLIENTS: u64 = 8;
const CONTROL_LIMIT: Duration = Duration::from_secs(60);

/// Puts raft-kv processes through kills, freezes, broken links, membership changes, and wiped or
/// hung disks. Fails on a history that is not linearizable, a lost write, a watched copy that
/// differs, a healthy majority that does not serve, a crash, or growth in memory or open files. A
/// short control run with stale reads comes first, and must be caught.
#[derive(Parser)]
#[command(name = "scripts/chaos")]
struct Args {
    /// How long the faults go on
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..1_000_000))]
    seconds: u64,
    /// Picks the faults and operations, though not their timing [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Go on past --seconds until every kind of fault was dealt
    #[arg(long)]
    every_fault: bool,
    /// Deal only these kinds of fault
    #[arg(long, value_name = "FAULTS", value_delimiter = ',')]
    only: Vec<Fault>,
    /// Run only the control, which fails
    #[arg(long)]
    stale_reads: bool,
    /// The raft-kv program
    #[arg(long, value_name = "FILE", default_value = "target/release/raft-kv")]
    server: PathBuf,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = Args::parse();
    if !args.server.is_file() {
        eprintln!("error: there is no raft-kv program at {}", args.server.display());
        return ExitCode::from(2);
    }
    let mut terminate = signal(SignalKind::terminate()).expect("watch for SIGTERM");
    // Dropping the run kills its processes.
    tokio::select! {
        passed = run_all(&args) => ExitCode::from(u8::from(!passed)),
        _ = tokio::signal::ctrl_c() => ExitCode::from(130),
        _ = terminate.recv() => ExitCode::from(143),
    }
}

async fn run_all(args: &Args) -> bool {
    let seed = args.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let length = Duration::from_secs(args.seconds);
    if !args.stale_reads {
        println!("Control run: stale reads, which the checker must catch.");
        let control = run(args, seed, Reads::Stale, CONTROL_LIMIT).await;
        if !control.findings.violations.iter().any(|found| found.contains(NOT_LINEARIZABLE)) {
            println!("{control}\nFAILED: the checker did not catch the stale reads");
            return false;
        }
        println!("The checker caught them.\n");
    }
    println!("Seed {seed}, {} s of faults.", args.seconds);
    let reads = if args.stale_reads { Reads::Stale } else { Reads::Fresh };
    let report = run(args, seed, reads, length).await;
    println!("{report}");
    report.passed()
}

async fn run(args: &Args, seed: u64, reads: Reads, length: Duration) -> Report {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut world = World::found(&args.server).await;
    let nodes = world.cluster.nodes.iter().map(|node| Api::new(node.address())).collect();
    let workload = Arc::new(Workload::new(nodes, reads, world.findings.clone()));
    let checker = tokio::spawn(checker::check_pieces(workload.clone()));
    let client = |id| tokio::spawn(Client::new(id, random.fork(), workload.clone()).run());
    let clients: Vec<_> = (0..CLIENTS).map(client).collect();
    let mirror = (reads == Reads::Fresh)
        .then(|| tokio::spawn(Mirror::new(workload.clone(), random.fork()).run()));

    let mut report = Report::new(seed);
    let mut deck = Deck::new(random.fork(), &args.only);
    let start = Instant::now();
    let goes_on = |deck: &Deck| {
        start.elapsed() < length || (args.every_fault && !deck.has_dealt_every_kind())
    };
    while goes_on(&deck) && !workload.has_findings() {
        let faults = deck.play_round(&mut world).await;
        world.heal().await;
        let sample = Sample::take(&world, start.elapsed());
        println!("{sample}  {:>7} operations  {faults:?}", workload.tally.lock().answered);
        report.record(faults, sample);
    }

    workload.stop();
    let accounts = join_all(clients).await;
    checker.await.expect("the checker panicked");
    if let Some(mirror) = mirror {
        mirror.await.expect("the mirror panicked");
        world.kill_all().await;
        world.heal().await;
        for account in accounts {
            account.expect("a client panicked").audit(&workload).await;
        }
    }
    report.finish(&workload, &world, start.elapsed());
    if reads == Reads::Fresh && !report.passed() {
        println!("The nodes' logs and data are in {}", world.cluster.keep().display());
    }
    report
}
