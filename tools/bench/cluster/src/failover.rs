//! The pause in writes when the leader dies or freezes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_load::{Connection, Work, wait};
use bench_measure::{Options, Record};

use crate::servers::{Servers, System};

const TABLE: &str = "Failover with a 150 ms election timeout";
/// Election timeouts are random, so a median needs more trials than a rate does.
const TRIALS_PER_RUN: u32 = 3;
const INTERVAL: Duration = Duration::from_millis(2);
/// Writes are back once this many that were sent after the fault have succeeded.
const RECOVERED: usize = 50;
/// Stays within the servers' limits on streams.
const MAX_OPEN: usize = 1000;

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    Freeze,
}

pub async fn run(options: &Options) -> Result<()> {
    for (row, fault) in [("SIGKILL of the leader", Fault::Kill), ("SIGSTOP", Fault::Freeze)] {
        for trial in 0..options.runs * TRIALS_PER_RUN {
            for &system in System::in_turn(options, trial) {
                let flags = match system {
                    System::Ours => "--election-timeout 150ms --heartbeat 30ms",
                    System::Etcd => "--election-timeout 150 --heartbeat-interval 30",
                };
                let mut servers = Servers::start_with(system, 3, flags).await?;
                let Some(pause) = pause(&mut servers, fault).await? else {
                    eprintln!("  {}: the leader changed by itself; no result", system.name());
                    continue;
                };
                let record = Record::new(TABLE, row, system.name());
                record.with("pause ms", pause.as_secs_f64() * 1e3).emit();
            }
        }
    }
    Ok(())
}

/// The longest time between two acknowledgements, from the last one before the fault.
async fn pause(servers: &mut Servers, fault: Fault) -> Result<Option<Duration>> {
    let open = |id| Connection::open(servers.port(id), servers.system.dialect());
    let connections = servers.followers().into_iter().map(open).collect::<Result<_>>()?;
    let mut writer = Writer { connections, due: Instant::now(), sent: 0, successes: Vec::new() };
    // The fault comes at any point between two heartbeats.
    let steady = fastrand::usize(100..130);
    writer.write_until(Instant::now(), steady)?;
    if servers.current_leader().await != servers.leader {
        return Ok(None);
    }
    writer.write_until(Instant::now(), 10)?;
    writer.successes.drain(..writer.successes.len() - 1);

    let leader = &mut servers.cluster[servers.leader];
    let struck = Instant::now();
    thread::scope(|scope| {
        // Killing waits for the process's end, which must not hold up the writes.
        scope.spawn(|| match fault {
            Fault::Kill => leader.kill(),
            Fault::Freeze => leader.freeze(),
        });
        writer.write_until(struck, RECOVERED)
    })?;
    Ok(writer.successes.windows(2).map(|pair| pair[1] - pair[0]).max())
}

/// Writes to the followers in turn, at a fixed pace, and never waits for an answer. So it has no
/// timeout or retry rule that could suit one system better.
struct Writer {
    connections: Vec<Connection>,
    due: Instant,
    sent: u32,
    successes: Vec<Instant>,
}

impl Writer {
    /// Goes on until `count` writes that were sent after `since` have succeeded.
    fn write_until(&mut self, since: Instant, count: usize) -> Result<()> {
        let (mut succeeded, mut answers) = (0, Vec::new());
        while succeeded < count {
            ensure!(since.elapsed() < Duration::from_secs(30), "writes have stopped for 30 s");
            let now = Instant::now();
            if now >= self.due {
                let turn = self.sent as usize % self.connections.len();
                if self.connections[turn].open_requests() < MAX_OPEN {
                    self.connections[turn].send(Work::puts(1, 256).request(self.sent), now);
                }
                (self.due, self.sent) = (now + INTERVAL, self.sent + 1);
            }
            wait(&mut self.connections, self.due - now, &mut answers)?;
            for answer in answers.drain(..).filter(|answer| answer.failure.is_none()) {
                self.successes.push(Instant::now());
                succeeded += usize::from(answer.sent > since);
            }
        }
        Ok(())
    }
}
