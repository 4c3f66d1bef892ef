//! Changes of membership that are cut short, or that some nodes miss (chapter 4).

use std::cell::Cell;

use tokio::task::JoinHandle;

use super::stage::*;

fn begin_removal(stage: &Stage, on: u64, id: u64) -> JoinHandle<crate::Result<()>> {
    let node = stage.node(on);
    tokio::spawn(async move { node.remove_member(id).await })
}

fn begin_set_voters(stage: &Stage, voters: &'static [u64]) -> JoinHandle<crate::Result<()>> {
    let node = stage.node(A);
    tokio::spawn(async move { node.set_voters(voters.iter().copied()).await })
}

/// Figure 4.6.
#[test]
fn removed_node_leads_until_its_removal_is_committed() {
    tell(async |stage| {
        stage.found(2).await;
        let last_step = stage.hold(|frame| frame.membership(false).is_some());
        begin_removal(stage, A, A);
        stage.until("A is out of its own membership", || stage.view(A).member(A).is_none()).await;
        sleep(TIMEOUT).await;
        assert!(stage.leads(A));

        // B still needs A's vote and cannot get it, so only A can win.
        stage.restart(A).await;
        stage.until("A is elected again", || stage.leads(A)).await;
        last_step.stop();
        stage.until("A hands over", || stage.leads(B) && stage.view(A).role == Role::Removed).await;
        stage.put(B).await;
    });
}

/// Figure 4.7.
#[test]
fn node_that_is_being_removed_does_not_disrupt() {
    tell(async |stage| {
        stage.found(4).await;
        let last_step = stage.hold(|frame| frame.membership(false).is_some());
        let campaigns = stage.watch_campaigns(D);
        let removal = begin_removal(stage, A, D);
        sleep(TIMEOUT * 10).await;
        assert!(stage.view(A).member(D).is_none() && stage.log(D) == stage.log(B));
        assert!(campaigns.count() > 0 && reached(Rare::VoteRefusedBySticking));

        last_step.stop();
        removal.await.unwrap().unwrap();
        stage.assert_undisturbed();
    });
}

#[test]
fn changes_of_two_terms_cannot_both_commit() {
    tell(async |stage| {
        stage.found(4).await;
        stage.add_learner(E).await;
        let only_to_e = stage.hold(|frame| frame.from == A && frame.to != E && frame.has_entries());
        let addition = begin_set_voters(stage, &[A, B, C, D, E]);
        stage.until("E has the change", || stage.view(E).joint).await;
        addition.abort();

        // B and C would be a majority without A, so B must not start to remove it yet.
        stage.split(&[A, E]);
        let only_to_c = stage.hold(|frame| frame.from == B && frame.to != C && frame.has_entries());
        stage.elect(B).await;
        let removal = begin_removal(stage, B, A);
        let write = stage.begin_write(B, 0).await;
        sleep(TIMEOUT).await;
        assert!(!stage.view(B).joint && !write.is_finished());

        // A, D and E are a majority of A's new voters, but not of the old.
        stage.split(&[A, D, E]);
        let votes =
            stage.watch(|frame| frame.to == A && is!(frame, Rpc::VoteReply { granted: true, .. }));
        stage.favour(A);
        sleep(TIMEOUT * 10).await;
        assert!(votes.stop().iter().any(|frame| frame.from == D) && stage.leader().is_none());

        only_to_e.stop();
        only_to_c.stop();
        stage.heal();
        stage.elect(B).await;
        write.await.unwrap().unwrap();
        removal.await.unwrap().unwrap();
        assert_eq!(stage.voters(B), [B, C, D]);
    });
}

