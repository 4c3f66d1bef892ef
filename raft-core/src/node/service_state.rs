//! The part of the shared state that knows the service's types.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{RwLock, oneshot};

use crate::config::Size;
use crate::format::{Item, Versions};
use crate::node::runtime::{Mailbox, SpinPermit, catching, panicked};
use crate::node::shared::{CALL_COST, Event, Reply, Shared};
use crate::{Config, Error, ErrorKind, Index, Indexed, Result, Service, StateMachine};

/// A session's own entries have no response.
pub type WriteReply<S> = Reply<Indexed<Option<<S as Service>::Response>>>;

pub struct ServiceState<S: Service> {
    pub proposals: Mailbox<(Item, WriteReply<S>)>,
    pub spin_permit: SpinPermit,
    /// Locked for writing during a restore, and emptied when the node stops.
    pub machine: RwLock<Option<Arc<dyn StateMachine<Service = S>>>>,
}

pub fn cost(item: &Item) -> usize {
    CALL_COST + item.command().map_or(0, |command| command.len())
}

/// A committed entry that does not decode would stop every node, so none may enter the log.
/// Returns the versions that the cluster must have reached for it.
pub fn check_item<S: Service>(item: &Item, config: &Config) -> Result<Versions> {
    let invalid = |message: String| Err(Error::new(ErrorKind::InvalidRequest, message));
    let Some(command) = item.command() else { return Ok(Versions { service: 0, stored: 1 }) };
    let (size, limit) = (command.len() as u64, config.max_command_size);
    if Size(size) > limit {
        let message = format!("the command has {size} bytes, but max_command_size is {}", limit.0);
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    if matches!(item, Item::SessionCommand(request, _) | Item::OrderedCommand(request, _) if request.sequence() == 0)
    {
        return invalid("sequence numbers start at 1".into());
    }
    let versions = || {
        let (command, stored) = crate::encoding::proposed(|| S::decode_command(command.clone()));
        command.map(|command| {
            let for_session = if S::session_needed(&command).is_some() { 2 } else { 1 };
            let own = S::stored_version_needed(&command).max(for_session);
            Versions {
                service: S::version_needed(&command),
                stored: stored.max(own).max(item.version()),
            }
        })
    };
    match catch_unwind(AssertUnwindSafe(versions)) {
        Ok(Ok(versions)) => Ok(versions),
        Ok(Err(cause)) => invalid(format!("the command does not decode: {cause}")),
        Err(panic) => Err(panicked(ErrorKind::InvalidRequest, &*panic)),
    }
}

impl<S: Service> ServiceState<S> {
    pub fn new(machine: Arc<dyn StateMachine<Service = S>>) -> Self {
        Self {
            proposals: Mailbox::default(),
            spin_permit: SpinPermit::default(),
            machine: RwLock::new(Some(machine)),
        }
    }

    pub async fn submit(
        &self,
        shared: &Shared,
        item: Item,
    ) -> Result<Indexed<Option<S::Response>>> {
        let refusal = |error| shared.refusal(error);
        let needed = check_item::<S>(&item, &shared.config).map_err(refusal)?;
        if needed.service > 0 {
            // Boxed, to keep every other write's future small.
            Box::pin(shared.require_service_version(needed.service)).await.map_err(refusal)?;
        }
        if needed.stored > 1 {
            let explain =
                |error: Error| error.context("the first release would misread this command");
            let moved = Box::pin(shared.require_stored_version(needed.stored)).await;
            moved.map_err(explain).map_err(refusal)?;
        }
        let (reply, answer) = oneshot::channel();
        shared.admit(cost(&item), &self.proposals, (item, reply)).map_err(refusal)?;
        let answer = self.spin_permit.wait(answer, &shared.clock).await;
        answer.unwrap_or_else(|_| Err(Error::stopped().with_outcome_unknown())).map_err(refusal)
    }

    /// Runs on the caller's task, so reads neither wait for each other nor for applying.
    /// The state has every entry through `applied`.
    pub async fn query(
        &self,
        shared: &Shared,
        query: S::Query,
        applied: Index,
    ) -> Result<Indexed<S::Answer>> {
        let machine = match self.machine.try_read() {
            Ok(machine) => machine,
            Err(_) => {
                let restored =
                    tokio::time::timeout(shared.config.request_timeout.0, self.machine.read());
                let busy = |_| Error::new(ErrorKind::Timeout, "this node is restoring a snapshot");
                restored.await.map_err(busy).map_err(|error| shared.refusal(error))?
            }
        };
        let machine = machine.as_ref().ok_or_else(Error::stopped)?;
        let answering = async {
            match machine.query(query).await.map_err(Error::state_machine) {
                Err(error) if error.kind() != ErrorKind::StateMachine => Err(error),
                // It changed nothing, and a caller that retries must not stop node after node.
                answer => Ok(answer),
            }
        };
        match catching(ErrorKind::StateMachine, answering).await {
            Ok(Ok(answer)) => {
                Ok(Indexed::new(answer, shared.visible.load(Ordering::SeqCst).into())
                    .with_cursor(applied))
            }
            Ok(Err(error)) => Err(shared.refusal(error)),
            Err(error) => {
                shared.notify(Event::Failed(error.clone()));
                Err(shared.refusal(error))
            }
        }
    }
}
