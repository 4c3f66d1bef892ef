//! What the operator sees.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::ProgressBar;
use raft_core::BoxError;

/// Prints a line. A reader that has left, such as `head`, is no error.
pub(super) fn say(line: &str) -> Result<(), BoxError> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Makes a call that may take long, with a spinner on a terminal.
pub(super) async fn patiently<T>(call: impl Future<Output = T>) -> T {
    let spinner = ProgressBar::new_spinner().with_message("Waiting for the cluster");
    spinner.enable_steady_tick(Duration::from_millis(120));
    call.await
}
