use super::solo::*;

/// Node 1 leads three voters and the learner 4.
fn leader() -> Solo {
    Solo::start(1, with_learner(voters(3), 4), config()).elected()
}

fn set_voters(ids: &[u64]) -> Operation {
    Operation::SetVoters(ids.iter().map(|id| (*id).into()).collect())
}

fn voter_ids(solo: &Solo) -> Vec<u64> {
    solo.log.membership().voter_ids().into_iter().map(|id| id.get()).collect()
}

fn promote(id: u64) -> Operation {
    Operation::SetMember(MemberChange::new(id).role(MemberRole::Voter))
}

/// Begins to add node 5, and returns the token of its invitation.
fn invite(solo: &mut Solo) -> u64 {
    solo.operate(Operation::SetMember(MemberChange::new(5).address("host5")));
    let [(_, Admission::Invite { token, .. })] = solo.take_admissions()[..] else {
        panic!("no invitation")
    };
    token
}

fn accept(token: u64) -> Admission {
    Admission::Accept { token, profile: Profile { wants_vote: true, ..profile(5) } }
}

#[test]
fn invitation_is_repeated_until_its_own_answer_or_the_patience_ends() {
    for (request_timeout, patience) in [(T * 10, 400), (T * 6, 300)] {
        let mut solo =
            Solo::start(1, voters(3), config().request_timeout(request_timeout)).elected();
        let token = invite(&mut solo);
        solo.be_told(peer(5), accept(token ^ 1));
        solo.be_told_by_empty(peer(5), accept(token));
        assert_eq!(solo.refusal("no node answers at"), patience);
        assert!(said!(solo, ("host5", Admission::Invite { .. })));
    }
    let mut solo = leader();
    let (token, error) = (Some(invite(&mut solo)), Error::new(ErrorKind::Mismatch, "its words"));
    solo.be_told(peer(5), Admission::Refuse { token, error });
    assert_eq!(solo.refusal("its words"), 0);
}

#[test]
fn added_node_gets_the_vote_that_it_wants_once_it_has_caught_up_and_never_after_a_refusal() {
    for is_in_time in [true, false] {
        let mut solo = leader();
        let token = invite(&mut solo);
        solo.be_told(peer(5), accept(token));
        solo.pass(T);
        assert!(!said!(solo, (_, Admission::Invite { .. })));
        if !is_in_time {
            assert_eq!(solo.refusal("node 5 does not answer"), 300);
        }
        solo.echoes.insert(5, Echo::default());
        solo.pass(T);
        assert_eq!(voter_ids(&solo).contains(&5), is_in_time);
        assert!(!is_in_time || solo.outcome().1.is_ok());
    }
}

#[test]
fn change_touches_only_what_it_names() {
    let mut membership = with_learner(voters(3), 4);
    membership.enroll(seat(4), Profile { wants_vote: true, ..profile(4) });
    let start = || {
        let mut solo = Solo::start(1, membership.clone(), config());
        solo.become_leader(false);
        solo.echoes = [(2, Echo::default())].into();
        solo.turn();
        solo
    };
    for (change, wants_vote) in [
        (MemberChange::new(4).priority(2), true),
        (MemberChange::new(4).role(MemberRole::Learner), false),
    ] {
        let mut solo = start();
        solo.operate(Operation::SetMember(change));
        assert_eq!(solo.outcome(), (0, Ok(1.into())));
        assert_eq!(solo.log.membership().profile(4.into()).unwrap().wants_vote, wants_vote);
    }
    let mut solo = start();
    solo.operate(set_voters(&[1, 2, 3]));
    assert_eq!(solo.outcome(), (0, Ok(1.into())));
    assert!(!solo.log.membership().profile(4.into()).unwrap().wants_vote);
}

