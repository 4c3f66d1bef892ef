//! Durable writes and linearizable reads on three nodes, and what limits them.

use std::io::Write;
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_load::{Dialect, Load, Operation, Work};
use bench_measure::{Lap, Options, Record, Tally};
use raft_kv_rig::{Cluster, eventually};

use crate::servers::{Servers, System};

const TABLE: &str = "Three nodes on disk, over HTTP/2";
const READS: Work = Work { operation: Operation::Get, ..Work::puts(256, 256) };
const ROWS: [Work; 5] = [
    Work::puts(1, 256),
    Work::puts(100, 1024),
    Work::puts(1024, 256),
    READS,
    Work { keys: 100, ..READS },
];

pub async fn run(options: &Options) -> Result<()> {
    let rows = match (options.clients, options.value_size) {
        (None, None) => ROWS.to_vec(),
        (clients, None) if ROWS.iter().any(|row| Some(row.clients) == clients) => {
            ROWS.into_iter().filter(|row| Some(row.clients) == clients).collect()
        }
        (clients, size) => vec![Work::puts(clients.unwrap_or(32), size.unwrap_or(256))],
    };
    for work in rows {
        let report =
            |system, lap| Record::new(TABLE, &describe(work), system).with_lap(&lap).emit();
        for run in 0..options.runs {
            for &system in System::in_turn(options, run) {
                let servers = Servers::start(system, 3).await?;
                if work.operation == Operation::Get {
                    servers.fill(Work { clients: 1024, ..work })?;
                }
                report(system.name(), servers.load(work)?.measure(options.duration()).await?);
            }
            // Neither is a limit for reads: they need no sync, and raft-kv outruns the null server.
            if !options.alone && work.operation == Operation::Put {
                report("limit: null server", null_server(work, options.duration() / 4).await?);
                report("limit: disk", synced_writes(work, options.duration() / 4)?);
            }
        }
    }
    Ok(())
}

fn describe(work: Work) -> String {
    let Work { operation, clients, value_size, keys } = work;
    let clients = format!("{clients} client{}", if clients == 1 { "" } else { "s" });
    match operation {
        Operation::Put => format!("{clients}, writes of {}", size_name(value_size)),
        Operation::Get => format!("{clients}, reads of {keys} keys"),
    }
}

pub fn size_name(bytes: u32) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} B"),
    }
}

async fn null_server(work: Work, duration: Duration) -> Result<Lap> {
    let program = std::env::current_exe()?.with_file_name("bench-null-server");
    let mut cluster = Cluster::new(&program, 1, "");
    let address = cluster[1].address();
    let mut command = Command::new(program);
    command.arg(address.port().to_string());
    cluster[1].start_as(command);
    eventually("the null server to listen", || async { TcpStream::connect(address) }).await;
    Load::start(address.port(), Dialect::Kv, work)?.measure(duration).await
}

/// One writer that appends a value for each client, and syncs. The rate counts values.
fn synced_writes(work: Work, duration: Duration) -> Result<Lap> {
    let mut batch = vec![0; work.clients as usize * work.value_size as usize];
    fastrand::fill(&mut batch);
    let mut file = tempfile::tempfile()?;
    let start = Instant::now();
    let mut tally = Tally::new(start);
    while start.elapsed() < duration {
        let sent = Instant::now();
        file.write_all(&batch)?;
        file.sync_data()?;
        tally.succeed(sent, Instant::now());
    }
    let lap = tally.lap(Instant::now());
    Ok(Lap { rate: lap.rate * f64::from(work.clients), ..lap })
}
