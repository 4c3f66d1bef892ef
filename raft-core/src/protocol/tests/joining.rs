use super::solo::*;

fn asks(solo: &mut Solo) -> Vec<String> {
    let is_join = |(_, it): &(String, Admission)| matches!(it, Admission::Join { .. });
    solo.take_admissions().into_iter().filter(is_join).map(|(to, _)| to).collect()
}

/// Whether the node refuses `from`, which asks to join.
fn refuses(solo: &mut Solo, from: Peer, words: &str) -> bool {
    solo.be_told(from.clone(), join(&from));
    said!(solo, (_, Admission::Refuse { error, .. }) if error.message().contains(words))
}

#[test]
fn member_asks_once_a_timeout_while_it_has_no_leader_and_a_stranger_at_each_heartbeat() {
    let mut member = Solo::start(1, voters(2), config());
    assert_eq!([0, 0].map(|_| member.until(|solo| asks(solo) == ["host2"])), [100, 100]);
    let mut stranger = Solo::empty(1, 2);
    assert_eq!([0, 0].map(|_| stranger.until(|solo| asks(solo) == ["host2"])), [20, 20]);

    let mut replaced = Solo::follower(4, 3);
    assert_eq!(replaced.until(|solo| !asks(solo).is_empty()), 0);
    replaced.heartbeat(1);
    assert_eq!(replaced.until(|solo| !asks(solo).is_empty()), 20);

    let (mut follower, mut leader) = (Solo::follower(3, 3), Solo::leader(3));
    follower.pass(T * 3 / 2);
    leader.freeze(T * 2);
    assert!(asks(&mut follower).is_empty() && asks(&mut leader).is_empty());
}

#[test]
fn only_answers_to_this_boot_count_and_one_redirect_in_a_round() {
    let mut solo = Solo::empty(4, 1);
    let (own, other) = (solo.boot(), solo.boot() + 1);
    for (token, expected) in [(other, 0), (own, 1), (own, 0)] {
        solo.be_told(peer(1), Admission::Redirect { token, leader: peer(2).address });
        assert_eq!(asks(&mut solo), vec!["host2"; expected]);
    }
    for (token, expected) in [(other, 0), (own, 1), (own, 0)] {
        solo.be_told(peer(2), Admission::Welcome { token });
        assert_eq!(asks(&mut solo), vec!["host2"; expected]);
    }
    assert_eq!(solo.database(), Some(DATABASE));
}

#[test]
fn empty_node_takes_no_raft_message_and_a_member_none_that_is_unaddressed_or_of_no_database() {
    let mut empty = Solo::empty(2, 1);
    empty.heartbeat(1);
    empty.deliver(Envelope { database: None, ..empty.frame_from(1, empty.next_heartbeat()) });
    assert!(empty.followed().is_none());

    let mut solo = Solo::start(2, voters(3), config());
    let heartbeat = solo.frame_from(1, solo.next_heartbeat());
    solo.deliver(Envelope { to: None, ..heartbeat.clone() });
    solo.deliver(Envelope { database: None, ..heartbeat });
    assert!(solo.followed().is_none());
}

#[test]
fn foreigner_is_refused_with_its_token_and_its_refusal_is_not_answered() {
    let mut solo = Solo::follower(2, 3);
    let foreign = |admission| Envelope {
        database: Some(DatabaseId(8)),
        ..envelope(peer(9), None, Message::Admission(admission))
    };
    solo.deliver(foreign(join(&peer(9))));
    assert!(said!(solo, ("host9", Admission::Refuse { token: Some(9), .. })));
    let error = Error::new(ErrorKind::Mismatch, "their words");
    solo.deliver(foreign(Admission::Refuse { token: None, error }));
    assert!(solo.take_admissions().is_empty() && solo.says("their words"));
}

