use super::solo::*;
use crate::protocol::Lookup;

fn size() -> u64 {
    noop(1, 1).size() as u64
}

fn offered(solo: &mut Solo) -> Option<u64> {
    solo.take_rpcs().into_iter().find_map(|sent| match sent {
        (3, Rpc::Offer { manifest, .. }) => Some(manifest.last.index.get()),
        _ => None,
    })
}

fn ack(solo: &mut Solo, index: u64) {
    solo.hear(3, Rpc::Ack(Ack { matched: index.into(), synced: index.into(), ..Ack::default() }));
}

fn write_and_compact(solo: &mut Solo, entries: u64) {
    (0..entries).for_each(|_| solo.append_noop());
    solo.compact();
}

/// Node 1 leads, and has offered node 3 its snapshot of three entries.
fn leader_in_a_transfer() -> Solo {
    let config = config().snapshot_log_size(size()).replication_window(1);
    let mut solo = Solo::start(1, voters(3), config).elected();
    solo.echoes.remove(&3);
    write_and_compact(&mut solo, 2);
    assert_eq!(offered(&mut solo), Some(3));
    solo
}

fn cached(solo: &Solo) -> u64 {
    solo.log.cache_size() as u64 / size()
}

#[test]
fn snapshot_is_offered_twice_a_timeout_while_the_follower_is_heard() {
    let mut solo = leader_in_a_transfer();
    assert_eq!(solo.until(|solo| offered(solo).is_some()), 50);
    assert!(solo.status().followers[1].receiving_snapshot);
    solo.pass(T * 2);
    assert_eq!(offered(&mut solo), None);
    ack(&mut solo, 2);
    assert_eq!(offered(&mut solo), Some(3));
    ack(&mut solo, 3);
    assert!(!solo.status().followers[1].receiving_snapshot);
}

#[test]
fn log_behind_a_transfer_is_kept_through_forty_timeouts_of_silence() {
    let mut solo = leader_in_a_transfer();
    write_and_compact(&mut solo, 3);
    assert_eq!(solo.until(|solo| solo.log.base().index > 3.into()), 4000);
    solo.sent.clear();
    ack(&mut solo, 1);
    assert_eq!(offered(&mut solo), Some(6));
}

#[test]
fn log_behind_a_transfer_is_kept_up_to_a_size_and_until_the_follower_has_caught_up() {
    let mut solo = leader_in_a_transfer();
    for (entries, base) in [(8, 3), (1, 12)] {
        write_and_compact(&mut solo, entries);
        assert_eq!(solo.log.base().index, base.into());
    }

    let mut solo = leader_in_a_transfer();
    solo.compact();
    write_and_compact(&mut solo, 2);
    for (synced, base) in [(3, 3), (4, 4), (5, 5)] {
        ack(&mut solo, synced);
        solo.compact();
        assert_eq!(solo.log.base().index, base.into());
    }
    write_and_compact(&mut solo, 2);
    assert_eq!(solo.log.base().index, 7.into());
}

#[test]
fn log_behind_a_transfer_is_kept_by_the_size_of_what_was_sent_though_a_checkpoint_follows() {
    let config = config().snapshot_log_size(size()).replication_window(1);
    let mut solo = Solo::start(1, voters(3), config).elected();
    solo.echoes.remove(&3);
    for (entries, snapshot_size, base) in [(2, Some(10 * size()), 3), (20, None, 3), (1, None, 24)]
    {
        (0..entries).for_each(|_| solo.append_noop());
        let manifest = solo.manifest_of(solo.log.last(), snapshot_size);
        solo.handle_snapshot(manifest);
        solo.purge_log_keeping(0);
        solo.turn();
        assert_eq!(solo.log.base().index, base.into());
    }
}

#[test]
fn follower_that_finds_its_snapshot_damaged_is_offered_the_latest() {
    for (kind, expected) in [(ErrorKind::Corrupt, Some(5)), (ErrorKind::Mismatch, None)] {
        let mut solo = leader_in_a_transfer();
        write_and_compact(&mut solo, 2);
        solo.be_told(peer(3), Admission::Refuse { token: None, error: Error::new(kind, "") });
        assert_eq!(offered(&mut solo), expected);
    }
}

#[test]
fn follower_downloads_only_a_snapshot_that_it_lacks() {
    for (last, downloads) in [(id(1, 1), false), (id(1, 3), false), (id(2, 3), true)] {
        let mut solo = Solo::follower(2, 3);
        solo.take_entries(vec![noop(1, 1), noop(1, 2), noop(1, 3)], 2);
        solo.compact();
        solo.hear(1, Rpc::Offer { manifest: solo.manifest(last), chunk_size: 1 });
        assert_eq!(matches!(solo.outputs[..], [Output::Download { .. }]), downloads);
    }
}

