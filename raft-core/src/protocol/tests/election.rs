use super::solo::*;

fn promise(solo: &mut Solo, promise: Duration) {
    solo.pass(MILLI);
    let round = Round(solo.now.0.as_nanos() as u64);
    solo.hear(1, Rpc::Heartbeat { round, commit: 0.into(), promise });
}

fn grant(campaign: u64) -> Rpc {
    Rpc::VoteReply { campaign, granted: true }
}

/// Node 3 of five, which has just asked for pre-votes.
fn candidate() -> (Solo, u64) {
    let mut solo = Solo::start(3, voters(5), config());
    let (_, campaign) = solo.next_campaign();
    (solo, campaign)
}

#[test]
fn followers_stand_early_in_their_own_shares_of_the_range() {
    for (id, soonest) in [(2, 103), (3, 128), (4, 153), (5, 178)] {
        let (took, _) = Solo::follower(id, 5).next_campaign();
        assert!((soonest..=soonest + 2).contains(&took), "node {id} took {took}");
    }
}

#[test]
fn later_waits_are_drawn_from_one_to_two_timeouts() {
    let (mut solo, _) = candidate();
    let mut waits: Vec<_> = (0..40).map(|_| solo.next_campaign().0).collect();
    waits.sort();
    assert!((100..115).contains(&waits[0]) && (185..=200).contains(&waits[39]), "{waits:?}");
}

#[test]
fn followers_of_a_process_that_is_gone_stand_in_turn_and_hurry_for_a_timeout() {
    for (heartbeat, id, delay) in [(20, 2, 0), (20, 4, 10), (40, 4, 10), (12, 4, 6)] {
        let mut solo = Solo::start(id, voters(5), config().heartbeat(MILLI * heartbeat));
        solo.heartbeat(1);
        solo.handle_peer_gone("host5");
        assert!(solo.followed().is_some());
        solo.handle_peer_gone("host1");
        solo.turn();
        assert_eq!(solo.next_campaign().0, delay);

        let heartbeat = u64::from(heartbeat);
        while solo.now < Time(T) {
            assert!((heartbeat / 2..=heartbeat).contains(&solo.next_campaign().0));
        }
        assert!(solo.next_campaign().0 >= 100);
    }
}

#[test]
fn promise_delays_campaigns_and_votes_until_it_has_run_out() {
    for leader_is_gone in [false, true] {
        let mut solo = Solo::follower(3, 3);
        promise(&mut solo, T * 3);
        if leader_is_gone {
            solo.handle_peer_gone("host1");
        }
        solo.pass(T * 3 - MILLI);
        assert!(!solo.grants(2, VoteKind::Pre, id(0, 0)));
        solo.pass(MILLI);
        assert!(solo.grants(2, VoteKind::Pre, id(0, 0)));
        assert_eq!(solo.next_campaign().0, 5);
    }
}

#[test]
fn longer_promise_is_synced_at_once_and_a_shorter_only_when_it_is_the_longest() {
    let mut solo = Solo::follower(2, 3);
    promise(&mut solo, T * 2);
    solo.disk_hangs = true;
    for span in [T * 2, T] {
        promise(&mut solo, span);
        assert!(solo.disk.vote_is_synced() && solo.state.promise == T * 2);
    }
    solo.pass(T - MILLI * 2);
    promise(&mut solo, T);
    assert!(!solo.disk.vote_is_synced() && solo.state.promise == T);
}

#[test]
fn loyalty_lasts_one_timeout_and_no_transfer_is_refused_for_it() {
    let mut solo = Solo::follower(5, 5);
    solo.pass(T - MILLI);
    assert!(!solo.grants(2, VoteKind::Pre, id(0, 0)));
    solo.pass(MILLI);
    assert!(solo.grants(2, VoteKind::Pre, id(0, 0)));

    solo.heartbeat(1);
    assert!(!solo.grants(2, VoteKind::Real, id(0, 0)));
    assert!(solo.grants(2, VoteKind::Transfer, id(0, 0)));
    let mut leader = Solo::leader(3);
    assert!(!leader.grants(2, VoteKind::Pre, id(9, 9)));
}

