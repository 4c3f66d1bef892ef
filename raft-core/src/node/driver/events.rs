//! What the driver does with each thing that reaches it.

use super::Driver;
use crate::link::LinkEvent;
use crate::node::applying::{Applied, Finished, PACED_ENTRIES};
use crate::node::calls::Caller;
use crate::node::shared::{Event, Reader, Reply};
use crate::protocol::{Admission, Envelope, Message, Operation, Recipient, Request, Route};
use crate::{Error, ErrorKind, MemberChange, NodeId, Result, Service};

impl<S: Service> Driver<S> {
    pub(super) fn handle_event(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Frame { envelope, faults, .. } => self.handle_frame(*envelope, faults),
            Event::Unreadable(error) => self.protocol.report(&error),
            Event::Link(LinkEvent::PeerGone(address) | LinkEvent::Broken(address))
                if self.protocol.is_relayed(&address) => {}
            Event::Link(LinkEvent::PeerGone(address)) => {
                self.protocol.handle_peer_gone(&address);
                self.calls.handle_peer_gone(&address);
            }
            Event::Link(LinkEvent::Broken(address)) => {
                self.calls.handle_link_broken(&address, self.now)
            }
            Event::Send(outgoing) => self.send(*outgoing),
            Event::Fetched { reader, from, batches } => {
                // Only a leader's entries, and committed ones, cannot have been truncated meanwhile.
                let outdated = match &reader {
                    Reader::Applier => false,
                    Reader::Peer(Recipient::Follower(_, term)) => {
                        *term != self.protocol.term() || !self.protocol.is_leader()
                    }
                    Reader::Peer(Recipient::Fetcher(..)) => true,
                };
                if batches.is_empty() && from > self.protocol.log().base().index && !outdated {
                    let name = self.storage.name();
                    return Err(Error::corrupt(format!("{name}: the log has lost entry {from}")));
                }
                match reader {
                    Reader::Applier => {
                        self.apply_queue.handle_fetched(batches, |id| self.calls.awaits(id))
                    }
                    Reader::Peer(recipient) => self.protocol.handle_read_back(recipient, batches),
                }
            }
            Event::SnapshotWritten(id, written) => self.snapshots.handle_written(
                id,
                written,
                &mut self.protocol,
                &mut self.tasks,
                self.now,
            ),
            Event::StorageUsage(usage) => self.snapshots.handle_usage(usage, &self.protocol),
            Event::StateSize(size) => self.snapshots.handle_state_size(size, self.now),
            Event::Digest(event) => self.digests.handle_event(event, &mut self.tasks, self.now),
            Event::Downloaded(outcome) => {
                self.snapshots.handle_downloaded(
                    outcome,
                    &mut self.protocol,
                    &mut self.apply_queue,
                    self.now,
                );
            }
            Event::SnapshotRemoved(id) => self.snapshots.handle_removed(id),
            Event::Init { force, reply } => match self.protocol.handle_init(force) {
                Ok(()) => self.init = Some(reply),
                Err(error) => drop(reply.send(Err(error))),
            },
            Event::Operate(operation, reply) => self.handle_operation(operation, reply),
            Event::Wanted(index) => {
                // An index far in the future must not end the pacing for good.
                let near = self.protocol.log().last().index.get() + PACED_ENTRIES;
                self.apply_queue.hurry(index.min(near.into()));
            }
            Event::Snapshot { whole, reply } => {
                self.snapshots.request(reply, whole, self.protocol.applied())
            }
            Event::Shutdown => self.begin_shutdown(),
            Event::Failed(error) => return Err(error),
        }
        Ok(())
    }

    fn handle_frame(&mut self, envelope: Envelope, faults: Vec<(usize, Error)>) {
        if let Route::Through(_) = envelope.header.route {
            return self.transmit(self.protocol.relay(envelope));
        }
        if let Message::Admission(Admission::Join { .. }) = envelope.message {
            self.links.redial(&envelope.from.address);
        }
        let Some((peer, message)) = self.protocol.handle_envelope(envelope) else { return };
        match message {
            Message::Forward(forward) => {
                let deadline = self.call_deadline();
                self.calls.handle_forward(peer, forward, faults, &self.protocol, deadline);
            }
            Message::Answers(answers) => self.calls.handle_answers(answers, &mut self.protocol),
            Message::ChunkRequest(request) => {
                self.snapshots.handle_chunk_request(peer, request, self.now)
            }
            Message::Chunk(request, chunk) => self.snapshots.handle_chunk(request, chunk),
            Message::Digests(message) => {
                self.digests.handle_message(peer, message, &mut self.apply_queue, self.now)
            }
            Message::Raft(..) | Message::Admission(_) => {}
        }
    }

    fn handle_operation(&mut self, mut operation: Operation, reply: Reply<NodeId>) {
        let me = self.shared.id;
        if let Operation::SetMember(MemberChange { address: Some(address), .. }) = &mut operation {
            match self.network.canonical_address(address) {
                Ok(canonical) => *address = canonical,
                Err(cause) => {
                    let message = format!("the address {address:?} is wrong: {cause}");
                    return drop(reply.send(Err(Error::new(ErrorKind::InvalidRequest, message))));
                }
            }
        }
        // A leader on an older release would never hear the request, and so never refuse it.
        if let Operation::MoveUp(version) = operation
            && let Err(error) = self.protocol.check_members_know(version)
        {
            return drop(reply.send(Err(error)));
        }
        if self.stop_by.is_some() {
            let _ = reply.send(Err(Error::stopped()));
        } else if operation == Operation::Remove(me) && self.protocol.is_removed() {
            let _ = reply.send(Ok(me));
        } else {
            let request = Request::Operation(operation.into());
            self.calls.add(request, Caller::Operation(reply), self.call_deadline());
        }
    }

    /// Callers are answered later in the turn, from `answerable`.
    pub(super) fn handle_finished(
        &mut self,
        finished: Finished<S::Response>,
        answerable: &mut Vec<Applied<S::Response>>,
    ) {
        match finished {
            Finished::Applied(applied) => {
                self.protocol.handle_applied(applied.last.index);
                self.apply_queue.handle_applied(applied.size);
                self.summary = applied.summary;
                let mut metrics = self.shared.metrics.lock();
                metrics.apply_latency.record(applied.took);
                metrics.sessions = applied.summary.sessions as u64;
                answerable.push(applied);
            }
            Finished::Snapshot(snapshot) => {
                self.snapshots.handle_frozen(snapshot, &self.protocol, &mut self.tasks);
            }
            Finished::Checkpoint => self.snapshots.handle_checkpoint(&mut self.protocol),
            Finished::Restored(manifest, summary) => {
                rare!(SnapshotInstalled);
                let last = manifest.last;
                tracing::info!(index = %last.index, "installed a snapshot");
                if self.protocol.snapshot() != Some(&manifest) {
                    self.protocol.handle_snapshot(manifest);
                }
                self.protocol.handle_applied(last.index);
                self.apply_queue.handle_restored();
                self.summary = summary;
                self.publish_status();
                self.answer(std::mem::take(answerable));
                self.calls.handle_restored(last);
                let mut metrics = self.shared.metrics.lock();
                metrics.snapshots_installed += 1;
                metrics.sessions = summary.sessions as u64;
            }
        }
    }
}
