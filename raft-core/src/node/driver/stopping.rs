//! Ending a node, on request or on failure, in bounded time and with every call answered.

use std::time::Duration;

use futures::FutureExt;
use futures::future::OptionFuture;

use super::Driver;
use crate::node::calls::Caller;
use crate::node::runtime::catching;
use crate::protocol::Request;
use crate::{Error, ErrorKind, Result, Role, Service};

/// How long the backends get to close. One that hangs is left behind.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

impl<S: Service> Driver<S> {
    pub(super) fn begin_shutdown(&mut self) {
        if self.stop_by.is_none() {
            tracing::info!("shutting down");
            self.service.proposals.close();
            self.shared.reads.close();
            self.protocol.retire();
            self.stop_by = Some(self.now + 2 * self.shared.config.election_timeout.0);
            self.handing_over = self.protocol.is_handing_over();
        }
    }

    /// A leader that handed over stays until it sees its successor, who may need its vote.
    pub(super) fn is_done(&self) -> bool {
        let Some(stop_by) = self.stop_by else { return false };
        let has_successor = self.protocol.followed().is_some();
        let answered = self.calls.is_empty() && self.reads.is_empty() && self.links.are_flushed();
        let kept_office = self.protocol.is_leader() && !self.protocol.is_handing_over();
        self.now >= stop_by || (answered && (has_successor || kept_office || !self.handing_over))
    }

    pub(super) async fn stop(mut self, result: Result<()>) {
        match &result {
            Ok(()) => tracing::info!("stopped"),
            Err(error) => tracing::error!(cause = ?error.message(), "stopped by a failure"),
        }
        self.refuse_all(&result);
        self.tasks.shutdown().await;
        let (write, network, storage) =
            (self.write.take(), self.network.clone(), self.storage.clone());
        let (shared, service) = (self.shared.clone(), self.service.clone());
        let last_write = match &result {
            Err(error) if error.kind() != ErrorKind::StateMachine => None,
            _ => self.protocol.last_write(result.is_err()),
        };
        self.ending = true;
        drop(self);

        let mut is_writing = true;
        // Side by side, so that a hung disk does not keep the address in use.
        let close_storage = async {
            let written = OptionFuture::from(write).await.is_none_or(|it| it.is_ok());
            if let Some(write) = last_write.filter(|_| written) {
                // It holds nothing that was promised to anybody.
                let _ = storage.write(write).await;
            }
            is_writing = false;
            storage.close().await;
        };
        let close_machine = async {
            let machine = service.machine.write().await.take();
            if let Some(machine) = machine {
                machine.close().await;
            }
        };
        let closing = async {
            futures::future::join3(network.shutdown(), close_machine, close_storage).await;
            Ok(())
        };
        let closed =
            tokio::time::timeout(CLOSE_TIMEOUT, catching(ErrorKind::Internal, closing)).await;
        if is_writing {
            // Dropping an open storage may wait for its hung write. Closing leaves that to a thread.
            catching(ErrorKind::Storage, storage.close().map(Ok)).now_or_never();
        }
        let hung = |_| Err(Error::new(ErrorKind::Timeout, "a backend did not close in time"));
        drop((network, storage));
        shared.end.update(|end| *end = Some(result.and(closed.unwrap_or_else(hung))));
    }

    fn refuse_all(&mut self, result: &Result<()>) {
        let error = match result {
            Ok(()) => Error::stopped(),
            Err(cause) => Error::stopped().context(cause.message()),
        };
        self.shared.events.close();
        self.shared.reads.close();
        self.service.proposals.close();
        drop((self.shared.events.take(), self.shared.reads.take()));
        for (item, reply) in self.service.proposals.take() {
            self.calls.add(Request::Item(item), Caller::Write(reply), self.now);
        }
        self.calls.fail_all(&error);
        self.reads = Default::default();
        self.shared.history.update(|history| history.is_closed = true);
        self.shared.status.update(|status| {
            if matches!(status.role, Role::Leader | Role::Candidate) {
                status.role = Role::Follower;
            }
            (status.leader, status.relayed_by) = (None, None);
            (status.ready, status.stopped) = (false, true);
            status.followers.clear();
            status.problem = result.as_ref().err().map(|cause| cause.message().to_owned());
        });
    }
}

/// The runtime may end before the node does. Handles that outlive it must not wait for ever.
impl<S: Service> Drop for Driver<S> {
    fn drop(&mut self) {
        if !self.ending {
            let result = Err(Error::new(ErrorKind::Stopped, "the node's runtime has shut down"));
            self.refuse_all(&result);
            self.shared.end.update(|end| *end = Some(result));
        }
    }
}