#[test]
fn node_of_another_format_or_id_is_refused() {
    let mut solo = Solo::empty(2, 0);
    let invite = |id: u64, format: &str| Admission::Invite {
        token: 1,
        id: id.into(),
        format: format.into(),
    };
    solo.be_told(peer(1), invite(3, "f"));
    assert!(solo.says("has id 2, not 3"));
    solo.be_told(peer(1), invite(2, "g"));
    assert!(solo.says("state format") && solo.database().is_none());
    solo.be_told(peer(1), invite(2, "f"));
    assert!(said!(solo, ("host1", Admission::Accept { .. })) && solo.database().is_some());
}

#[test]
fn node_away_from_its_address_stands_once_it_hears_itself_there() {
    let mut membership = voters(3);
    membership.enroll(seat(1), Profile { address: "alias".into(), ..profile(1) });
    let asking = |token| Admission::Join { token, format: "f".into(), profile: profile(1) };
    let invite = Admission::Invite { token: 1, id: 1.into(), format: "f".into() };
    let boot = Solo::start(1, membership.clone(), config()).boot();
    for (from, admission, is_home) in [
        (peer(1), asking(boot), true),
        (peer(1), asking(boot + 1), false),
        (peer(2), asking(boot), false),
        (peer(1), invite.clone(), true),
        (peer(2), invite, false),
    ] {
        let mut solo = Solo::start(1, membership.clone(), config());
        for _ in 0..2 {
            solo.be_told(from.clone(), admission.clone());
            assert_eq!(solo.may_campaign(), is_home);
        }
    }
    let mut solo = Solo::start(1, membership, config());
    solo.heartbeat(2);
    assert!(solo.may_campaign());
}

#[test]
fn request_of_the_nodes_earlier_boot_gets_no_answer() {
    let mut solo = Solo::follower(2, 3);
    solo.take_admissions();
    solo.be_told(peer(2), join(&peer(2)));
    assert_eq!(solo.take_admissions(), []);
}

#[test]
fn only_a_leader_that_has_committed_the_removal_tells_of_it() {
    let mut membership = voters(3);
    membership.removed.insert(4.into());
    let answer = |solo: &mut Solo| {
        solo.take_admissions();
        solo.be_told_by_empty(peer(4), join(&peer(4)));
        solo.take_admissions().into_iter().map(|(_, it)| it).collect::<Vec<_>>()
    };
    let mut solo = Solo::start(2, membership, config());
    solo.heartbeat(1);
    assert!(matches!(answer(&mut solo)[..], [Admission::Redirect { .. }]));
    solo.become_leader(false);
    assert_eq!(answer(&mut solo), []);
    assert_eq!(answer(&mut solo.elected()), [Admission::Removed { index: 0.into() }]);
}

#[test]
fn news_of_a_removal_counts_unless_the_node_was_added_since_or_leads() {
    for (index, latest, counts) in
        [(0, voters(3), false), (1, voters(3), true), (0, voters(2), true)]
    {
        let mut solo = Solo::follower(3, 3);
        solo.take_entries(vec![change(1, 1, latest)], 0);
        solo.be_told(peer(1), Admission::Removed { index: index.into() });
        assert_eq!(solo.is_removed(), counts);
        if counts {
            solo.sent.clear();
            solo.pass(T * 5);
            assert!(solo.sent.is_empty() && solo.says("was removed"));
            solo.heartbeat(1);
            assert!(!solo.is_removed());
        }
    }
    let mut leader = Solo::leader(3);
    leader.be_told(peer(2), Admission::Removed { index: 9.into() });
    assert!(leader.is_leader() && !leader.is_removed());
}

#[test]
fn wiped_voter_is_told_why_it_waits_once_there_has_long_been_no_leader() {
    let mut solo = Solo::start(1, voters(3), config());
    assert_eq!(solo.until(|solo| refuses(solo, reborn(2), "has lost its storage")), 400);
    assert!(!refuses(&mut solo, peer(3), "") && !refuses(&mut solo, peer(4), ""));
}

