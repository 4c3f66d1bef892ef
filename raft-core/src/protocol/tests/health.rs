use super::solo::*;

fn steps_down_after(solo: &mut Solo) -> u64 {
    solo.until(|solo| !solo.is_leader())
}

fn change_echoes(solo: &mut Solo, change: impl Fn(&mut Echo)) {
    solo.echoes.values_mut().for_each(change);
}

/// Elects the node again, at a tick, with followers that sync nothing.
fn lead_in_vain(mut solo: Solo) -> Solo {
    solo.until(|solo| solo.now.0.as_millis() % 20 == 0);
    solo.take_rpcs();
    let mut solo = solo.elected();
    change_echoes(&mut solo, |it| it.syncs_nothing = true);
    solo.append_noop();
    solo
}

#[test]
fn disk_stalls_after_three_timeouts_and_its_node_neither_stands_nor_votes() {
    let mut solo = Solo::follower(2, 3);
    solo.disk_hangs = true;
    solo.take_entries(vec![noop(1, 1)], 0);
    assert_eq!(solo.until(|solo| solo.status().disk_stalled), 300);
    assert!(!solo.grants(3, VoteKind::Pre, id(1, 1)));
    solo.pass(T * 20);
    assert!(!sent!(solo, (_, Rpc::VoteRequest { .. })));
}

#[test]
fn machine_stalls_after_three_timeouts_and_its_node_stands_only_after_twelve() {
    let mut solo = Solo::follower(2, 3);
    solo.machine_hangs = true;
    solo.take_entries(vec![noop(1, 1), noop(1, 2)], 2);
    solo.pass(T);
    solo.handle_applied(1.into());
    solo.turn();
    assert_eq!(solo.until(|solo| solo.status().state_machine_stalled), 300);
    solo.heartbeat(1);
    assert!(sent!(solo, (1, Rpc::Report(_, Condition { stalled: true, .. }))));
    assert!((1200..=1400).contains(&solo.next_campaign().0));
    assert!(solo.grants(3, VoteKind::Pre, id(1, 2)));
}

#[test]
fn follower_takes_entries_up_to_its_backlog_limit_and_then_grants_no_pre_vote() {
    let size = noop(1, 1).size() as u64;
    let config = config().snapshot_log_size(2 * size).max_queue_size(3 * size);
    let mut solo = Solo::start(2, voters(3), config);
    solo.machine_hangs = true;
    // The six that are not known to be committed do not count.
    for index in 1..=13u64 {
        solo.take_entries(vec![noop(1, index)], index.saturating_sub(6));
    }
    assert_eq!(solo.log.last(), id(1, 12));
    solo.pass(T);
    assert!(solo.grants(3, VoteKind::Pre, id(1, 12)));
    solo.pass(T * 2);
    assert!(!solo.grants(3, VoteKind::Pre, id(1, 12)));
}

#[test]
fn follower_is_ready_while_it_applies_within_two_timeouts() {
    let mut solo = Solo::start(2, voters(3), config());
    solo.take_entries(vec![noop(1, 1)], 1);
    assert!(!solo.status().ready, "only a heartbeat tells the leader's commit index");
    solo.heartbeat(1);
    assert!(solo.status().ready);

    solo.machine_hangs = true;
    solo.take_entries(vec![noop(1, 2)], 2);
    let stops = |solo: &mut Solo| {
        solo.heartbeat(1);
        !solo.status().ready
    };
    assert_eq!(solo.until(stops), 200);
}

#[test]
fn node_is_not_ready_if_it_retires_stalls_has_no_seat_or_is_a_term_behind() {
    let mut rejoining = voters(3);
    rejoining.voters = [seat(1), reborn(2).seat, seat(3)].into();
    let spoilers: [&dyn Fn(&mut Solo); 5] = [
        &|solo| solo.retire(),
        &|solo| solo.disk_hangs = true,
        &|solo| solo.take_entries(vec![change(1, 2, voters(1))], 2),
        &|solo| solo.take_entries(vec![change(1, 2, rejoining.clone())], 2),
        &|solo| solo.hear_in(2, 1, solo.next_heartbeat()),
    ];
    for spoil in spoilers {
        let mut solo = Solo::follower(2, 3);
        solo.take_entries(vec![noop(1, 1)], 1);
        assert!(solo.status().ready);
        spoil(&mut solo);
        solo.pass_doing(T * 9, |solo| solo.heartbeat(1));
        assert!(!solo.status().ready);
    }
}

#[test]
fn leader_that_hears_no_majority_for_two_timeouts_ends_its_term() {
    let mut solo = Solo::leader(3);
    solo.pass(T * 3);
    solo.echoes.clear();
    assert_eq!((steps_down_after(&mut solo), solo.term().get()), (200, 3));
    assert!(sent!(solo, (3, Rpc::Ack(_))));
    solo.hear_in(2, 2, Rpc::Report(Ack::default(), Condition::default()));
    assert!(sent!(solo, (2, Rpc::Ack(_))));
    solo.hear_in(2, 2, Rpc::Ack(Ack::default()));
    assert_eq!(solo.take_rpcs(), []);
}

