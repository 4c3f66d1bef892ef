//! What the library logs on the test's own thread.
//!
//! `tracing` remembers whether anyone listened when a line was first logged, on whichever thread. So
//! every test that causes a warning which another looks for must hold a `Log` too.

use tempfile::NamedTempFile;
use tracing::subscriber::{DefaultGuard, set_default};

pub struct Log(NamedTempFile, #[expect(dead_code, reason = "a guard")] DefaultGuard);

impl Log {
    pub fn of_warnings() -> Self {
        let file = NamedTempFile::new().unwrap();
        let logger = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        let guard = set_default(logger.with_writer(file.reopen().unwrap()).finish());
        Self(file, guard)
    }

    pub fn text(&self) -> String {
        std::fs::read_to_string(&self.0).unwrap()
    }
}
