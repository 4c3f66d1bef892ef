//! Runs a test again in a process of its own, which can be killed.

use std::process::{Child, Command, Stdio};
use std::{env, fs};

use crate::support::{Outcome, until};

const MARK: &str = "RAFT_TEST_CHILD";

pub fn is_child() -> bool {
    env::var_os(MARK).is_some()
}

pub fn command(test: &str) -> Outcome<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.args([test, "--exact", "--nocapture"]).env(MARK, "1").stdin(Stdio::null());
    Ok(command)
}

/// Is killed when dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The child must pass its one test before a deadline.
pub async fn passes(mut command: Command) -> Outcome {
    let output = tempfile::NamedTempFile::new()?;
    command.stdout(output.as_file().try_clone()?).stderr(output.as_file().try_clone()?);
    let mut child = Running(command.spawn()?);
    until("the child ends", || !matches!(child.0.try_wait(), Ok(None))).await;
    let output = fs::read_to_string(output)?;
    assert!(child.0.wait()?.success() && output.contains("1 passed"), "{output}");
    Ok(())
}

/// Runs `body`, which is all of the test `name`, in a child.
pub async fn isolated(name: &str, body: impl Future<Output = Outcome>) -> Outcome {
    if is_child() { body.await } else { passes(command(name)?).await }
}
