//! Forwarded commands, and commands that cannot be applied.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::stage::*;
use crate::format::{Batch, Item, Stamp};
use crate::protocol::Request;
use crate::{LogWrite, RaftStorage, RequestId, SessionHost};

/// MessagePack never uses this byte.
const GARBAGE: Bytes = Bytes::from_static(&[0xc1]);

fn is_forward(frame: &Frame) -> bool {
    matches!(frame.message(), Message::Forward(_))
}

#[test]
fn duplicated_forward_is_applied_once() {
    tell(async |stage| {
        stage.found(3).await;
        let forwards = stage.watch(is_forward);
        stage.put(B).await;
        let copies = forwards.stop();
        stage.replay(&copies).await;
        assert!(reached(Rare::ForwardDuplicated));

        // Also to the same node in a later term, when it has forgotten what it decided.
        stage.restart(A).await;
        stage.elect(A).await;
        stage.replay(&copies).await;
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn refused_forward_stays_refused_when_a_copy_arrives() {
    tell(async |stage| {
        stage.found_with_config(3, config().max_command_size(2000).max_queue_size(2000)).await;
        stage.stall_apply(A, true);
        let filler = stage.begin_write(A, 1700).await;
        let forwards = stage.watch(is_forward);
        assert_refused(stage.write(B, 0).await, ErrorKind::Overloaded, "node 1");

        stage.stall_apply(A, false);
        filler.await.unwrap().unwrap();
        stage.replay(&forwards.stop()).await;
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn forward_that_reaches_a_former_leader_goes_on_to_the_next() {
    tell(async |stage| {
        stage.found(3).await;
        let forwards = stage.hold(is_forward);
        let write = stage.begin_write(B, 0).await;
        stage.node(A).transfer_leadership(Some(C.into())).await.unwrap();
        let late = forwards.stop();

        stage.replay(&[late.clone(), late].concat()).await;
        write.await.unwrap().unwrap();
        assert!(reached(Rare::ForwardReturned));
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn lost_reply_means_outcome_unknown_and_no_second_try() {
    tell(async |stage| {
        stage.found(3).await;
        let forwards = stage.watch(is_forward);
        stage.hold(|frame| matches!(frame.message(), Message::Answers(_)));
        assert!(stage.write(B, 0).await.unwrap_err().is_outcome_unknown());
        assert_eq!((stage.applied(), forwards.count()), (1, 1));
    });
}

#[test]
fn command_that_is_too_large_never_enters_the_log() {
    tell(async |stage| {
        let limit = |setup: &Setup| if setup.node.get() == A { 1000 } else { 2000 };
        stage.found_with(3, |setup| setup.config = config().max_command_size(limit(setup))).await;
        let log = stage.log(A);

        assert_refused(stage.write(A, 1500).await, ErrorKind::TooLarge, "max_command_size is 1000");
        assert_refused(stage.write(B, 1500).await, ErrorKind::TooLarge, "max_command_size is 1000");
        assert_refused(stage.write(B, 2500).await, ErrorKind::TooLarge, "max_command_size is 2000");
        assert_eq!(stage.log(A), log);
    });
}

#[test]
fn command_that_does_not_decode_never_enters_the_log() {
    tell(async |stage| {
        stage.found(3).await;
        let log = stage.log(A);
        let submitted = stage.node(A).submit(RequestId::new(1.into(), 1), GARBAGE).await;
        assert_refused(submitted, ErrorKind::InvalidRequest, "does not decode");

        // As from a follower that runs a later version of the service.
        let forwards = stage.hold(is_forward);
        let write = stage.begin_write(B, 0).await;
        stage.until("B forwards it", || forwards.count() > 0).await;
        let mut frames = forwards.stop();
        let Message::Forward(forward) = &mut frames[0].envelope.message else { unreachable!() };
        forward.requests = vec![Request::Item(Item::Command(GARBAGE))];
        stage.replay(&frames).await;
        assert_refused(write.await.unwrap(), ErrorKind::InvalidRequest, "does not decode");
        assert_eq!(stage.log(A), log);
    });
}

#[test]
fn committed_entry_that_does_not_decode_stops_the_node() {
    tell(async |stage| {
        stage.found_with(1, |setup| setup.may_fail = true).await;
        let index = stage.view(A).last_log_index.next();
        stage.crash(A, Crash::Kill);
        let batch = Batch::of_items(index, 1.into(), Stamp::default(), &[Item::Command(GARBAGE)]);
        let write = LogWrite { records: vec![batch.record()], ..LogWrite::default() };
        stage.storage(A).write(write).await.unwrap();

        stage.start(A).await;
        let cause = format!("committed entry {index} does not decode");
        assert_refused::<()>(Err(stage.until_failure(A).await), ErrorKind::StateMachine, &cause);
    });
}

#[test]
fn panic_in_the_state_machine_stops_only_that_node() {
    tell(async |stage| {
        stage.found_with(3, |setup| setup.may_fail = true).await;
        stage.machine(A).panics.store(true, Relaxed);
        let node = stage.node(A);

        let write = stage.checked_write(0, |write| node.propose_indexed(write)).await;
        assert!(write.unwrap_err().is_outcome_unknown());
        assert_refused(node.stopped().await, ErrorKind::StateMachine, "panicked: a simulated bug");
        assert!(node.status().problem.unwrap().contains("a simulated bug"));
        assert_eq!(stage.get(B, Consistency::Linearizable).await, Ok(1));
    });
}
