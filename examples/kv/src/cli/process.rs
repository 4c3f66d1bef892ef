//! What belongs to the process: its limits, its signals, its output and its end.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, Write};
use std::panic::{self, PanicHookInfo};
use std::thread;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::failure::Failure;
use super::stderr;

/// As for any Rust program.
const PANICKED: u8 = 101;
/// The most that macOS grants, where the hard limit is "none".
const MACOS_OPEN_FILES: u64 = 10_240;

/// Runs `program`, and ends the process with its status.
pub fn run_and_exit(program: fn() -> Result<(), Failure>) -> ! {
    panic::set_hook(Box::new(report_panic));
    exit(match panic::catch_unwind(program) {
        Ok(result) => result.map_or_else(Failure::report, |()| 0),
        Err(_) => PANICKED,
    })
}

/// Skips the exit handlers. A database on a hung or full disk may not have closed, and C++ would
/// destroy RocksDB's global locks under its running threads, which aborts the process.
pub fn exit(status: u8) -> ! {
    stderr::flush();
    signal_hook::low_level::exit(status.into())
}

/// The standard report writes to stderr itself, and so may block.
fn report_panic(panic: &PanicHookInfo<'_>) {
    let (thread, backtrace) = (thread::current(), Backtrace::capture());
    let mut report = format!("thread '{}' {panic}\n", thread.name().unwrap_or_default());
    if backtrace.status() == BacktraceStatus::Captured {
        report += &backtrace.to_string();
    }
    let _ = stderr::Lossy.write_all(report.as_bytes());
}

/// Writes a command's result. If the reader has had enough, as `head` may, the command is done.
pub fn print(output: impl AsRef<[u8]>) -> Result<(), Failure> {
    if finds_a_reader(output.as_ref())? { Ok(()) } else { exit(0) }
}

/// Writes a line about work that goes on whether or not anybody reads of it.
pub fn tell(line: &str) -> Result<(), Failure> {
    finds_a_reader(format!("{line}\n").as_bytes()).map(drop)
}

fn finds_a_reader(output: &[u8]) -> Result<bool, Failure> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(output).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(cause) => Err(Failure::system(format!("standard output: {cause}"))),
    }
}

pub fn start_logging(level: LevelFilter) {
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    let logger = logger.with_writer(|| stderr::Lossy).log_internal_errors(false);
    if io::stderr().is_terminal() { logger.init() } else { logger.with_ansi(false).init() }
}

/// The usual limit of 1,024 leaves room for few clients, and for few of RocksDB's files.
pub fn raise_limit_on_open_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let raise = |current| setrlimit(Resource::Nofile, Rlimit { current, maximum });
    if let Err(cause) = raise(maximum).or_else(|_| raise(Some(MACOS_OPEN_FILES))) {
        tracing::warn!(%cause, "cannot raise the limit on open files");
    }
}

/// With a handler, a limit on file size fails the write and does not kill the process unheard.
pub fn survive_limit_on_file_size() -> io::Result<()> {
    signal(SignalKind::from_raw(Signal::XFSZ.as_raw())).map(drop)
}

/// Returns a future that waits for the signal to stop.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
