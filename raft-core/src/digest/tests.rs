use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};

use serde::Serialize;
use serde_json::json;

use super::Digest;

fn of(value: impl Serialize) -> Digest {
    Digest::of(&value).unwrap()
}

/// Whether members with these two digests would raise the alarm.
fn differ(a: &Digest, b: &Digest) -> bool {
    a.value != b.value && !a.shape.conflicts_with(&b.shape)
}

#[derive(Serialize)]
struct Job {
    id: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<u8>,
}

#[derive(Serialize)]
enum Phase {
    Idle,
    Waiting(u8),
    Pair(u8, u8),
    Running { since: u8 },
    Done { until: u8 },
}

#[test]
fn the_order_of_hash_collections_does_not_count() {
    let state = |numbers: Vec<u32>| {
        let map: HashMap<_, HashSet<_>> = numbers.iter().map(|n| (*n, (0..*n).collect())).collect();
        of((map, BinaryHeap::from(numbers)))
    };
    assert_eq!(state((0..50).collect()), state((0..50).rev().collect()));
}

#[test]
fn order_counts_in_tuples_and_in_sequences_that_ask() {
    assert!(differ(&of((1, 2)), &of((2, 1))));
    let ordered = |list: Vec<u8>| Digest::of_ordered(&list).unwrap();
    assert!(differ(&ordered(vec![1, 2]), &ordered(vec![2, 1])));
    assert!(!differ(&ordered(vec![1, 2]), &of(vec![1, 2])));
}

#[test]
fn values_that_differ_in_any_way_are_told_apart() {
    let digests = [
        of(()),
        of(None::<u8>),
        of(Some(None::<u8>)),
        of(Some(Some(None::<u8>))),
        of(false),
        of(0),
        of(-1),
        of(u128::MAX),
        of(0.0),
        of(-0.0),
        of(f64::NAN),
        of(""),
        of(bytes::Bytes::new()),
        of(Vec::<u8>::new()),
        of(vec![1]),
        of(vec![1, 1]),
        of(vec![1, 1, 1]),
        of(vec![vec![1], vec![2, 3]]),
        of(vec![vec![1, 2], vec![3]]),
        of(vec![Some(None::<u8>), Some(None)]),
        of(vec![Some(Some(None::<u8>)), None]),
        of(BTreeMap::from([(1, 2), (3, 4)])),
        of(BTreeMap::from([(1, 4), (3, 2)])),
        of(json!({"a": 1})),
        of(json!({"b": 1})),
        of(vec![Job { id: 1, owner: None }]),
        of(vec![Job { id: 1, owner: Some(0) }]),
        of(Phase::Idle),
        of(Phase::Waiting(1)),
        of(Phase::Pair(1, 2)),
        of(Phase::Pair(2, 1)),
        of(Phase::Running { since: 1 }),
        of(Phase::Done { until: 1 }),
    ];
    for (position, a) in digests.iter().enumerate() {
        for (other, b) in digests.iter().enumerate().skip(position + 1) {
            assert!(differ(a, b), "values {position} and {other}");
        }
    }
}

#[test]
fn an_upgrade_of_the_types_is_no_difference() {
    #[derive(Serialize)]
    struct Widened {
        owner: u64,
        id: Option<i64>,
    }
    #[derive(Serialize)]
    struct Extended {
        id: u32,
        owner: u8,
        retries: u8,
    }
    #[derive(Serialize)]
    struct Flattened<T> {
        #[serde(flatten)]
        job: T,
    }
    let old = || Job { id: 1, owner: Some(2) };
    let new = || Extended { id: 1, owner: 2, retries: 0 };
    assert_eq!(of([old()]), of([Widened { owner: 2, id: Some(1) }]));
    assert!(!differ(&of(vec![old()]), &of(vec![new()])));
    assert!(!differ(&of(Flattened { job: old() }), &of(Flattened { job: new() })));
}

#[test]
fn nesting_past_the_limit_is_an_error() {
    let nested = (0..300).fold(json!(1), |inner, _| serde_json::Value::Array(vec![inner]));
    assert!(Digest::of(&nested).unwrap_err().to_string().contains("256 levels"));
}

/// Nodes of two releases compare their digests.
#[test]
fn the_hash_keeps_its_value() {
    let jobs = BTreeMap::from([("a", vec![Job { id: 1, owner: None }])]);
    let phases = [Phase::Idle, Phase::Waiting(1), Phase::Pair(1, 2), Phase::Done { until: 3 }];
    let Digest { value, shape } = of((jobs, phases, -1, 0.5, true, Some(()), None::<u8>));
    assert_eq!(
        (value, crc32c::crc32c(&crate::format::put(Vec::new(), &shape))),
        (0x50a74b998a67f8769fb96e4c3304c703, 0x891c0c00)
    );
}