#[test]
fn leader_that_commits_nothing_waits_a_request_timeout_and_at_least_six_timeouts() {
    for (request_timeout, patience) in [(T, 600), (T * 9, 900)] {
        let solo = Solo::start(1, voters(3), config().request_timeout(request_timeout));
        assert_eq!(steps_down_after(&mut lead_in_vain(solo)), patience);
    }
}

#[test]
fn patience_and_delay_double_until_something_is_committed() {
    let mut solo = lead_in_vain(Solo::start(1, voters(3), config()));
    for (patience, delay) in [(1000, 400), (2000, 800), (4000, 1600)] {
        assert_eq!(steps_down_after(&mut solo), patience);
        let (took, _) = solo.next_campaign();
        assert!((delay..=delay + 200).contains(&took), "{took}");
        solo.until(|solo| solo.now.0.as_millis() % 20 == 0);
        solo.become_leader(false);
    }
    assert_eq!(steps_down_after(&mut lead_in_vain(solo)), 1000);
}

#[test]
fn bench_doubles_and_is_forgotten_after_four_times_its_length() {
    let mut solo = Solo::start(2, with_learner(voters(1), 2), config());
    for (pause, bench) in [(0, 2000), (5999, 4000), (12_000, 2000)] {
        solo.freeze(MILLI * pause);
        solo.note_gave_way();
        assert_eq!(solo.until(|solo| !solo.condition().benched), bench);
    }
}

/// Entries arrive half as fast as they are made. Returns when the leader leaves, if it does.
fn trickle(solo: &mut Solo, they_arrive: bool) -> Option<u64> {
    change_echoes(solo, |it| (it.gets_no_entries, it.syncs_nothing) = (!they_arrive, true));
    let began = solo.now;
    for step in 1..300 {
        solo.append_noop();
        solo.pass(BEAT);
        if !solo.is_leader() {
            return Some(solo.now.since(began).as_millis() as u64);
        }
        change_echoes(solo, |it| {
            it.ack.synced = Index::new(it.ack.synced.get() + step % 2);
            it.ack.matched = it.ack.matched.max(it.ack.synced);
        });
    }
    None
}

#[test]
fn leader_gives_way_for_a_slow_link_but_not_for_slow_disks() {
    assert_eq!(trickle(&mut Solo::leader(3), true), None);
    for (inherited, soonest) in [(true, 1900), (false, 3900)] {
        let mut solo = Solo::leader(3);
        solo.note_gave_way();
        solo.become_leader(inherited);
        solo.turn();
        let left_after = trickle(&mut solo, false).unwrap();
        assert!((soonest..soonest + 200).contains(&left_after), "{left_after}");
    }
}

#[test]
fn sole_voter_leads_whatever_stalls() {
    let mut solo = Solo::leader(1);
    solo.disk_hangs = true;
    solo.append_noop();
    solo.pass(T * 30);
    assert!(solo.is_leader());
}

#[test]
fn leader_with_a_stalled_disk_hands_over_only_to_a_sound_node_that_has_more() {
    let spoilers: [fn(&mut Echo); 3] =
        [|_| {}, |it| it.syncs_nothing = true, |it| it.condition.stalled = true];
    for (spoil, hands_over) in spoilers.into_iter().zip([true, false, false]) {
        let mut solo = Solo::leader(3);
        change_echoes(&mut solo, spoil);
        solo.disk_hangs = true;
        solo.append_noop();
        solo.pass(T * 3 - MILLI);
        assert!(!solo.is_handing_over());
        solo.pass(MILLI);
        assert_eq!(solo.is_handing_over(), hands_over);
    }
}

#[test]
fn leader_gets_as_long_again_as_a_follower_took_to_apply_within_limits() {
    for (took, grace) in [(1, 300), (5, 500), (15, 1000)] {
        let mut solo = Solo::leader(3);
        solo.pass(BEAT);
        change_echoes(&mut solo, |it| it.applies_nothing = true);
        solo.machine_hangs = true;
        solo.append_noop();
        solo.pass(T * took - BEAT * 2);
        solo.echo_of(2).applies_nothing = false;
        let waited = solo.until(|solo| solo.is_handing_over()) - 40;
        assert!((grace..=grace + 20).contains(&waited), "{waited}");
        assert_eq!(steps_down_after(&mut solo), 100);
    }
}

#[test]
fn leader_with_a_stalled_machine_stays_if_those_ahead_have_stalled_too() {
    let mut solo = Solo::leader(3);
    change_echoes(&mut solo, |it| it.condition.stalled = true);
    solo.machine_hangs = true;
    solo.append_noop();
    solo.pass(T * 15);
    assert!(solo.is_leader());
}

#[test]
fn leader_whose_entries_arrive_but_whose_heartbeats_do_not_gives_way() {
    let mut solo = Solo::leader(3);
    solo.pass(T * 5);
    solo.echoes.clear();
    let leaves = |solo: &mut Solo| {
        solo.hear(2, Rpc::Ack(Ack::default()));
        !solo.is_leader()
    };
    assert_eq!(solo.until(leaves), 400);
    assert!(solo.condition().benched);
}
