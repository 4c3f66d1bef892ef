use super::solo::*;

/// Node 1 leads, and node 3 has the higher priority.
fn leader_with_a_better_follower() -> Solo {
    let mut membership = voters(3);
    membership.enroll(seat(3), Profile { priority: 1, ..profile(3) });
    Solo::start(1, membership, config()).elected()
}

#[test]
fn preferred_node_takes_over_only_while_it_is_fit() {
    for (stalled, benched) in [(true, false), (false, true)] {
        let mut solo = leader_with_a_better_follower();
        solo.echo_of(3).condition = Condition { stalled, benched, ..Condition::default() };
        solo.pass(T * 15);
        assert!(!solo.take_rpcs().contains(&(3, Rpc::TimeoutNow)));

        solo.echo_of(3).condition = Condition::default();
        assert!(solo.until(|solo| solo.take_rpcs().contains(&(3, Rpc::TimeoutNow))) < 100);
    }
}

fn told(solo: &mut Solo) -> Option<u64> {
    solo.take_rpcs().into_iter().find(|(_, rpc)| *rpc == Rpc::TimeoutNow).map(|(to, _)| to)
}

fn transfer(solo: &mut Solo, to: Option<u64>) {
    solo.operate(Operation::Transfer(to.map(Into::into)));
}

#[test]
fn preferred_node_must_be_steady_for_ten_timeouts_and_is_tried_as_rarely() {
    let mut solo = leader_with_a_better_follower();
    let first = solo.until(|solo| solo.is_handing_over());
    assert!((1000..=1020).contains(&first), "{first}");
    assert_eq!(solo.until(|solo| !solo.is_handing_over()), 100);
    assert_eq!(solo.until(|solo| solo.is_handing_over()), 900);

    let mut equals = Solo::leader(3);
    equals.pass(T * 15);
    assert_eq!(told(&mut equals), None);
}

#[test]
fn preferred_node_may_lag_by_one_timeout_in_syncing_and_two_in_applying() {
    type Lag = fn(&mut Echo, bool);
    let lags: [(Lag, u32); 2] =
        [(|it, on| it.syncs_nothing = on, 100), (|it, on| it.applies_nothing = on, 200)];
    for (lag, limit) in lags {
        for (millis, is_steady) in [(limit - 40, true), (limit + 40, false)] {
            let mut solo = leader_with_a_better_follower();
            solo.pass(T * 4);
            lag(solo.echo_of(3), true);
            solo.append_noop();
            solo.pass(MILLI * millis);
            lag(solo.echo_of(3), false);
            assert_eq!(solo.until(|solo| solo.is_handing_over()) < 700, is_steady);
        }
    }
}

#[test]
fn best_successor_is_the_soundest_whatever_its_priority() {
    let spoilers: [fn(&mut Echo); 4] = [
        |it| it.condition.stalled = true,
        |it| it.condition.benched = true,
        |it| it.applies_nothing = true,
        |it| (it.syncs_nothing, it.applies_nothing) = (true, false),
    ];
    for spoil in spoilers {
        let mut solo = leader_with_a_better_follower();
        spoil(solo.echo_of(3));
        solo.append_noop();
        solo.pass(T * 3);
        solo.retire();
        solo.turn();
        assert_eq!(told(&mut solo), Some(2));
    }
}

#[test]
fn target_is_told_once_a_heartbeat_when_it_has_everything_and_all_is_committed() {
    let mut solo = Solo::leader(5);
    [2, 3, 4, 5].into_iter().for_each(|id| solo.echo_of(id).syncs_nothing = true);
    solo.append_noop();
    transfer(&mut solo, Some(2));
    solo.echo_of(2).syncs_nothing = false;
    solo.pass(BEAT);
    assert_eq!(told(&mut solo), None);
    solo.echo_of(3).syncs_nothing = false;
    for _ in 0..2 {
        assert_eq!(solo.until(|solo| told(solo).is_some()), 20);
    }

    for spoil in
        [|it: &mut Echo| it.syncs_nothing = true, |it: &mut Echo| it.applies_nothing = true]
    {
        let mut solo = Solo::leader(3);
        spoil(solo.echo_of(2));
        solo.append_noop();
        solo.pass(T * 2 + BEAT);
        transfer(&mut solo, Some(2));
        assert!(solo.refusal("did not take over") <= 120);
        assert!(told(&mut solo).is_none() && solo.takes_items());
    }
}