#[test]
fn snapshot_that_replaces_the_log_ends_a_campaign_and_an_older_one_is_ignored() {
    let mut solo = Solo::start(2, voters(3), config());
    solo.next_campaign();
    let [older, first] = [4, 5].map(|index| solo.manifest(id(1, index)));
    let second = Arc::new(Manifest { written: 100 << 20, ..Manifest::clone(&first) });
    for manifest in [first, second.clone(), older] {
        solo.handle_snapshot(manifest);
    }
    assert_eq!((solo.snapshot(), solo.durable_snapshot()), (Some(&second), None));
    assert_eq!((solo.status().role, solo.snapshot_spacing()), (Role::Follower, 400 << 20));
    solo.turn();
    assert_eq!(solo.durable_snapshot(), Some(&second));

    solo.heartbeat(1);
    let manifest = solo.manifest(id(1, 9));
    solo.handle_snapshot(manifest);
    solo.turn();
    assert!(sent!(solo, (1, Rpc::Report(ack, _)) if ack.synced == 9.into()));
}

#[test]
fn chunks_are_a_sixteenth_of_the_rate_limit() {
    let chunk_size = |config| Solo::start(1, voters(3), config).chunk_size();
    assert_eq!([config(), config().snapshot_rate_limit(1600)].map(chunk_size), [1 << 20, 100]);
}

#[test]
fn cache_keeps_more_for_a_follower_still_more_for_the_machine_and_most_for_the_disk() {
    let config = config().log_cache_size(32 * size()).max_queue_size(8 * size());
    let config = config.replication_window(4 * size());
    let mut leader = Solo::start(1, voters(3), config.clone()).elected();
    for expected in [2, 32] {
        (0..50).for_each(|_| leader.append_noop());
        assert_eq!(cached(&leader), expected);
        leader.echoes.remove(&3);
    }

    let mut solo = Solo::start(2, voters(3), config);
    let take =
        |solo: &mut Solo| solo.take_entries(vec![noop(1, solo.log.last().index.get() + 1)], 0);
    for expected in [40, 45] {
        (0..50).for_each(|_| take(&mut solo));
        assert_eq!(cached(&solo), expected);
        solo.disk_hangs = true;
    }
    assert!(
        matches!(solo.log.lookup(1.into(), 99.into(), 1), Lookup::Stored { through } if through == 50.into())
    );
}

#[test]
fn bookmark_is_written_twice_a_second_while_entries_are_applied_and_at_a_stop() {
    let bookmark = |write: Option<crate::LogWrite>| Bookmark::find(&write?.state?);
    let poll_at = |solo: &mut Solo, millis| {
        solo.advance(Time(MILLI * millis), 0);
        let write = solo.poll_write();
        solo.handle_written();
        write
    };
    let mut solo = Solo::follower(2, 3);
    solo.machine_hangs = true;
    solo.take_entries((1..=4).map(|index| noop(1, index)).collect(), 4);
    for (applied, due) in [(1, 500), (2, 1000)] {
        solo.handle_applied(applied.into());
        assert!(poll_at(&mut solo, due - 1).is_none());
        assert_eq!(bookmark(poll_at(&mut solo, due)).unwrap().applied, id(1, applied));
    }
    assert!(poll_at(&mut solo, 2000).is_none());
    solo.handle_applied(3.into());
    assert_eq!(bookmark(poll_at(&mut solo, 2001)).unwrap().applied, id(1, 3));

    let failed = Bookmark { applied: id(1, 3), failed_after: Some(3.into()) };
    assert_eq!(bookmark(solo.last_write(true)), Some(failed));
    assert!(solo.last_write(true).is_none());
    assert_eq!(
        bookmark(solo.last_write(false)),
        Some(Bookmark { applied: id(1, 4), failed_after: None })
    );
}

#[test]
fn write_has_the_state_only_if_that_changed() {
    let mut solo = Solo::follower(2, 3);
    let mut has_state = |batch| {
        solo.log.append(batch);
        let write = solo.poll_write().unwrap();
        assert!(solo.poll_write().is_none());
        solo.handle_written();
        write.state.is_some()
    };
    let moved_up = Membership { versions: Versions { service: 0, stored: 2 }, ..voters(3) };
    assert_eq!(
        [noop(1, 1), change(1, 2, moved_up), noop(1, 3)].map(&mut has_state),
        [false, true, false]
    );
}

#[test]
fn commands_gather_for_five_milliseconds_of_the_leaders_write() {
    let mut solo = Solo::leader(3);
    assert_eq!(solo.gather_until(), None);
    solo.disk_hangs = true;
    for _ in 0..2 {
        solo.append_noop();
        assert_eq!(solo.until(|solo| solo.gather_until().is_none()), 5);
    }
    assert_eq!(solo.handle_written(), MILLI * 10);
}