#[test]
fn pre_vote_changes_nothing_and_a_vote_is_given_once() {
    let mut solo = Solo::start(3, voters(3), config());
    let request = |kind| Rpc::VoteRequest { campaign: 0, kind, last: id(0, 0) };
    solo.hear_in(5, 1, request(VoteKind::Pre));
    assert!(sent!(solo, (1, Rpc::VoteReply { granted: true, .. })));
    assert_eq!((solo.term().get(), solo.state.vote), (1, None));
    solo.hear_in(0, 1, request(VoteKind::Real));
    assert!(sent!(solo, (1, Rpc::VoteReply { granted: false, .. })));

    assert_eq!(
        [1, 2, 1].map(|id| solo.grants(id, VoteKind::Real, LogId::default())),
        [true, false, true]
    );
}

#[test]
fn rivals_request_in_the_same_term_does_not_end_a_campaign() {
    let mut solo = Solo::start(3, voters(3), config());
    solo.campaign(VoteKind::Real);
    assert!(!solo.grants(1, VoteKind::Real, id(0, 0)));
    assert_eq!(solo.status().role, Role::Candidate);
}

#[test]
fn candidate_yields_to_a_newer_log_or_a_lower_id() {
    for (rival, last, yields) in [(2, id(0, 0), true), (4, id(1, 1), true), (4, id(0, 0), false)] {
        let (mut solo, campaign) = candidate();
        assert!(solo.grants(rival, VoteKind::Pre, last));
        // A worse rival changes nothing, and nor does the same one again.
        assert!(solo.grants(5, VoteKind::Pre, id(0, 0)) && solo.grants(rival, VoteKind::Pre, last));
        [1, 5].into_iter().for_each(|voter| solo.hear(voter, grant(campaign)));
        assert_eq!(solo.term().get(), if yields { 1 } else { 2 });
    }
}

#[test]
fn follower_waits_for_a_rival_but_not_for_ever() {
    let mut solo = Solo::follower(2, 5);
    solo.pass(T);
    assert!(solo.grants(3, VoteKind::Pre, id(0, 0)));
    assert_eq!(solo.next_campaign().0, 20);

    let mut solo = Solo::follower(2, 5);
    solo.pass(T);
    solo.until(|solo| !solo.grants(3, VoteKind::Pre, id(0, 0)) || solo.followed().is_none());
    assert_eq!(solo.now, Time(T * 2));
}

#[test]
fn vote_counts_only_in_its_own_term_and_once_the_own_is_synced() {
    let (mut solo, campaign) = candidate();
    [1, 2].into_iter().for_each(|voter| solo.hear_in(0, voter, grant(campaign)));
    let (_, campaign) = solo.next_campaign();
    assert_eq!(solo.term().get(), 2);
    [1, 2].into_iter().for_each(|voter| solo.hear_in(1, voter, grant(campaign)));
    solo.hear(1, grant(campaign));
    solo.hear(2, Rpc::VoteReply { campaign, granted: false });
    assert!(!solo.is_leader());
    solo.hear(2, grant(campaign));
    assert!(solo.is_leader());

    let mut alone = Solo::leader(1);
    alone.disk_hangs = true;
    alone.campaign(VoteKind::Real);
    alone.turn();
    assert!(!alone.is_leader());
}

#[test]
fn voter_says_behind_only_if_nothing_else_stands_in_the_way() {
    let request = |kind| Rpc::VoteRequest { campaign: 0, kind, last: id(0, 0) };
    let mut solo = Solo::follower(5, 5);
    solo.take_entries(vec![noop(1, 1)], 0);
    solo.hear(2, request(VoteKind::Pre));
    assert!(sent!(solo, (2, Rpc::VoteReply { granted: false, .. })));

    solo.pass(T);
    solo.hear(2, request(VoteKind::Real));
    assert!(sent!(solo, (2, Rpc::VoteReply { granted: false, .. })));
    solo.deliver(on_first_release(solo.frame_from(3, request(VoteKind::Pre))));
    assert!(sent!(solo, (3, Rpc::VoteReply { granted: false, .. })));
    solo.hear(2, request(VoteKind::Pre));
    assert_eq!(solo.take_rpcs(), [(2, Rpc::Behind { campaign: 0, last: id(1, 1) })]);
}

