//! Answers and entries from an earlier time, which must count for nothing now.

use super::stage::*;
use crate::protocol::VoteKind;

/// A pre-vote is granted in the voter's term, which may be that of a later election.
#[test]
fn reply_from_an_earlier_campaign_is_no_vote() {
    tell(async |stage| {
        stage.found(3).await;
        stage.rewrite(C, 2, &[]).await;
        stage.crash(A, Crash::PowerLoss);
        stage.favour(B);
        let grants = stage.watch(|frame| is!(frame, Rpc::VoteReply { granted: true, .. }));
        let requests =
            stage.hold(|frame| is!(frame, Rpc::VoteRequest { kind: VoteKind::Real, .. }));
        stage.start(C).await;
        stage.until("B stands", || requests.count() > 0).await;

        let mut stale = grants.stop();
        for frame in &mut stale {
            if let Message::Raft(term, _) = &mut frame.envelope.message {
                *term = stage.view(B).term;
            }
        }
        stage.replay(&stale).await;
        assert_eq!(stage.view(B).role, Role::Candidate);
    });
}

#[test]
fn read_reply_for_an_earlier_boot_answers_no_read() {
    tell(async |stage| {
        stage.found(3).await;
        let replies = stage.watch(|frame| is!(frame, Rpc::ReadReply(..)));
        stage.get(C, Consistency::Linearizable).await.unwrap();
        let stale = replies.stop();
        stage.restart(C).await;
        stage.settle([A, C]).await;

        stage.isolate(C);
        stage.put(A).await;
        let replay = async {
            sleep(MILLI * 5).await;
            stage.replay(&stale).await;
        };
        let (read, ()) = tokio::join!(stage.get(C, Consistency::Linearizable), replay);
        assert!(read.is_err());
    });
}

#[test]
fn truncation_takes_the_membership_of_its_entries_with_it() {
    tell(async |stage| {
        stage.found(5).await;
        stage.hold(|frame| frame.from == A && frame.to != B && frame.has_entries());
        let node = stage.node(A);
        tokio::spawn(async move { node.set_voters([A, B, C]).await });
        stage.until("B has the change", || stage.view(B).joint).await;

        stage.split(&[A, B]);
        stage.crash(A, Crash::PowerLoss);
        stage.elect(C).await;
        stage.put(C).await;
        stage.heal();
        stage.until("B's log is repaired", || stage.log(B) == stage.log(C)).await;
        assert!(!stage.view(B).joint && reached(Rare::Truncation));
        assert_eq!(stage.voters(B), [A, B, C, D, E]);
    });
}
