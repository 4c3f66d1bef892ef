//! What the node and the user learn: ignored fields, stored versions, refusals and losses.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::*;
use crate::Service;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Put {
    key: u8,
    #[serde(default, skip_serializing_if = "Option::is_none", alias = "old_note")]
    note: Option<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum External {
    Put { key: u8 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Internal {
    Put(Put),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "content")]
enum Adjacent {
    Put { key: u8 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Put(Put),
    Small(u32),
    Large(u64),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat<T> {
    #[serde(flatten)]
    inner: T,
}

fn ignored<T: Subject>(sent: serde_json::Value) -> Vec<String> {
    let (command, names) = as_committed(|| decode_command::<T>(&first_release::encode(&sent)));
    command.unwrap();
    names
}

#[test]
fn an_ignored_field_is_named_in_every_representation() {
    let put = json!({"key": 1, "ttl": {"secs": 5}});
    assert_eq!(ignored::<Put>(put.clone()), ["ttl"]);
    assert_eq!(ignored::<Vec<Put>>(json!([put, put])), ["ttl"]);
    assert_eq!(ignored::<External>(json!({"Put": put})), ["ttl"]);
    assert_eq!(ignored::<Internal>(json!({"type": "Put", "key": 1, "ttl": 5})), ["ttl"]);
    assert_eq!(ignored::<Adjacent>(json!({"type": "Put", "content": put})), ["ttl"]);
    assert_eq!(ignored::<Untagged>(put.clone()), ["ttl"]);
    assert_eq!(ignored::<Flat<Put>>(put), ["ttl"]);
}

#[test]
fn a_known_field_is_not_named() {
    for put in
        [json!({"key": 1, "note": null}), json!({"key": 1, "old_note": 2}), json!({"key": 1})]
    {
        assert_eq!(ignored::<Put>(put.clone()), [""; 0]);
        assert_eq!(ignored::<Flat<Put>>(put), [""; 0]);
    }
}

#[test]
fn names_are_few_short_and_printable() {
    let name = |number| format!("\n{number}{}", "x".repeat(1000));
    let fields: BTreeMap<_, _> = (0..100).map(name).chain(["key".into()]).zip(0..).collect();
    let names = ignored::<Put>(json!(fields));
    assert_eq!(names.len(), 16);
    assert!(names.iter().all(|name| name.starts_with("\\n") && name.len() < 70));
}

#[test]
fn a_report_covers_one_wrapped_call_and_no_more() {
    let decode = |sent| decode_command::<Put>(&first_release::encode(&sent)).unwrap();
    let decode_two = || [json!({"key": 1, "a": 1}), json!({"key": 1, "b": 1})].map(decode);
    assert_eq!(as_committed(decode_two).1, ["a", "b"]);
    decode(json!({"key": 1, "c": 1}));
    decode_command::<Option<()>>(&encode_command(&Some(())).unwrap()).unwrap();
    assert_eq!(as_committed(|| decode(json!({"key": 1}))).1, [""; 0]);
    assert_eq!(proposed(|| decode(json!({"key": 1}))).1, 1);
}

#[test]
fn a_value_is_whole_after_a_panic_and_around_another_encoding() {
    #[derive(Deserialize)]
    struct Nested(bool);
    impl Serialize for Nested {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            assert!(self.0, "it was told to fail");
            to.serialize_bytes(&encode_message(&9).unwrap())
        }
    }
    assert!(std::panic::catch_unwind(|| encode_message(&(1, Nested(false)))).is_err());
    assert_eq!(encode_message(&(7, Nested(true))).unwrap(), b"\x92\x07\xc4\x01\x09"[..]);
}

#[test]
fn a_service_s_own_bytes_need_no_version() {
    struct Raw;
    impl Service for Raw {
        type Command = Bytes;
        type Response = ();
        type Query = ();
        type Answer = ();

        fn decode_command(bytes: Bytes) -> Result<Bytes, BoxError> {
            Ok(bytes)
        }
    }
    let marked = encode_command(&Some(())).unwrap();
    assert_eq!(proposed(|| Raw::decode_command(marked.clone()).unwrap()), (marked, 1));
}

#[test]
fn the_marked_forms_keep_their_bytes() {
    let value = (Some(None::<u8>), 7, Some(Some(())));
    assert_eq!(encode_command(&value).unwrap(), b"\x93\xc1\xc0\x07\xc1\xc1\xc0"[..]);
    let message = b"\x93\xc0\x07\xc0\xc1\0\0\0\x01\0\0\0\x03\0\0\0\x03";
    assert_eq!(encode_message(&value).unwrap(), message[..]);
    assert_eq!(comes_back(&value), 2);
}

#[test]
fn what_serde_cannot_read_back_is_refused_by_name() {
    fn refusal<T: Subject>(value: T) -> String {
        decode_command::<T>(&encode_command(&value).unwrap()).unwrap_err().to_string()
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Command {
        Pay { sum: Flat<BTreeMap<String, u128>> },
        Tag(Tags),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Tags {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        tags: Vec<u8>,
    }
    let sum = Flat { inner: [("cents".into(), 1)].into() };
    assert_eq!(refusal(Command::Pay { sum }), "u128 is not supported, in `Pay.sum`");
    assert_eq!(refusal(Command::Tag(Tags { tags: vec![] })), "missing field `tags`, in `Tag`");
}

#[test]
fn a_unit_struct_is_not_taken_for_an_earlier_variant() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Unit;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Either {
        Number(Option<u8>),
        Unit(Unit),
    }
    assert!(decode_command::<Either>(&encode_command(&Either::Unit(Unit)).unwrap()).is_err());
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Lossy {
    #[serde(skip_deserializing)]
    cache: u8,
    kept: Option<()>,
}

#[test]
fn a_type_that_loses_a_field_still_works_and_the_field_is_named() {
    for (kept, version) in [(None, 1), (Some(()), 2)] {
        let (sent, arrived) = (Lossy { cache: 9, kept }, Lossy { cache: 0, kept });
        let (bytes, needed) = state_bytes(&sent);
        assert_eq!((needed, &encode_command(&sent).unwrap()[..]), (version, &bytes[..]));
        assert_eq!(read_state::<Lossy>(&bytes[..]).unwrap(), arrived);
        assert_eq!(
            difference(&sent, &arrived).unwrap(),
            "it comes back different in `Lossy::cache`"
        );
    }
}

#[test]
fn a_mark_that_would_not_help_is_left_out() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Skips {
        #[serde(skip_deserializing)]
        cache: Option<()>,
    }
    let value = Skips { cache: Some(()) };
    assert_eq!(state_bytes(&value), (first_release::encode(&value), 1));
}

#[test]
fn the_order_of_a_hash_collection_is_no_difference() {
    let set = |end| (0..end).map(|number| (number, Some(()))).collect::<HashSet<_>>();
    assert_eq!(difference(&set(100), &set(100)), None);
    assert!(difference(&set(100), &set(101)).is_some());
    assert_eq!(read_state::<HashSet<_>>(&state_bytes(&set(100)).0[..]).unwrap(), set(100));
}

#[test]
fn a_command_that_changes_on_the_way_is_warned_of_once() {
    use tracing::span::{Attributes, Id, Record};

    struct Log(Arc<Mutex<Vec<String>>>);
    impl tracing::Subscriber for Log {
        fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
            true
        }
        fn event(&self, event: &tracing::Event<'_>) {
            event.record(&mut |_: &tracing::field::Field, text: &dyn Debug| {
                self.0.lock().push(format!("{text:?}"));
            });
        }
        fn new_span(&self, _: &Attributes<'_>) -> Id {
            Id::from_u64(1)
        }
        fn record(&self, _: &Id, _: &Record<'_>) {}
        fn record_follows_from(&self, _: &Id, _: &Id) {}
        fn enter(&self, _: &Id) {}
        fn exit(&self, _: &Id) {}
    }
    #[derive(Serialize, Deserialize)]
    struct Resize {
        size: Untagged,
    }
    let lines = Arc::default();
    // With a single subscriber, tracing lets another test's thread turn the line off for all.
    let _second = tracing::Dispatch::new(Log(Arc::default()));
    tracing::subscriber::with_default(Log(Arc::clone(&lines)), || {
        for _ in 0..3000 {
            encode_command(&Resize { size: Untagged::Small(1) }).unwrap();
            assert!(lines.lock().is_empty());
        }
        for _ in 0..3000 {
            encode_command(&Resize { size: Untagged::Large(1) }).unwrap();
        }
    });
    let lines = lines.lock();
    assert!(matches!(&lines[..], [line] if line.contains("`Resize::size`")), "{lines:?}");
}