#[test]
fn behind_for_another_campaign_tells_only_its_term() {
    for (term, role) in [(0, Role::Candidate), (1, Role::Candidate), (2, Role::Follower)] {
        let (mut solo, campaign) = candidate();
        for voter in [1, 2] {
            solo.hear_in(term, voter, Rpc::Behind { campaign: campaign ^ 1, last: id(1, 1) });
        }
        assert_eq!((solo.status().role, solo.term().get()), (role, term.max(1)));
        assert!(solo.next_campaign().0 <= 200);
    }
}

#[test]
fn own_pause_is_no_silence_of_the_others() {
    for (pause, is_pause) in [(70, false), (71, true)] {
        let mut solo = Solo::follower(2, 5);
        solo.freeze(MILLI * pause);
        assert_eq!(solo.next_campaign().0 > 100, is_pause);
    }

    let mut solo = Solo::follower(2, 5);
    solo.freeze(T * 5);
    assert_eq!(solo.status().leader, Some(1.into()));
    solo.freeze(T * 5);
    assert_eq!(solo.status().role, Role::Candidate, "once for each silence");

    let mut leader = Solo::leader(3);
    leader.echoes.clear();
    leader.freeze(T * 5);
    assert_eq!(leader.until(|solo| !solo.is_leader()), 200);
}

#[test]
fn node_that_is_being_removed_stands_until_that_is_committed() {
    for (commit, stands) in [(0, true), (1, false)] {
        let mut solo = Solo::follower(3, 3);
        solo.take_entries(vec![change(1, 1, voters(2))], commit);
        solo.pass(T * 4);
        assert_eq!(sent!(solo, (_, Rpc::VoteRequest { .. })), stands);
    }
    let mut learner = Solo::start(4, with_learner(voters(3), 4), config());
    learner.take_entries(vec![change(1, 1, with_learner(voters(2), 4))], 0);
    learner.hear(1, Rpc::TimeoutNow);
    learner.pass(T * 4);
    assert!(!sent!(learner, (_, Rpc::VoteRequest { .. })));
}

#[test]
fn node_that_retires_seeks_no_leadership() {
    let mut solo = Solo::follower(2, 3);
    solo.retire();
    solo.pass(T * 4);
    assert!(!sent!(solo, (_, Rpc::VoteRequest { .. })));
}

#[test]
fn deadline_is_the_soonest_thing_to_do() {
    let mut solo = Solo::follower(3, 3);
    assert_eq!(solo.deadline(), Time(BEAT));
    solo.handle_peer_gone("host1");
    assert_eq!(solo.deadline(), Time(MILLI * 5));

    let mut leader = Solo::leader(3);
    assert_eq!(leader.deadline(), Time(MILLI * 4));
    leader.pass(MILLI * 4);
    assert_eq!(leader.deadline(), Time(BEAT));
}

#[test]
fn vote_outlasts_a_leadership_that_ends_within_its_term() {
    let mut solo = Solo::leader(3);
    solo.become_follower(2.into());
    assert!(!solo.grants(2, VoteKind::Real, id(9, 9)));
}

#[test]
fn new_leader_has_two_timeouts_to_hear_its_followers_and_knows_if_it_was_handed_over_to() {
    for (kind, inherited) in [(VoteKind::Real, false), (VoteKind::Transfer, true)] {
        let mut solo = Solo::start(1, voters(3), config());
        solo.pass(T * 5);
        solo.sent.clear();
        solo.campaign(kind);
        let (_, campaign) = solo.next_campaign();
        solo.hear(2, grant(campaign));
        assert!(
            matches!(&solo.role, crate::protocol::Role::Leader(it) if it.inherited == inherited)
        );
        assert!((200..220).contains(&solo.until(|solo| !solo.is_leader())));
    }
}
