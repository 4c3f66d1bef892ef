//! Three nodes in one process. Each run is a new process.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bench_measure::{Lap, OURS, Options, Record};

use crate::sibling;
use crate::table::median;

const BEST: &str = "Three nodes in one process, each system on its best number of threads";
const ALL: &str = "Three nodes in one process, on equal threads";
const PEER: &str = "openraft";
const PEER_SETTINGS: [&[&str]; 4] =
    [&[], &["--pipeline"], &["--eager"], &["--pipeline", "--eager"]];

#[derive(Clone, Copy)]
struct Setup {
    system: &'static str,
    clients: u32,
    threads: u32,
    settings: &'static [&'static str],
}

impl Setup {
    fn ours(clients: u32, threads: u32) -> Self {
        Self { system: OURS, clients, threads, settings: &[] }
    }

    /// The peer, with the settings that win a short trial.
    fn best_peer(clients: u32, threads: u32, trial: Duration) -> Result<Self> {
        let mut trials = Vec::new();
        for settings in PEER_SETTINGS {
            let setup = Self { system: PEER, clients, threads, settings };
            trials.push((setup.measure(trial)?.rate, setup));
        }
        let (_, best) = trials.iter().max_by(|a, b| a.0.total_cmp(&b.0)).context("no trials")?;
        eprintln!("{PEER} is best with {:?} for {}", best.settings, best.row());
        Ok(*best)
    }

    fn measure(&self, duration: Duration) -> Result<Lap> {
        let mut command = sibling(&format!("bench-{}", self.system))?;
        command
            .args([format!("--clients={}", self.clients), format!("--threads={}", self.threads)]);
        command.arg(format!("--seconds={}", duration.as_secs_f64())).args(self.settings);
        let output = command.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "{} ended with {}", self.system, output.status);
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    fn row(&self) -> String {
        format!("{}, {}", counted(self.clients, "client"), counted(self.threads, "thread"))
    }
}

fn counted(count: u32, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn median_of(laps: &[Lap], figure: impl Fn(&Lap) -> f64) -> f64 {
    median(laps.iter().map(figure).collect())
}

/// Runs the setups in turn, forwards and backwards, and returns the laps of each.
fn in_turn(
    setups: Vec<Setup>,
    options: &Options,
    keep: &mut dyn FnMut(Record),
) -> Result<Vec<(Setup, Vec<Lap>)>> {
    let mut results: Vec<_> = setups.into_iter().map(|setup| (setup, Vec::new())).collect();
    for _ in 0..options.runs {
        for (setup, laps) in &mut results {
            let lap = setup.measure(options.duration())?;
            keep(Record::new(ALL, &setup.row(), setup.system).with_lap(&lap));
            laps.push(lap);
        }
        results.reverse();
    }
    Ok(results)
}

fn fastest<'a>(results: &'a [(Setup, Vec<Lap>)], system: &str) -> Option<&'a (Setup, Vec<Lap>)> {
    let rate = |laps: &[Lap]| median_of(laps, |lap| lap.rate);
    let own = results.iter().filter(|(setup, _)| setup.system == system);
    own.max_by(|a, b| rate(&a.1).total_cmp(&rate(&b.1)))
}

pub fn run(options: &Options, keep: &mut dyn FnMut(Record)) -> Result<()> {
    let trial = (options.duration() / 4).max(Duration::from_millis(50));
    for clients in options.clients.map_or(vec![1, 64, 256, 4096], |clients| vec![clients]) {
        let mut setups = Vec::new();
        for &threads in &options.threads {
            setups.push(Setup::ours(clients, threads));
            if !options.alone {
                setups.push(Setup::best_peer(clients, threads, trial)?);
            }
        }
        let results = in_turn(setups, options, keep)?;
        for (setup, laps) in [OURS, PEER].into_iter().filter_map(|it| fastest(&results, it)) {
            let record = Record::new(BEST, &counted(clients, "client"), setup.system);
            for lap in laps {
                keep(record.clone().with_lap(lap).with("threads", setup.threads.into()));
            }
        }
    }
    Ok(())
}

/// Prints the medians of ours, on its best number of threads, as a line of JSON.
pub fn print_ours(options: &Options) -> Result<()> {
    let clients = options.clients.context("--json needs --clients")?;
    let setups = options.threads.iter().map(|&threads| Setup::ours(clients, threads)).collect();
    let results = in_turn(setups, options, &mut |record| crate::show_progress(&record))?;
    let (setup, laps) = fastest(&results, OURS).context("no runs")?;
    println!(
        r#"{{"rate": {:.0}, "p50_ms": {}, "p99_ms": {}, "errors": {}, "threads": {}}}"#,
        median_of(laps, |lap| lap.rate),
        median_of(laps, |lap| lap.p50_ms),
        median_of(laps, |lap| lap.p99_ms),
        laps.iter().map(|lap| lap.errors).sum::<u64>(),
        setup.threads,
    );
    Ok(())
}
