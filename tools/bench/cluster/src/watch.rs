//! A thousand watchers of one prefix.

use anyhow::Result;
use bench_load::Watching;
use bench_measure::{Options, Record};

use crate::servers::{Servers, System};

const TABLE: &str = "Events at 1,000 watchers of one prefix";

pub async fn run(options: &Options) -> Result<()> {
    for writes in [1, 10, 100] {
        for run in 0..options.runs {
            for &system in System::in_turn(options, run) {
                let servers = Servers::start(system, 3).await?;
                let (port, load) =
                    (servers.port(servers.leader), Watching { watchers: 1000, writes });
                let lap = bench_load::watch(port, system.dialect(), load, options.duration())?;
                Record::new(TABLE, &format!("{writes} written at a time"), system.name())
                    .with_lap(&lap)
                    .emit();
            }
        }
    }
    Ok(())
}