#[test]
fn membership_counts_from_the_log_and_not_from_the_apply() {
    tell(async |stage| {
        stage.found(3).await;
        stage.stall_apply(C, true);
        let stalled_at = stage.put(A).await.index;
        for id in [D, E] {
            stage.add(id, 0, |_| {}).await;
            stage.node(A).set_member(MemberChange::new(id).address(address(id))).await.unwrap();
        }
        stage.settle([B]).await;
        assert!(stage.view(C).applied_index < stalled_at);

        // B and C are a majority of the voters that C has applied.
        stage.split(&[B, C]);
        stage.favour(C);
        let votes =
            stage.watch(|frame| frame.to == C && is!(frame, Rpc::VoteReply { granted: true, .. }));
        sleep(TIMEOUT * 10).await;
        assert!(votes.count() > 0 && stage.view(C).term.get() == 1);
        stage.put(A).await;
    });
}

#[test]
fn learner_votes_before_it_hears_of_its_promotion() {
    tell(async |stage| {
        stage.found(2).await;
        stage.add_learner(C).await;
        stage.hold(|frame| (frame.from, frame.to) == (A, C) && frame.has_entries());
        stage.node(A).set_voters([A, B, C]).await.unwrap();
        assert_eq!(stage.view(C).role, Role::Learner);

        stage.crash(A, Crash::PowerLoss);
        stage.until("B is elected", || stage.leads(B)).await;
        stage.put(B).await;
    });
}

#[test]
fn next_leader_finishes_a_joint_change_once_it_is_committed() {
    let (undone, finished_by_next) = (Cell::new(0), Cell::new(0));
    for millis in 0..10 {
        tell(async |stage| {
            stage.found(3).await;
            stage.add_learner(D).await;
            stage.add_learner(E).await;
            let appends = stage.watch(Frame::has_entries);
            begin_set_voters(stage, &[C, D, E]);
            sleep(MILLI * millis).await;
            stage.crash(A, Crash::PowerLoss);
            sleep(TIMEOUT * 10).await;
            stage.settle([B, C, D, E]).await;

            let appends = appends.stop();
            let Some(joint) = appends.iter().find_map(|frame| frame.membership(true)) else {
                assert_eq!(stage.voters(C), [A, B, C]);
                return undone.update(|count| count + 1);
            };
            assert_eq!(stage.voters(C), [C, D, E]);
            for frame in &appends {
                let Some(last_step) = frame.membership(false) else { continue };
                assert!(is!(frame, Rpc::Append { commit, .. } if *commit >= joint.last()));
                finished_by_next.update(|count| count + u32::from(last_step.term() > joint.term()));
            }
        });
    }
    assert!(undone.get() > 0 && finished_by_next.get() > 0);
}

#[test]
fn installed_snapshot_replaces_an_uncommitted_membership() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.add_learner(D).await;
        stage.isolate(A);
        let removal = begin_removal(stage, A, D);
        stage.until("A appends the change", || stage.view(A).member(D).is_none()).await;
        removal.abort();

        stage.elect(B).await;
        stage.put(B).await;
        stage.node(B).snapshot().await.unwrap();
        stage.node(B).set_member(MemberChange::new(D).priority(7)).await.unwrap();
        stage.heal();
        stage.settle([A]).await;
        assert_eq!(stage.metrics(A).snapshots_installed, 1);
        assert_eq!(stage.view(A).member(D).unwrap().priority, 7);

        stage.isolate(A);
        stage.restart(A).await;
        assert_eq!(stage.view(A).members, stage.view(B).members);
    });
}

#[test]
fn acknowledgement_of_an_earlier_incarnation_is_ignored() {
    tell(async |stage| {
        stage.found(3).await;
        let acks = stage.watch(|frame| frame.from == C && is!(frame, Rpc::Report(..)));
        stage.put(A).await;
        stage.settle([C]).await;
        let old_acks = acks.stop();
        stage.node(A).remove_member(C).await.unwrap();

        stage.wipe(C);
        stage.start(C).await;
        let entries = stage.hold(|frame| frame.to == C && frame.has_entries());
        let add = MemberChange::new(C).address(address(C)).role(MemberRole::Learner);
        stage.node(A).set_member(add).await.unwrap();
        stage.until("A sends C entries", || entries.count() > 0).await;
        stage.replay(&old_acks).await;
        assert_eq!(stage.synced(A, C).get(), 0);

        entries.stop();
        stage.settle([C]).await;
        stage.assert_undisturbed();
    });
}
