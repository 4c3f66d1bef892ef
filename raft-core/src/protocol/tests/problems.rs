use super::solo::*;

/// Node 1 of five, which has had no leader for long, and which these nodes answer.
fn leaderless(answering: &[(u64, bool)]) -> Solo {
    let mut solo = Solo::start(1, voters(5), config());
    solo.pass(T * 4);
    for &(id, can_vote) in answering {
        let presence = Presence { relays_to: None, can_vote, misplaced: false };
        solo.be_told(peer(id), Admission::Presence(presence));
    }
    solo
}

#[test]
fn notice_lasts_thirty_seconds_after_it_was_last_true() {
    let mut solo = Solo::leader(1);
    for words in ["first", "second", "second"] {
        solo.freeze(T * 100);
        solo.report(&Error::new(ErrorKind::Mismatch, words));
    }
    solo.freeze(T * 300 - MILLI);
    assert_eq!(solo.status().problem.as_deref(), Some("second"));
    solo.pass(MILLI);
    assert_eq!(solo.problem(), None);
}

#[test]
fn lack_of_a_leader_is_a_problem_after_four_timeouts_and_so_is_an_old_answer() {
    let mut solo = Solo::start(1, voters(3), config());
    assert_eq!(solo.until(|solo| solo.says("no other voter answers")), 400);
    solo.hear(2, Rpc::VoteReply { campaign: 0, granted: false });
    assert!(solo.says("waiting for nodes {2}, which answer"));
    assert_eq!(solo.until(|solo| solo.says("no other voter answers")), 400);

    let token = solo.boot();
    solo.be_told(peer(2), Admission::Redirect { token, leader: peer(3).address });
    assert_eq!(solo.until(|solo| !solo.says("cut off from the leader")), 400);
}

#[test]
fn node_names_those_that_it_waits_for() {
    assert!(leaderless(&[(2, true)]).says("nodes {3, 4, 5} do not answer"));
    assert!(leaderless(&[(2, true), (3, false)]).says("nodes {3}, whose disk"));
    assert!(leaderless(&[(2, true), (3, false), (4, true)]).says("nodes {2, 3, 4}, which answer"));

    let mut solo = leaderless(&[]);
    solo.timers.promised_until = solo.now + T;
    assert_eq!(solo.until(|solo| !solo.says("waiting out a lease")), 100);
}

#[test]
fn recover_is_advised_only_while_too_many_wiped_voters_are_heard() {
    let mut solo = leaderless(&[]);
    for id in [2, 3, 4] {
        assert!(!solo.says("recover"));
        solo.be_told(reborn(id), Admission::Probe);
    }
    assert_eq!(solo.until(|solo| !solo.says("recover")), 400);

    let mut stranger = Solo::empty(1, 0);
    stranger.state.database = Some(DATABASE);
    stranger.pass(T * 4);
    assert!(stranger.says("cut off"));

    let voters = Membership { voters: [reborn(1).seat, seat(2)].into(), ..voters(2) };
    let mut wiped = Solo::start(1, voters, config());
    wiped.pass(T * 4);
    assert!(wiped.says("nodes {1} came back without their storage"));
}

#[test]
fn status_shows_each_role_and_a_joint_change_until_its_end_is_committed() {
    let role = |id| Solo::start(id, with_learner(voters(2), 3), config()).status().role;
    assert_eq!([2, 3, 4].map(role), [Role::Follower, Role::Learner, Role::Waiting]);

    let mut solo = Solo::follower(2, 3);
    let joint = voters(3).entering(voters(2).voters);
    for (batch, commit, is_joint) in [
        (change(1, 1, joint.clone()), 0, true),
        (change(1, 2, joint.settled()), 1, true),
        (noop(1, 3), 2, false),
    ] {
        solo.take_entries(vec![batch], commit);
        assert_eq!(solo.status().joint, is_joint);
    }
}

#[test]
fn notice_that_is_repeated_is_no_news_for_the_log() {
    let outbox = &mut Solo::leader(1).outbox;
    let news = ["a", "a", "b"].map(|text| outbox.renew_notice(text, Time::default()));
    assert_eq!(news, [true, false, true]);
}
