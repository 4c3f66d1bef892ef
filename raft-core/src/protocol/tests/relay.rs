use super::solo::*;

/// Node 3 of five hears node 1, which answers no probe, and so goes through node 2.
fn relayed_follower() -> Solo {
    let mut solo = Solo::follower(3, 5);
    solo.pass_doing(T * 2, |solo| solo.heartbeat(1));
    solo.be_told(peer(2), presence(Some(1)));
    assert_eq!(solo.status().relayed_by, Some(2.into()));
    solo
}

#[test]
fn direct_frames_of_the_leader_do_not_keep_a_dead_relay() {
    let mut solo = relayed_follower();
    solo.pass_doing(T * 2 + BEAT, |solo| solo.heartbeat(1));
    solo.take_admissions();
    solo.pass_doing(T, |solo| solo.heartbeat(1));
    assert!(solo.take_admissions().iter().any(|(to, _)| to == "host4"));
    solo.be_told(peer(4), presence(Some(1)));
    assert_eq!(solo.status().relayed_by, Some(4.into()));
}

fn by(route: Route, envelope: Envelope) -> Envelope {
    Envelope { header: Header { route, ..envelope.header }, ..envelope }
}

#[test]
fn detour_lives_while_its_own_relay_carries_the_leaders_frames() {
    for (via, lives) in [(2, true), (4, false)] {
        let mut solo = relayed_follower();
        solo.pass_doing(T * 3, |solo| {
            let heartbeat = solo.frame_from(1, solo.next_heartbeat());
            solo.deliver(by(Route::RelayedBy(via.into()), heartbeat));
        });
        assert_eq!(solo.is_relayed(&peer(1).address), lives);
        assert!(!solo.is_relayed(&peer(2).address));
    }
}

#[test]
fn detour_carries_only_what_is_for_its_leader_and_no_probe() {
    let mut solo = relayed_follower();
    solo.sent.clear();
    solo.pass(MILLI);
    solo.heartbeat(1);
    solo.hear(4, Rpc::FetchRequest { fetch: 0, after: id(0, 0) });
    solo.pass(BEAT);
    let ways = solo.sent.iter().map(|(address, it)| (&**address, it.header.route));
    let expected =
        [("host2", Route::Through(2.into())), ("host4", Route::Direct), ("host1", Route::Direct)];
    assert_eq!(ways.collect::<Vec<_>>(), expected);
}

#[test]
fn detour_ends_with_a_direct_answer_another_leader_or_a_campaign_of_the_relay() {
    let mut solo = relayed_follower();
    solo.be_told(peer(4), presence(Some(1)));
    solo.grants(4, VoteKind::Pre, id(0, 0));
    assert_eq!(solo.status().relayed_by, Some(2.into()));

    let ends: [fn(&mut Solo); 3] = [
        |solo| solo.be_told(peer(1), presence(None)),
        |solo| solo.hear_in(2, 4, solo.next_heartbeat()),
        |solo| assert!(solo.grants(2, VoteKind::Pre, id(0, 0))),
    ];
    for end in ends {
        let mut solo = relayed_follower();
        end(&mut solo);
        assert!(!solo.is_relayed(&peer(1).address));
    }
}

#[test]
fn offer_is_taken_only_by_a_node_that_needs_it() {
    let takes = |mut solo: Solo, leader| {
        solo.be_told(peer(2), presence(Some(leader)));
        sent!(solo, (_, Rpc::Detour))
    };
    let unanswered_for = |span| {
        let mut solo = Solo::follower(3, 5);
        solo.pass_doing(span, |solo| solo.heartbeat(1));
        solo
    };
    assert!(takes(unanswered_for(T * 2), 1));
    assert!(!takes(unanswered_for(T * 2 - BEAT), 1));
    assert!(!takes(unanswered_for(T * 2), 4));
    assert!(takes(Solo::start(3, voters(5), config()), 1));
    assert!(!takes(Solo::start(3, voters(5), config()), 3));
    assert!(!takes(Solo::leader(5), 4));

    let mut solo = unanswered_for(T * 2);
    solo.deliver(on_first_release(solo.frame_from(1, solo.next_heartbeat())));
    assert!(!takes(solo, 1));
}

#[test]
fn node_without_a_leader_asks_through_its_relay_until_that_seems_dead() {
    let mut solo = Solo::start(3, voters(5), config());
    solo.be_told(peer(2), presence(Some(1)));
    solo.be_told(peer(4), presence(Some(1)));
    solo.pass(T * 4);
    let detours =
        solo.sent.iter().filter(|(_, it)| matches!(it.message, Message::Raft(_, Rpc::Detour)));
    assert_eq!(detours.map(|(address, _)| &**address).collect::<Vec<_>>(), ["host2"; 10]);
}

#[test]
fn follower_probes_once_a_timeout_and_offers_to_relay_while_it_is_answered() {
    let offers = |solo: &mut Solo| {
        solo.heartbeat(1);
        solo.be_told(peer(3), Admission::Probe);
        said!(solo, ("host3", Admission::Presence(it)) if it.relays_to == Some(peer(1)))
    };
    let mut solo = Solo::follower(2, 3);
    solo.be_told(peer(3), presence(None));
    assert!(!offers(&mut solo));
    solo.be_told(peer(1), presence(None));
    assert_eq!(solo.until(|solo| said!(solo, ("host1", Admission::Probe))), 100);
    assert_eq!(solo.until(|solo| !offers(solo)), 100);
}

#[test]
fn only_a_leader_answers_through_a_relay_and_for_two_timeouts() {
    let mut solo = Solo::leader(3);
    solo.echoes.remove(&3);
    solo.deliver(by(Route::RelayedBy(2.into()), solo.frame_from(3, Rpc::Detour)));
    assert!(solo.is_relayed(&peer(3).address) && !solo.is_relayed(&peer(2).address));
    assert_eq!(solo.until(|solo| !solo.is_relayed(&peer(3).address)), 200);

    let mut solo = Solo::follower(2, 4);
    solo.deliver(by(Route::RelayedBy(4.into()), solo.frame_from(3, Rpc::Detour)));
    assert!(!solo.is_relayed(&peer(3).address));
}

#[test]
fn relay_passes_on_only_its_own_clusters_frames_to_members_that_understand_them() {
    let mut solo = Solo::follower(2, 4);
    solo.deliver(on_first_release(solo.frame_from(4, Rpc::Ack(Ack::default()))));
    let to = |id| envelope(peer(3), Some(seat(id)), Message::Raft(1.into(), Rpc::Detour));
    assert_eq!(solo.relay(to(1)), Some((peer(1).address, by(Route::RelayedBy(2.into()), to(1)))));
    assert_eq!(solo.relay(to(4)), None);
    assert_eq!(solo.relay(Envelope { database: Some(DatabaseId(8)), ..to(1) }), None);
}