#[test]
fn new_address_comes_with_the_versions_of_the_node_there() {
    let mut solo = leader();
    solo.operate(Operation::SetMember(MemberChange::new(4).address("elsewhere")));
    let [(_, Admission::Invite { token, .. })] = solo.take_admissions()[..] else {
        panic!("no invitation")
    };
    let theirs = Profile { wire_versions: [1, 9], ..profile(4) };
    solo.be_told(
        peer(4),
        Admission::Accept { token, profile: Profile { priority: 5, ..theirs.clone() } },
    );
    let expected = Profile { address: "elsewhere".into(), ..theirs };
    assert_eq!(solo.log.membership().profile(4.into()), Some(&expected));
}

#[test]
fn removal_is_told_to_the_node_and_may_be_repeated() {
    let mut solo = leader();
    for id in [4, 3] {
        solo.operate(Operation::Remove(id.into()));
        assert!(
            matches!(&solo.take_admissions()[..], [(to, Admission::Removed { .. })] if *to == *peer(id).address)
        );
        solo.operate(Operation::Remove(id.into()));
        assert!(solo.outcome().1.is_ok() && solo.outcome().1.is_ok());
    }
    assert_eq!(solo.log.membership().removed, [3.into(), 4.into()].into());
    solo.operate(Operation::Remove(9.into()));
    solo.refusal("not a member");
}

#[test]
fn change_needs_a_fresh_answer_from_a_majority_of_the_new_voters() {
    let mut solo = leader();
    solo.echoes.remove(&3);
    solo.operate(set_voters(&[1, 3]));
    assert_eq!(solo.refusal("no majority of the voters"), 400);
    solo.echoes.remove(&4);
    solo.operate(set_voters(&[1, 2, 4]));
    assert_eq!(solo.refusal("node 4 does not answer"), 400);
    assert_eq!(voter_ids(&solo), [1, 2, 3]);
}

#[test]
fn newcomer_that_answers_but_syncs_nothing_is_given_ten_timeouts_or_a_request_timeout() {
    for (request_timeout, patience) in [(T * 9, 1000), (T * 12, 1200)] {
        let config = config().request_timeout(request_timeout);
        let mut solo = Solo::start(1, with_learner(voters(3), 4), config).elected();
        solo.echo_of(4).syncs_nothing = true;
        solo.append_noop();
        solo.pass(T * 5);
        solo.operate(promote(4));
        let took = solo.refusal("too slow to catch up");
        assert!((patience - 500..=patience - 500 + 21).contains(&took), "{took}");
    }
}

#[test]
fn newcomer_that_moves_is_given_ten_slow_rounds() {
    let config = config().request_timeout(T * 100);
    let mut solo = Solo::start(1, with_learner(voters(3), 4), config).elected();
    solo.echo_of(4).syncs_nothing = true;
    solo.append_noop();
    solo.pass(T * 2);
    solo.operate(promote(4));
    let mut rounds = 0;
    while !solo.outputs.iter().any(|it| matches!(it, Output::Operated(..))) {
        solo.echo_of(4).ack.synced = solo.log.last().index;
        solo.append_noop();
        solo.pass(T);
        rounds += 1;
    }
    solo.refusal("too slow to catch up");
    assert_eq!(rounds, 10);
}

#[test]
fn change_that_cannot_commit_ends_at_its_deadline_or_with_the_leadership() {
    let stuck = || {
        let mut solo = Solo::start(1, voters(3), config().request_timeout(T * 3)).elected();
        solo.echoes.values_mut().for_each(|it| it.syncs_nothing = true);
        [3, 2].into_iter().for_each(|id| solo.operate(Operation::Remove(id.into())));
        solo
    };
    let (mut late, mut deposed) = (stuck(), stuck());
    deposed.hear_in(3, 2, deposed.next_heartbeat());
    for (solo, wait) in [(&mut late, 300), (&mut deposed, 0)] {
        let ends = [solo.outcome(), solo.outcome()];
        let ends = ends.map(|(took, end)| (took, end.unwrap_err().is_outcome_unknown()));
        assert_eq!(ends, [(wait, true), (0, false)]);
    }
    deposed.operate(Operation::Remove(3.into()));
    deposed.refusal("no longer leads");
}

