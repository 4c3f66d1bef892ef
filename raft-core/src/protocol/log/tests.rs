use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::format::Stamp;
use crate::seeded;

fn noop(index: u64, term: u64) -> Batch {
    Batch::single(index.into(), term.into(), Stamp::default(), Body::Noop)
}

fn id(index: u64, term: u64) -> LogId {
    LogId { index: index.into(), term: term.into() }
}

fn empty() -> Log {
    Log::new(LogId::default(), Logged::default(), 300)
}

#[test]
fn an_entry_replaced_and_put_back_is_durable_only_after_its_last_write() {
    let mut log = empty();
    log.append(noop(1, 1));
    log.begin_write();
    for term in [2, 1] {
        log.truncate_after(0.into());
        log.append(noop(1, term));
    }
    log.finish_write();
    assert_eq!(log.synced(), 0.into());

    let write = log.begin_write();
    assert_eq!((write.truncate_after, write.records), (Some(0.into()), vec![noop(1, 1).record()]));
    log.finish_write();
    assert_eq!(log.synced(), 1.into());
}

#[test]
fn a_lookup_is_cut_by_size_but_never_to_nothing() {
    let mut log = empty();
    (1..=5).for_each(|index| log.append(noop(index, 1)));
    let count = |max_size| match log.lookup(2.into(), 5.into(), max_size) {
        Lookup::Cached(batches) => batches.len(),
        _ => panic!("nothing was evicted"),
    };
    let size = noop(1, 1).size();
    assert_eq!([1, 2 * size - 1, 2 * size, 9 * size].map(count), [1, 1, 2, 4]);
}

/// Ten entries of which the second, fifth and eighth are memberships, with a mark at every other.
fn ten_entries() -> (Log, u64) {
    let size = noop(1, 1).size() as u64;
    let mut log = Log::new(LogId::default(), Logged::default(), 2 * size);
    (1..=10).for_each(|index| log.append(noop(index, 1)));
    let logged = |index: u64| Logged { index: index.into(), ..Logged::default() };
    log.memberships.extend([2, 5, 8].map(logged));
    (log, size)
}

#[test]
fn sizes_are_known_to_the_nearest_mark_through_truncations_and_purges() {
    let (mut log, size) = ten_entries();
    let after = |log: &Log, indexes: [u64; 3]| indexes.map(|it| log.size_after(it.into()) / size);
    assert_eq!(after(&log, [0, 3, 4]), [10, 6, 6]);
    assert_eq!(log.boundary_before(8.into(), 4 * size), 4.into());

    log.truncate_after(6.into());
    assert_eq!((after(&log, [0, 3, 6]), log.cache_size() as u64), ([6, 2, 0], 6 * size));
    log.purge_through(2.into());
    assert_eq!(after(&log, [2, 3, 6]), [4, 2, 0]);
}

#[test]
fn memberships_go_with_their_entries_and_with_a_later_snapshot() {
    let (mut log, _) = ten_entries();
    log.truncate_after(7.into());
    assert_eq!((log.membership().index, log.membership_at(4.into()).index), (5.into(), 2.into()));
    log.forget_memberships_before(6.into());
    assert_eq!(log.membership_at(4.into()).index, 5.into());
}

#[test]
fn disk_is_asked_only_for_changes_to_what_it_has() {
    let (mut log, _) = ten_entries();
    log.begin_write();
    log.finish_write();
    log.append(noop(11, 1));
    log.truncate_after(10.into());
    log.purge_through(0.into());
    assert!(!log.has_unwritten());
    log.purge_through(1.into());
    assert!(log.has_unwritten());
}

#[test]
fn snapshot_that_replaces_the_log_is_durable_only_after_its_own_write() {
    let (mut log, _) = ten_entries();
    log.begin_write();
    log.reset(id(20, 2), Logged::default(), 3.into());
    assert_eq!(log.synced(), 0.into());
    log.finish_write();
    assert_eq!(log.synced(), 3.into());
    assert_eq!(log.begin_write().truncate_after, Some(0.into()));
    log.finish_write();
    assert_eq!(log.synced(), 20.into());
}

proptest! {
    #![proptest_config(seeded())]

    /// The model is a plain list of terms, and a disk that is a list of records.
    #[test]
    fn the_log_and_its_disk_follow_a_plain_list(steps in vec((0..8u8, any::<u64>()), 0..80)) {
        let (mut log, mut terms, mut base) = (empty(), vec![0u64], 0);
        let (mut disk, mut under_way) = (Vec::<crate::Record>::new(), None::<LogWrite>);
        for (step, number) in steps {
            let last = terms.len() as u64 - 1;
            let within = base + number % (last - base + 1);
            match step {
                0..=2 => {
                    terms.push(terms[last as usize].max(1) + number % 2);
                    log.append(noop(last + 1, terms[last as usize + 1]));
                }
                3 => {
                    terms.truncate(within as usize + 1);
                    log.truncate_after(within.into());
                }
                4 => {
                    base = within;
                    log.purge_through(within.into());
                }
                5 => log.evict(0, within.into()),
                _ => match under_way.take() {
                    None => under_way = Some(log.begin_write()),
                    Some(write) => {
                        disk.retain(|record| {
                            write.truncate_after.is_none_or(|at| record.index <= at)
                                && write.purge_through.is_none_or(|at| record.index > at)
                        });
                        disk.extend(write.records);
                        log.finish_write();
                    }
                },
            }

            for index in 0..terms.len() as u64 + 1 {
                let term = terms.get(index as usize).filter(|_| index >= base);
                prop_assert_eq!(log.term_at(index.into()), term.map(|term| Term::new(*term)));
                if index > base && index <= log.synced().get() {
                    prop_assert!(disk.contains(&noop(index, terms[index as usize]).record()));
                } else if index > base && term.is_some() {
                    let found = log.lookup(index.into(), index.into(), 1);
                    prop_assert!(matches!(found, Lookup::Cached(batches) if batches.len() == 1));
                }
            }
            prop_assert!(disk.is_sorted_by(|a, b| a.index < b.index));

            let theirs = id(number % 40, (number >> 8) % 12);
            let mut candidates = (base..terms.len() as u64).map(|at| id(at, terms[at as usize]));
            let expected = candidates.rfind(|id| id.index <= theirs.index && id.term <= theirs.term);
            prop_assert_eq!(log.last_possible_match(theirs), expected);
        }
    }
}
