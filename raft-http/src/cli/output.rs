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

/// It disappears when dropped.
pub(super) fn spinner(message: String) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}