#[test]
fn second_process_is_refused_after_it_had_time_to_say_that_it_moved() {
    let mut solo = Solo::leader(3);
    solo.echoes.remove(&3);
    solo.pass(T);
    assert_eq!(solo.until(|solo| refuses(solo, elsewhere(3), "claims its id")), 200);

    assert!(refuses(&mut solo, elsewhere(2), "claims its id"), "the member itself runs");
    assert!(!refuses(&mut solo, reborn(2), ""), "the member may have restarted just now");
    assert!(solo.log.membership().contains(seat(2)));
    let squatter = Peer { address: peer(2).address, ..peer(4) };
    assert!(refuses(&mut solo, squatter, "is the address of node 2"));

    let mut solo = Solo::leader(3);
    solo.echoes.remove(&3);
    solo.pass(T);
    let asking = envelope(elsewhere(3), None, Message::Admission(join(&elsewhere(3))));
    solo.deliver(on_first_release(asking));
    assert!(solo.says("claims its id"));
}

#[test]
fn member_that_lost_its_storage_keeps_its_record_and_gets_its_vote_once_it_has_caught_up() {
    let mut membership = voters(3);
    membership.enroll(seat(3), Profile { priority: 7, wire_versions: [1, 1], ..profile(3) });
    let mut solo = Solo::start(1, membership, config()).elected();
    solo.echoes.remove(&3);
    solo.pass(T);
    solo.be_told(reborn(3), join(&reborn(3)));
    assert_eq!(
        solo.log.membership().profile(3.into()),
        Some(&Profile { priority: 7, ..profile(3) })
    );
    assert!(solo.log.membership().is_rejoining(3.into()));
    assert_eq!(solo.status().followers.len(), 2);

    let last = solo.log.last().index;
    let ack = Rpc::Ack(Ack { matched: last, synced: last, ..Ack::default() });
    solo.deliver(Envelope { from: reborn(3), ..solo.frame_from(3, ack) });
    assert_eq!(solo.log.membership().voters, [seat(1), seat(2), reborn(3).seat].into());
}

#[test]
fn cluster_takes_128_members_and_remembers_as_many_requests() {
    let mut solo = Solo::leader(1);
    for id in 2..=200 {
        solo.handle_envelope(envelope(peer(id), None, Message::Admission(join(&peer(id)))));
    }
    let crate::protocol::Role::Leader(leader) = &solo.role else { panic!("it leads") };
    assert_eq!(leader.joins.len(), 128);
    solo.turn();
    assert_eq!(solo.log.membership().members.len(), 128);
    assert!(refuses(&mut solo, peer(200), "at most 128 members"));
}

#[test]
fn members_request_changes_nothing_and_a_wiped_one_may_come_back_at_a_new_address() {
    let mut solo = Solo::leader(3);
    solo.be_told(peer(3), join(&peer(3)));
    assert_eq!(solo.log.last().index, 1.into());

    solo.echoes.remove(&3);
    solo.pass(T);
    let moved = Peer { address: "elsewhere".into(), ..reborn(3) };
    solo.be_told(moved.clone(), Admission::Moved);
    solo.be_told(moved.clone(), join(&moved));
    assert!(solo.log.membership().contains(moved.seat) && solo.address(3) == "elsewhere");
    assert_eq!(solo.log.last().index, 2.into(), "in one step");
}

#[test]
fn wiped_member_on_a_release_that_is_too_old_is_told_so() {
    let moved_up = Membership { versions: Versions { service: 0, stored: 2 }, ..voters(3) };
    let mut solo = Solo::start(1, moved_up, config()).elected();
    solo.echoes.remove(&3);
    solo.pass(T);
    let asking = envelope(reborn(3), None, Message::Admission(join(&reborn(3))));
    solo.deliver(on_first_release(asking));
    assert!(solo.says("node 3 runs a release"));
}

#[test]
fn wiped_member_may_move_to_another_members_address_but_a_stranger_may_not() {
    for (id, is_taken_in) in [(2, true), (6, false)] {
        let mut solo = Solo::leader(5);
        solo.echoes.retain(|id, _| *id > 3);
        solo.pass(T);
        let mover = Peer { address: peer(3).address, ..reborn(id) };
        solo.be_told(mover.clone(), Admission::Moved);
        solo.be_told(mover.clone(), join(&mover));
        assert_eq!(solo.log.membership().contains(mover.seat), is_taken_in);
    }
}
