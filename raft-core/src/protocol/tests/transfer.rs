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
