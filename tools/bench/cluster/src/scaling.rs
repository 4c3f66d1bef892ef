//! How cost grows with nodes, values and a bad follower, and what an idle node costs.

use std::time::{Duration, Instant};

use anyhow::Result;
use bench_load::Work;
use bench_measure::{Lap, Options, Record};
use raft_kv_rig::Node;
use tokio::time::sleep;

use crate::MIB;
use crate::kv::size_name;
use crate::process::Process;
use crate::servers::{Servers, System};

const WORK: Work = Work::puts(100, 1024);
const NODES: &str = "Cluster size, with 100 clients writing 1 KiB";
const VALUES: &str = "Value size, with 32 clients and three nodes";
const FOLLOWER: &str = "One bad follower of two, with 100 clients writing 1 KiB";
const IDLE: &str = "An idle cluster of three";

pub async fn run(options: &Options) -> Result<()> {
    let duration = options.duration();
    for run in 0..options.runs {
        let systems = System::in_turn(options, run);
        for size in [1, 3, 5, 7] {
            for &system in systems {
                let servers = Servers::start(system, size).await?;
                let lap = servers.load(WORK)?.measure(duration).await?;
                let row = format!("{size} node{}", if size == 1 { "" } else { "s" });
                Record::new(NODES, &row, system.name()).with_lap(&lap).emit();
            }
        }
        for size in [16, 1 << 10, 32 << 10, 1 << 20] {
            for &system in systems {
                let servers = Servers::start(system, 3).await?;
                let lap = servers.load(Work::puts(32, size))?.measure(duration).await?;
                let record = Record::new(VALUES, &size_name(size), system.name()).with_lap(&lap);
                record.with("MiB/s", lap.rate * f64::from(size) / MIB).emit();
            }
        }
        for &system in systems {
            let mut servers = Servers::start(system, 3).await?;
            idle(&servers, duration).await?;
            let follower = servers.followers()[0];
            servers.cluster[follower].kill();
            let lap = servers.load(WORK)?.measure(duration).await?;
            Record::new(FOLLOWER, "down", system.name()).with_lap(&lap).emit();
        }
        for &system in systems {
            let lap = with_slow_follower(&Servers::start(system, 3).await?, duration).await?;
            Record::new(FOLLOWER, "slow", system.name()).with_lap(&lap).emit();
        }
    }
    Ok(())
}

async fn with_slow_follower(servers: &Servers, duration: Duration) -> Result<Lap> {
    tokio::select! {
        lap = servers.load(WORK)?.measure(duration) => lap,
        never = throttle(&servers.cluster[servers.followers()[0]]) => never,
    }
}

/// Lets a node run for 5 ms in every 100.
async fn throttle<T>(node: &Node) -> T {
    loop {
        node.freeze();
        sleep(Duration::from_millis(95)).await;
        node.thaw();
        sleep(Duration::from_millis(5)).await;
    }
}

async fn idle(servers: &Servers, duration: Duration) -> Result<()> {
    let leader = Process::of(&servers.cluster[servers.leader])?;
    let follower = Process::of(&servers.cluster[servers.followers()[0]])?;
    sleep(duration / 4).await;
    let (start, before) = (Instant::now(), [leader.cpu_time()?, follower.cpu_time()?]);
    sleep(duration).await;
    for (row, process, before) in [("leader", leader, before[0]), ("follower", follower, before[1])]
    {
        let share = process.cpu_time()?.saturating_sub(before).div_duration_f64(start.elapsed());
        Record::new(IDLE, row, servers.system.name())
            .with("% of a core", share * 100.0)
            .with("memory MiB", process.resident_mib()?)
            .emit();
    }
    Ok(())
}