#[test]
fn no_change_begins_before_the_leaders_first_commit_or_during_a_transfer() {
    let mut solo = Solo::start(1, with_learner(voters(3), 4), config());
    solo.become_leader(false);
    solo.operate(Operation::Remove(4.into()));
    solo.operate(Operation::SetMember(MemberChange::new(5).address("host5")));
    assert_eq!(solo.log.membership().members.len(), 4);

    let mut solo = leader();
    solo.operate(Operation::Transfer(None));
    solo.operate(Operation::SetMember(MemberChange::new(5).address("host5")));
    solo.pass(BEAT * 2);
    assert!(!said!(solo, (_, Admission::Invite { .. })));
}

#[test]
fn service_moves_up_to_the_oldest_version_once_every_member_answers() {
    let mut solo = leader();
    solo.service_version = 3;
    solo.echoes.iter_mut().for_each(|(id, it)| it.ack.service_version = *id as u32);
    let silent = solo.echoes.remove(&4).unwrap();
    solo.progress_of(4).service_version = 4;
    solo.handle_peer_gone("host4");
    solo.pass(T);
    assert_eq!(solo.status().service_version, 0);
    solo.echoes.insert(4, silent);
    solo.pass(T);
    assert_eq!((solo.status().service_version, solo.log.last().index), (2, 2.into()));

    solo.echo_of(4).ack.service_version = 1;
    solo.pass(BEAT);
    solo.operate(promote(4));
    assert_eq!(voter_ids(&solo), [1, 2, 3]);
    solo.echo_of(4).ack.service_version = 2;
    solo.outcome().1.unwrap();
}

#[test]
fn stored_version_moves_up_after_waiting_for_a_silent_member_and_then_shuts_out_the_first_release()
{
    let mut solo = leader();
    solo.echoes.remove(&4);
    solo.operate(Operation::MoveUp(2));
    assert_eq!(solo.outcome(), (400, Ok(1.into())));
    assert_eq!(solo.status().stored_version, 2);
    solo.operate(Operation::MoveUp(3));
    assert_eq!(solo.refusal("knows only up to 2"), 0);

    solo.deliver(on_first_release(envelope(peer(5), None, Message::Admission(join(&peer(5))))));
    assert!(solo.says("node 5 runs a release"));
}

#[test]
fn what_the_leader_knows_of_a_learner_outlasts_a_change() {
    let mut solo = leader();
    solo.echoes.remove(&4);
    solo.operate(Operation::Remove(3.into()));
    assert_eq!(solo.progress_of(4).synced, 1.into());
}

#[test]
fn node_gets_no_vote_by_itself_if_it_is_gone_or_the_new_voters_have_no_live_majority() {
    for (gone, is_promoted) in [(&[2][..], true), (&[2, 3], false), (&[4], false)] {
        let mut solo = leader();
        let mut wanting = Membership::clone(solo.log.membership());
        wanting.enroll(seat(4), Profile { wants_vote: true, ..profile(4) });
        solo.append_single(Body::Membership(Arc::new(wanting)));
        for id in [2, 3, 4] {
            solo.progress_of(id).synced = 2.into();
        }
        solo.echoes.clear();
        gone.iter().for_each(|id| solo.handle_peer_gone(&peer(*id).address));
        solo.turn();
        assert_eq!(voter_ids(&solo).contains(&4), is_promoted);
    }
}

#[test]
fn catching_up_is_hopeless_once_nothing_has_moved_for_longer_than_the_patience() {
    let catch_up = crate::protocol::progress::CatchUp::new(1.into(), Time::default());
    assert_eq!([T, T + MILLI].map(|now| catch_up.is_hopeless(T, Time(now))), [false, true]);
}
