//! Properties of generated values.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;

use super::values::{Generator, Record, Value};
use super::*;

const SEEDS: u64 = 3000;

/// Shows which seed failed.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {}", self.0);
        }
    }
}

/// Runs `check` for each seed. It names its case, and each of `cases` must come up often.
fn for_each_value(cases: &[&str], check: impl Fn(Value, Generator) -> &'static str) {
    let mut counts = BTreeMap::<_, u64>::new();
    for seed in (0..SEEDS).map(Seed) {
        let mut generator = Generator::new(seed.0);
        *counts.entry(check(generator.value(), generator)).or_default() += 1;
    }
    let often = |case| counts.get(case).is_some_and(|count| *count >= SEEDS / 200);
    assert!(cases.iter().all(often), "{counts:?}");
}

#[test]
fn a_value_comes_back_equal_or_does_not_decode() {
    for_each_value(&["refused", "as before", "marked", "newly readable"], |value, generator| {
        let bytes = encode_command(&value).unwrap();
        if generator.unreadable {
            let error = match decode_command::<Value>(&bytes) {
                Err(error) => error.to_string(),
                // Keys that plain MessagePack merges hid the number from the first release too.
                Ok(back) => {
                    assert!(difference(&value, &back).is_some());
                    assert_eq!(Some(back), first_release::decode(&first_release::encode(&value)));
                    return "reported";
                }
            };
            let named = error.contains("128 is not supported") || error.contains("enum Untagged");
            assert!(named, "{error}");
            return "refused";
        }
        let (version, old) = (comes_back(&value), first_release::encode(&value));
        let old_result = first_release::decode::<Value>(&old);
        if old_result.as_ref() == Some(&value) {
            assert_eq!((version, &bytes[..]), (1, &old[..]));
            assert_eq!(encode_message(&value).unwrap(), old);
            "as before"
        } else if version == 1 {
            assert_eq!(first_release::decode(&bytes), Some(value));
            "newly readable"
        } else {
            assert!(first_release::decode::<Value>(&bytes).is_none());
            assert!(first_release::decode::<IgnoredAny>(&bytes).is_none());
            "marked"
        }
    });
}

#[test]
fn a_field_that_needs_no_mark_is_found_behind_keys_that_would_merge() {
    let record = |present| Record { value: Value::Empty, plain: None, present };
    let value = BTreeMap::from([(None, record(Some(None))), (Some(()), record(None))]);
    assert_eq!(comes_back(&value), 2);
}

#[test]
fn the_first_release_reads_a_message_as_it_always_did() {
    for_each_value(&["exact", "changed"], |value, _| {
        let Some(before) = first_release::decode::<Value>(&first_release::encode(&value)) else {
            return "never read";
        };
        let now = first_release::decode::<Value>(&encode_message(&value).unwrap());
        assert_eq!(now.as_ref(), Some(&before));
        assert_eq!(difference(&value, &before).is_none(), value == before);
        if value == before { "exact" } else { "changed" }
    });
}

#[test]
fn unmarked_bytes_decode_as_in_the_first_release_even_when_damaged() {
    for_each_value(&["read", "refused"], |value, Generator { mut rng, .. }| {
        let mut bytes = first_release::encode(&value);
        for _ in 0..rng.u8(..3) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..8) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, rng.u8(..)),
                _ => bytes[at] = rng.u8(0x80..0xe0),
            }
        }
        let (json, json_version) = proposed(|| decode_command::<serde_json::Value>(&bytes).ok());
        assert_eq!(json.filter(|_| json_version == 1), first_release::decode(&bytes));
        let (_, version) = proposed(|| decode_command::<Value>(&bytes).ok());
        let now = as_committed(|| decode_command::<Value>(&bytes).ok()).0.filter(|_| version == 1);
        assert_eq!(now, first_release::decode(&bytes));
        if now.is_some() { "read" } else { "refused" }
    });
}

#[test]
fn a_type_ignores_no_field_of_its_own() {
    for_each_value(&["read"], |value, generator| {
        if generator.unreadable {
            return "refused";
        }
        let bytes = encode_command(&value).unwrap();
        let (decoded, ignored) = as_committed(|| decode_command::<Value>(&bytes));
        assert_eq!(ignored, [""; 0]);
        decoded.map(|_| "read").unwrap()
    });
}

#[test]
fn a_large_state_is_streamed_with_the_same_bytes() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Unmeasured {
        #[serde(flatten)]
        entries: BTreeMap<String, u32>,
    }
    struct Pieces(Vec<Vec<u8>>);
    impl Write for Pieces {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.push(bytes.to_vec());
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let entries = (0..70_000).map(|number| (number.to_string(), number)).collect();
    let state = (vec![u64::MAX; 200_000], "x".repeat(70_000), Unmeasured { entries });
    let mut pieces = Pieces(Vec::new());
    write_state(&state, &mut pieces).unwrap();
    assert!(pieces.0.iter().all(|piece| piece.len() < 1 << 20));
    assert!(pieces.0.concat() == first_release::encode(&state));
    let whole = pieces.0.concat().len() as u64;
    for most in [0, 1000, whole, u64::MAX] {
        assert_eq!(size(&state, most).unwrap(), most.min(whole));
    }
}
