//! Carrying out what the protocol asks for, and showing its state.

use std::sync::Arc;

use super::Driver;
use crate::format::Address;
use crate::node::applying::FEED_SIZE;
use crate::node::log_reader::fetch;
use crate::node::shared::{Event, Reader};
use crate::node::snapshots::Snapshots;
use crate::protocol::{Envelope, Outgoing, Output};
use crate::{Election, ErrorKind, Index, Service};

const ELECTIONS_SHOWN: usize = 16;

impl<S: Service> Driver<S> {
    pub(super) fn handle_output(&mut self, output: Output) {
        match output {
            Output::ReadBack { recipient, from, through } => {
                let size = self.shared.config.max_batch_size.bytes();
                self.read_back(Reader::Peer(recipient), from, through, size);
            }
            Output::ReadReady { kind, number, index } => {
                self.reads.handle_ready(kind, number, index)
            }
            // One at a time, or snapshots would pile up in front of a stalled state machine.
            Output::Download { manifest, .. }
                if manifest.last.index <= self.apply_queue.cursor
                    || self.apply_queue.is_restoring() => {}
            Output::Download { source, manifest, chunk_size } => {
                match Snapshots::check_offer(&manifest, &self.protocol) {
                    Ok(()) => self.snapshots.handle_offer(
                        source,
                        manifest,
                        chunk_size,
                        &mut self.tasks,
                        self.now,
                    ),
                    Err(error) => self.protocol.refuse(&source, None, error),
                }
            }
            Output::Operated(call, result) => {
                self.publish_status();
                self.calls.handle_operated(call, result);
            }
            Output::Founded(result) => {
                self.publish_status();
                self.init.take().map(|reply| reply.send(result));
            }
            Output::SnapshotWanted => self.snapshots.handle_peer_waits(),
            Output::Campaigned => self.shared.metrics.lock().elections += 1,
            Output::Committed(took) => self.shared.metrics.lock().commit_latency.record(took),
        }
    }

    pub(super) fn feed_applier(&mut self) {
        let is_awaited = self.calls.has_appended() || !self.reads.is_empty();
        if self.protocol.is_leader() || is_awaited || self.shared.is_watched() {
            self.apply_queue.hurry(self.protocol.commit());
        }
        let awaited = |id| self.calls.awaits(id);
        if let Some((from, through)) = self.apply_queue.feed(&self.protocol, self.now, awaited) {
            self.read_back(Reader::Applier, from, through, FEED_SIZE);
        }
    }

    fn read_back(&mut self, reader: Reader, from: Index, through: Index, max_size: usize) {
        let (storage, shared) = (self.storage.clone(), self.shared.clone());
        self.tasks.spawn(ErrorKind::Storage, async move {
            let batches = fetch(&*storage, from, through, max_size).await?;
            shared.notify(Event::Fetched { reader, from, batches });
            Ok(())
        });
    }

    pub(super) fn send_messages(&mut self) {
        while let Some(outgoing) = self.digests.poll_message() {
            self.send(outgoing);
        }
        while let Some(outgoing) =
            self.protocol.poll_message().or_else(|| self.calls.poll_message(&self.protocol))
        {
            self.send(outgoing);
        }
    }

    pub(super) fn send(&mut self, outgoing: Outgoing) {
        self.transmit(self.protocol.frame(outgoing));
    }

    pub(super) fn transmit(&mut self, framed: Option<(Address, Envelope)>) {
        if let Some((address, envelope)) = framed {
            let (lane, frame) = (envelope.message.lane(), envelope.encode());
            self.links.send(address, lane, frame, &mut self.tasks, self.now);
        }
    }

    pub(super) fn publish_status(&mut self) {
        let (protocol, shared) = (&self.protocol, &self.shared);
        let membership = &protocol.log().membership().value;
        let elected = shared.status.update(|status| {
            protocol.describe(status);
            if status.problem.is_none() {
                status.problem = status.data_problem().or_else(|| self.enabling.problem.clone());
            }
            if !Arc::ptr_eq(membership, &self.published) {
                (status.members, self.published) = (membership.describe(), membership.clone());
                status.wire_versions = protocol.wire_versions();
            }
            let is_news = status.elections.last().is_none_or(|last| last.term != status.term);
            let (term, leader) = (status.term, status.leader.filter(|_| is_news)?);
            if status.elections.len() == ELECTIONS_SHOWN {
                status.elections.remove(0);
            }
            status.elections.push(Election {
                term,
                leader,
                unix_millis: shared.clock.unix_millis(),
            });
            Some((term, leader))
        });
        if let Some((term, leader)) = elected {
            shared.metrics.lock().leader_changes += 1;
            if leader != shared.id {
                tracing::info!(%term, %leader, "following a new leader");
            }
        }
    }
}
