//! Overwrites the same keys for minutes, through snapshots and compactions.

use std::time::{Duration, Instant};

use anyhow::{Error, Result};
use bench_load::Work;
use bench_measure::{OURS, Options, Record};

use crate::process::{Process, disk_mib, largest};
use crate::servers::{Servers, System, metric};

const TABLE: &str = "Sustained writes of 1 KiB by 100 clients";
const PERIODS: u32 = 5;
const SAMPLES_PER_PERIOD: u32 = 30;

pub async fn run(options: &Options) -> Result<()> {
    let period = options.seconds.unwrap_or(Duration::from_secs(300)) / PERIODS;
    let servers = Servers::start(System::Ours, 3).await?;
    let (nodes, leader) = (&servers.cluster.nodes, &servers.cluster[servers.leader]);
    let first_term = servers.cluster.whole().await.term.get();
    let mut load = servers.load(Work::puts(100, 1024))?;
    let (start, mut rates) = (Instant::now(), Vec::new());
    let mut ticks = tokio::time::interval(period / SAMPLES_PER_PERIOD);
    ticks.tick().await;

    for number in 0..PERIODS {
        let (began, mut successes, mut previous) = (Instant::now(), 0.0, Instant::now());
        let [mut p99, mut pause, mut errors, mut most_disk, mut most_memory] = [0.0f64; 5];
        for _ in 0..SAMPLES_PER_PERIOD {
            ticks.tick().await;
            let (lap, now) = (load.lap()?, Instant::now());
            successes += lap.rate * (now - std::mem::replace(&mut previous, now)).as_secs_f64();
            let disk = largest(nodes, |node| Ok(disk_mib(node)))?;
            let memory = largest(nodes, |node| Process::of(node)?.resident_mib())?;
            (p99, pause) = (p99.max(lap.p99_ms), pause.max(lap.pause_ms));
            (most_disk, most_memory) = (most_disk.max(disk), most_memory.max(memory));
            errors += lap.errors as f64;
            let at = Some((now - start).as_secs_f64());
            Record { at, ..Record::new("Sustained writes over time", "", OURS) }
                .with("writes per second", lap.rate)
                .with("p99 ms", lap.p99_ms)
                .with("disk MiB, largest node", disk)
                .with("memory MiB, largest node", memory)
                .emit();
        }
        let rate = successes / (previous - began).as_secs_f64();
        rates.push(rate);
        let snapshots = metric(leader, "/raft/v1/metrics", "snapshots_taken_total").await;
        let term = leader.api.status().await.map_err(Error::msg)?.term.get();
        let row = format!("up to {:?}", period * (number + 1));
        Record::new(TABLE, &row, OURS)
            .with("per second", rate)
            .with("% of the first", rate / rates[0] * 100.0)
            .with("worst p99 ms", p99)
            .with("longest pause ms", pause)
            .with("most disk MiB", most_disk)
            .with("most memory MiB", most_memory)
            .with("snapshots so far", snapshots.map_err(Error::msg)?)
            .with("elections so far", (term - first_term) as f64)
            .with("errors", errors)
            .emit();
    }
    Ok(())
}
