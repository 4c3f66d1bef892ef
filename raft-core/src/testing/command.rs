//! The simulator's command line, which `scripts/simulate` runs.

use std::num::NonZero;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::elections::{self, Outage};
use super::random::run_seed;
use super::rig::{self, Violation};
use crate::rare::{PATHS, take_visits};

const USAGE: &str =
    "usage: scripts/simulate --seed N [--runs K] [--threads T] [--events E] [--coverage]
  --runs K     run seeds N to N+K-1 (default 1)
  --threads T  default: one for each core
  --events E   how many events to show before a failure (default 60)
  --keep-going go on after a failure, and list every seed that fails
  --coverage   list the rare paths, and fail if one was never reached
  --elections  instead, time one election for each seed (§9.4)";

struct Options {
    seeds: Range<u64>,
    threads: u64,
    events: usize,
    keep_going: bool,
    coverage: bool,
    elections: bool,
}

fn parse(mut args: impl Iterator<Item = String>) -> Result<Options, String> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get) as u64;
    let (mut seed, mut runs, mut threads, mut events, mut coverage) = (None, 1, cores, 60, false);
    let (mut elections, mut keep_going) = (false, false);
    while let Some(flag) = args.next() {
        let mut number = || {
            let text = args.next().unwrap_or_default().replace(['_', ','], "");
            text.parse::<u64>().map_err(|_| format!("{flag} needs a whole number, not {text:?}"))
        };
        match flag.as_str() {
            "--seed" => seed = Some(number()?),
            "--runs" => runs = number()?,
            "--threads" => threads = number()?,
            "--events" => events = number()?,
            "--keep-going" => keep_going = true,
            "--coverage" => coverage = true,
            "--elections" => elections = true,
            _ => return Err(format!("unknown argument {flag:?}")),
        }
    }
    let seed = seed.ok_or("--seed is required")?;
    let end = seed.checked_add(runs).filter(|_| runs > 0 && threads > 0 && events > 0);
    let end = end
        .ok_or("--runs, --threads and --events must be at least 1, and the last seed below 2^64")?;
    Ok(Options {
        seeds: seed..end,
        threads: threads.min(runs),
        events: events as usize,
        keep_going,
        coverage,
        elections,
    })
}

struct Tally {
    passed: u64,
    /// A sum, so that it does not depend on which thread ran which seed.
    trace: u64,
    simulated: Duration,
    visits: [u64; PATHS.len()],
    failure: Option<(u64, Violation)>,
    shown_at: Instant,
}

fn work(options: &Options, next: &AtomicU64, tally: &Mutex<Tally>) {
    loop {
        let offset = next.fetch_add(1, Relaxed);
        let Some(seed) = options.seeds.clone().nth(offset as usize) else { return };
        let mut simulated = Duration::ZERO;
        let result = rig::run(seed, options.events, None, async |cluster| {
            run_seed(cluster.clone()).await;
            simulated = cluster.world.now();
        });
        if let (Err(violation), true) = (&result, options.keep_going) {
            println!("seed {seed}: {}", violation.rule);
        }
        let mut tally = tally.lock();
        match result {
            Ok(trace) => {
                (tally.passed, tally.trace) = (tally.passed + 1, tally.trace.wrapping_add(trace))
            }
            Err(violation) if tally.failure.as_ref().is_none_or(|(other, _)| seed < *other) => {
                tally.failure = Some((seed, violation));
            }
            Err(_) => {}
        }
        tally.simulated += simulated;
        tally.visits.iter_mut().zip(take_visits()).for_each(|(total, more)| *total += more);
        if tally.failure.is_some() && !options.keep_going {
            return;
        }
        if tally.shown_at.elapsed() > Duration::from_secs(10) {
            tally.shown_at = Instant::now();
            eprintln!(
                "{} of {} seeds passed",
                tally.passed,
                options.seeds.end - options.seeds.start
            );
        }
    }
}

fn time_elections(seeds: Range<u64>) -> Result<(), Violation> {
    let hubs = [0, 1, 100].map(|missed_kilobytes| Outage::OneHub { missed_kilobytes });
    for outage in [Outage::Down(1), Outage::Down(2)].into_iter().chain(hubs) {
        let costs = seeds.clone().map(|seed| elections::measure(seed, outage));
        let mut costs = costs.collect::<Result<Vec<_>, _>>()?;
        costs.sort();
        let count = costs.len();
        let mean = (costs.iter().map(|it| it.time).sum::<Duration>() / count as u32).as_millis();
        let bytes = costs.iter().map(|it| it.bytes).sum::<u64>() / count as u64;
        let within =
            |permille: usize| costs[(count * permille).div_ceil(1000) - 1].time.as_millis();
        println!(
            "{outage}, {count} elections: mean {mean} ms and {bytes} bytes, median {} ms, 99.9% \
             within {} ms",
            within(500),
            within(999)
        );
    }
    Ok(())
}

/// Runs the simulator as the process's arguments say.
pub fn main() -> ExitCode {
    let options = match parse(std::env::args().skip(1)) {
        Ok(options) => options,
        Err(complaint) => {
            eprintln!("{complaint}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    if options.elections {
        let timed = time_elections(options.seeds).inspect_err(|violation| println!("{violation}"));
        return if timed.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    }
    let (began, next, (passed, trace, simulated, failure)) =
        (Instant::now(), AtomicU64::new(0), Default::default());
    let tally = Mutex::new(Tally {
        passed,
        trace,
        simulated,
        visits: [0; PATHS.len()],
        failure,
        shown_at: began,
    });
    std::thread::scope(|scope| {
        (0..options.threads).for_each(|_| drop(scope.spawn(|| work(&options, &next, &tally))));
    });

    let Tally { passed, trace, simulated, visits, failure, .. } = tally.into_inner();
    let mut verdict = "ok".to_owned();
    if let Some((seed, violation)) = failure {
        println!("{violation}\nreplay: scripts/simulate --seed {seed}");
        verdict = format!("FAILED at seed {seed} ({})", violation.rule);
    } else if options.coverage {
        for (path, count) in PATHS.iter().zip(visits) {
            println!("{count:>10} {path:?}");
            if count == 0 {
                verdict = format!("FAILED to reach {path:?}");
            }
        }
    }
    let (took, simulated) = (began.elapsed().as_secs_f64(), simulated.as_secs());
    let rate = passed as f64 / took;
    println!(
        "{verdict}: {passed} seeds passed in {took:.1} s ({rate:.0} a second), {simulated} s \
         simulated, trace={trace:016x}"
    );
    if verdict == "ok" { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
