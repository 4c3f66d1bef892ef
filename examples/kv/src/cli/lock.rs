//! `raft-kv lock`. The lock is a key that ends with this process's client session.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::pin::{Pin, pin};
use std::time::Duration;

use clap::Args;
use raft_core::{Index, Session};
use raft_http::Client;
use raft_kv::{Action, Answer, Command, Kv, Lifetime, Outcome, Query, Versions};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{Instant, sleep_until};

use super::client::{Connection, bytes};
use super::failure::{Exit, Failure};
use super::flags::duration;
use super::{process, stderr};

/// Long enough for an election.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// What a shell adds to the number of the signal that ended a command.
const SIGNALLED: i32 = 128;

#[derive(Args)]
pub struct Lock {
    /// The key that stands for the lock
    name: OsString,
    /// Give up if it is not free within this time [default: wait for ever]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    wait: Option<Duration>,
    /// The command. It gets a number in LOCK_TOKEN that is greater than every earlier holder's
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    connection: Connection,
}

impl Lock {
    pub async fn run(&self) -> Result<(), Failure> {
        let client = self.connection.open().await?;
        let session = client.session().await?;
        let mut stop = pin!(process::stop_signal().map_err(Failure::system)?);
        let token = tokio::select! {
            token = self.acquire(&client, &session) => token,
            () = &mut stop => Err(Failure::new(Exit::No, "stopped by a signal while waiting")),
        };
        let status = match token {
            Ok(token) => self.hold(&session, token, stop).await,
            Err(failure) => Err(failure),
        };
        if let Err(cause) = session.with_call_timeout(CLOSE_TIMEOUT).close().await {
            stderr::say(&format!(
                "warning: the lock is free only once its session expires: {cause}"
            ));
        }
        process::exit(status?)
    }

    async fn acquire(&self, client: &Client<Kv>, session: &Session<Kv>) -> Result<Index, Failure> {
        let give_up_at = self.wait.and_then(|wait| Instant::now().checked_add(wait));
        let lifetime = Lifetime { ttl: None, session: Some(session.id()) };
        let holder = format!("process {}", std::process::id());
        let mut take = Command::new(bytes(&self.name), Action::put(holder.into(), lifetime));
        take.condition.if_none_match = Some(Versions::Any);
        loop {
            let taken = session.propose_indexed(take.clone()).await?;
            if taken.value == Outcome::Stored {
                return Ok(taken.index);
            }
            let mut holders = client.watch_query(Query::Get(take.key.clone()));
            loop {
                tokio::select! {
                    holder = holders.recv() => if holder?.value == Answer::Missing { break },
                    () = sleep_until(give_up_at.unwrap_or_else(Instant::now)), if give_up_at.is_some() => {
                        return Err(Failure::new(Exit::No, format!("{:?} is taken", self.name)));
                    }
                }
            }
        }
    }

    /// Returns the command's exit status.
    async fn hold(
        &self,
        session: &Session<Kv>,
        token: Index,
        mut stop: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<u8, Failure> {
        let (program, arguments) = self.command.split_first().expect("it is required");
        let mut command = tokio::process::Command::new(program);
        let child = command.args(arguments).env("LOCK_TOKEN", token.to_string()).spawn();
        let mut child = child.map_err(|cause| Failure::usage(format!("{program:?}: {cause}")))?;
        let mut is_stopping = false;
        let status = loop {
            tokio::select! {
                status = child.wait() => break status.map_err(Failure::system)?,
                () = &mut stop, if !is_stopping => {
                    is_stopping = true;
                    let id = child.id().and_then(|id| Pid::from_raw(id as i32));
                    // If that fails, it has just ended.
                    let _ = id.map(|id| kill_process(id, Signal::TERM));
                }
                // Another process may soon have the lock, so there is no time to end in good order.
                () = session.lost() => {
                    child.kill().await.map_err(Failure::system)?;
                    let message = "the lock may be lost, since its session was not confirmed; the command was killed";
                    return Err(Failure::new(Exit::Unavailable, message));
                }
            }
        };
        Ok(status.code().unwrap_or(SIGNALLED + status.signal().unwrap_or(0)) as u8)
    }
}
