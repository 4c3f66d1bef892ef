//! Runs the benchmarks, and makes tables and plots of their results.
//!
//! It links none of what it measures: each system is a program beside this one.

mod memory;
mod plot;
mod table;

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bench_measure::{Case, Options, Record};
use clap::Parser;

use crate::table::{Table, number};

const USUAL: [Case; 6] =
    [Case::Memory, Case::Kv, Case::Watch, Case::Failover, Case::Scaling, Case::Compaction];

fn main() -> Result<()> {
    let options = Options::parse();
    if options.json {
        ensure!(options.cases == [Case::Memory], "--json is for the memory case only");
        return memory::print_ours(&options);
    }
    let out = &options.out;
    fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    for &case in if options.cases.is_empty() { &USUAL[..] } else { &options.cases } {
        let raw = out.join(case.name()).with_extension("json");
        let mut records = Vec::new();
        let mut outcome = Ok(());
        if options.redraw {
            let saved = fs::read(&raw).with_context(|| format!("cannot read {}", raw.display()))?;
            records = serde_json::from_slice(&saved)?;
        } else {
            // What was measured before a failure is still reported.
            outcome = run(case, &options, &mut |record| {
                show_progress(&record);
                records.push(record);
            });
        }
        if !records.is_empty() {
            fs::write(&raw, serde_json::to_vec(&records)?)?;
            let tables = Table::all(&records);
            let markdown: String = tables.iter().filter_map(Table::markdown).collect();
            print!("{markdown}");
            fs::write(raw.with_extension("md"), markdown)?;
            plot::draw(&tables, &raw.with_extension("svg"))?;
        }
        outcome.with_context(|| format!("the {} case failed", case.name()))?;
    }
    eprintln!("Raw results, tables and plots are in {}", out.display());
    Ok(())
}

fn run(case: Case, options: &Options, keep: &mut dyn FnMut(Record)) -> Result<()> {
    if case == Case::Memory {
        return memory::run(options, keep);
    }
    let mut command = sibling("bench-cluster")?;
    command.args([case.name(), format!("--runs={}", options.runs)]);
    command.args(options.seconds.map(|seconds| format!("--seconds={}", seconds.as_secs_f64())));
    command.args(options.clients.map(|clients| format!("--clients={clients}")));
    command.args(options.value_size.map(|size| format!("--value-size={size}")));
    command.args(options.state_mib.iter().map(|size| format!("--state-mib={size}")));
    command.args(options.alone.then_some("--alone"));
    let mut child = command.stdout(Stdio::piped()).spawn().context("cannot run bench-cluster")?;
    for line in BufReader::new(child.stdout.take().context("no pipe")?).lines() {
        keep(serde_json::from_str(&line?)?);
    }
    let status = child.wait()?;
    ensure!(status.success(), "bench-cluster ended with {status}");
    Ok(())
}

fn sibling(name: &str) -> Result<Command> {
    Ok(Command::new(std::env::current_exe()?.with_file_name(name)))
}

fn show_progress(record: &Record) {
    if let (None, Some(first)) = (record.at, record.figures.first()) {
        let Record { table, row, system, .. } = record;
        eprintln!("{table} | {row} | {system}: {} {}", number(first.value), first.name);
    }
}