#[test]
fn transfer_that_cannot_work_is_refused_at_once_with_its_cause() {
    let mut solo = Solo::start(1, with_learner(voters(3), 4), config()).elected();
    solo.echoes.remove(&3);
    solo.pass(T);
    for (to, words) in [(9, "not a member"), (4, "has no vote"), (3, "does not answer")] {
        transfer(&mut solo, Some(to));
        assert_eq!(solo.refusal(words), 0);
    }
    transfer(&mut solo, Some(1));
    assert_eq!(solo.outcome(), (0, Ok(1.into())));
    solo.handle_peer_gone("host2");
    transfer(&mut solo, None);
    solo.refusal("no other voter answers");

    for (mut solo, words) in
        [(Solo::leader(1), "there is no other voter"), (Solo::follower(2, 3), "no longer leads")]
    {
        transfer(&mut solo, None);
        solo.refusal(words);
    }
}

#[test]
fn callers_of_one_transfer_each_learn_whether_their_node_won() {
    let mut solo = Solo::leader(3);
    [Some(2), Some(3), Some(2), None].into_iter().for_each(|to| transfer(&mut solo, to));
    solo.refusal("a transfer to node 2 is under way");
    solo.hear_in(3, 3, solo.next_heartbeat());
    assert_eq!([0, 0].map(|_| solo.refusal("node 3 won the election instead")), [0, 0]);
    assert_eq!(solo.outcome(), (0, Ok(3.into())));
}

#[test]
fn caller_waits_three_timeouts_for_a_winner_but_not_for_a_target_that_is_gone() {
    let mut solo = Solo::leader(3);
    transfer(&mut solo, Some(2));
    solo.hear_in(3, 2, Rpc::Ack(Ack::default()));
    assert_eq!(solo.refusal("did not take over"), 300);

    let mut solo = Solo::leader(3);
    transfer(&mut solo, Some(2));
    solo.echoes.remove(&2);
    solo.handle_peer_gone("host2");
    assert_eq!(solo.refusal("did not take over"), 20);
}

#[test]
fn no_more_than_64_transfers_or_changes_wait() {
    for operation in [Operation::Transfer(None), Operation::Remove(3.into())] {
        let mut solo = Solo::leader(3);
        (0..64).for_each(|call| solo.handle_operation(call, operation.clone()));
        assert!(solo.poll_output().is_none());
        solo.operate(operation);
        assert_eq!(solo.refusal("64 changes are waiting"), 0);
    }
}

#[test]
fn leader_that_lost_its_vote_leaves_even_if_nobody_takes_over() {
    for (operation, role) in [
        (Operation::Remove(1.into()), Role::Removed),
        (Operation::SetVoters([2.into(), 3.into()].into()), Role::Learner),
    ] {
        let mut solo = Solo::leader(3);
        solo.echoes.values_mut().for_each(|it| it.applies_nothing = true);
        solo.pass(T * 3);
        solo.operate(operation);
        assert_eq!(solo.outcome(), (0, Ok(1.into())));
        assert_eq!(solo.until(|solo| !solo.is_leader()), 100);
        assert_eq!(solo.status().role, role);
    }
}

#[test]
fn target_that_has_just_applied_its_backlog_is_told_at_once() {
    let mut solo = Solo::leader(3);
    solo.echo_of(2).applies_nothing = true;
    solo.pass(T * 3);
    solo.echo_of(2).applies_nothing = false;
    solo.pass(BEAT);
    transfer(&mut solo, Some(2));
    assert_eq!(told(&mut solo), Some(2));
}
