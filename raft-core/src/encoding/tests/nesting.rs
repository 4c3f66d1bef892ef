//! The depth limits, for each way in which a type can hold itself.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;

use super::*;

const FAR: usize = 200_000;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    End,
    Boxed(Box<Tree>),
    Tuple(Box<Tree>, ()),
    Fields { next: Box<Tree> },
    List(Vec<Tree>),
    Map(BTreeMap<u8, Tree>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Chain(Option<Box<Chain>>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
struct Options(Option<Box<Options>>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Endless(Box<Endless>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    End,
    More { next: Box<Tagged> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "content")]
enum Adjacent {
    End,
    More(Box<Adjacent>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    End(u8),
    List(Vec<Untagged>),
    Fields { next: Box<Untagged> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    #[serde(flatten)]
    rest: BTreeMap<String, Flat>,
}

const FLAT_END: fn() -> Flat = || Flat { rest: BTreeMap::new() };

fn flat(inner: Flat) -> Flat {
    Flat { rest: [("next".into(), inner)].into() }
}

const UNTAGGED: [fn(Untagged) -> Untagged; 2] =
    [|inner| Untagged::List(vec![inner]), |inner| Untagged::Fields { next: inner.into() }];

/// Dropping it would overflow the stack.
fn nest<T>(depth: usize, end: T, wrap: impl Fn(T) -> T) -> ManuallyDrop<T> {
    ManuallyDrop::new((0..depth).fold(end, |inner, _| wrap(inner)))
}

fn boxed(inner: Tree) -> Tree {
    Tree::Boxed(inner.into())
}

const CONTAINERS: [fn(Tree) -> Tree; 4] = [
    |inner| Tree::Tuple(inner.into(), ()),
    |inner| Tree::Fields { next: inner.into() },
    |inner| Tree::List(vec![inner]),
    |inner| Tree::Map([(0, inner)].into()),
];

#[track_caller]
fn too_deep<T>(outcome: Result<T, BoxError>) {
    let error = outcome.map(std::mem::forget).unwrap_err().to_string();
    assert!(error.contains("depth limit exceeded") && error.len() < 300, "{error}");
}

#[track_caller]
fn does_not_decode<T: Subject>(bytes: &[u8]) {
    too_deep(decode_command::<T>(bytes));
    too_deep(decode_message::<T>(bytes));
    too_deep(read_state::<T>(bytes));
}

#[track_caller]
fn refused_both_ways<T: Subject>(end: fn() -> T, wrap: fn(T) -> T) {
    let value = nest(FAR, end(), wrap);
    too_deep(encode_command(&*value));
    too_deep(encode_message(&*value));
    too_deep(write_state(&*value, io::sink()));
    too_deep(size(&*value, u64::MAX));
    // Each level adds the same bytes in front. The decoder never gets to the ones behind.
    let [one, two] = [1, 2].map(|depth| encode_command(&*nest(depth, end(), wrap)).unwrap());
    let repeats = |size: &usize| two[*size..].starts_with(&one[..*size]);
    let level = (1..one.len()).find(repeats).unwrap();
    does_not_decode::<T>(&one[..level].repeat(FAR));
}

#[test]
fn every_kind_of_nesting_far_past_the_limit_is_an_error_both_ways() {
    for wrap in CONTAINERS.into_iter().chain([boxed as fn(_) -> _]) {
        refused_both_ways(|| Tree::End, wrap);
    }
    refused_both_ways(|| Chain(None), |inner| Chain(Some(inner.into())));
    refused_both_ways(|| Options(None), |inner| Options(Some(inner.into())));
    refused_both_ways(|| Tagged::End, |inner| Tagged::More { next: inner.into() });
    refused_both_ways(|| Adjacent::End, |inner| Adjacent::More(inner.into()));
    UNTAGGED.into_iter().for_each(|wrap| refused_both_ways(|| Untagged::End(0), wrap));
    refused_both_ways(FLAT_END, flat);
    does_not_decode::<serde_json::Value>(&[0x91; FAR]);
    does_not_decode::<serde_json::Value>(&[0xc1; FAR]);
}

#[test]
fn nesting_that_takes_no_bytes_ends_too() {
    does_not_decode::<Chain>(&[1]);
    does_not_decode::<Options>(&[1]);
    does_not_decode::<Endless>(&[1]);
}

#[test]
fn a_field_that_is_ignored_is_limited_too() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Empty {}
    does_not_decode::<Empty>(&[&[0x81, 0xa1, b'x'][..], &[0x91; FAR]].concat());
}

#[test]
fn containers_nest_exactly_as_deep_as_in_the_first_release() {
    for wrap in CONTAINERS {
        assert_eq!(comes_back(&*nest(128, Tree::End, wrap)), 1);
        let deeper = nest(129, Tree::End, wrap);
        too_deep(encode_command(&*deeper));
        let bytes = first_release::encode(&*deeper);
        assert!(first_release::decode::<Tree>(&bytes).is_none());
        too_deep(decode_command::<Tree>(&bytes));
        too_deep(as_committed(|| decode_command::<Tree>(&bytes)).0);
    }
}

/// Serde replays these from a buffer of its own, where the decoder no longer watches the stack.
#[test]
fn untagged_and_flattened_types_nest_up_to_the_limit() {
    for wrap in UNTAGGED {
        assert_eq!(comes_back(&*nest(128, Untagged::End(0), wrap)), 1);
        too_deep(encode_command(&*nest(129, Untagged::End(0), wrap)));
    }
    assert_eq!(comes_back(&*nest(127, FLAT_END(), flat)), 1);
    too_deep(encode_command(&*nest(128, FLAT_END(), flat)));
}

/// Marks take a byte each, and serde replays them in frames of the type's own size.
#[test]
fn marks_under_an_untagged_enum_do_not_overflow_the_stack() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Maybe {
        Number(u8),
        More(Option<Box<Maybe>>),
    }
    let marks = |count| [vec![0xc1; count], vec![0xc0]].concat();
    let nested = |depth| nest(depth, Maybe::More(None), |inner| Maybe::More(Some(inner.into())));
    assert_eq!(comes_back(&*nested(1024)), 2);
    too_deep(encode_command(&*nested(1025)));
    too_deep(decode_command::<Maybe>(&marks(1025)));
    does_not_decode::<Maybe>(&marks(FAR));
}

#[test]
fn other_levels_end_at_1024() {
    let options = |depth| nest(depth, Options(None), |inner| Options(Some(inner.into())));
    assert_eq!(comes_back(&*options(1024)), 2);
    too_deep(encode_command(&*options(1025)));
    too_deep(decode_command::<Options>(&[vec![0xc1; 1025], vec![0xc0]].concat()));
}

#[test]
fn what_the_first_release_stored_past_the_limit_still_decodes() {
    // Unoptimized, neither release has room for this on a thread of the usual size.
    on_large_stack(|| {
        let value = nest(5000, Tree::End, boxed);
        let bytes = first_release::encode(&*value);
        assert!(first_release::decode::<Tree>(&bytes).as_ref() == Some(&*value));
        assert!(as_committed(|| decode_command::<Tree>(&bytes)).0.unwrap() == *value);
        too_deep(proposed(|| decode_command::<Tree>(&bytes)).0);
        assert!(state_bytes(&*value) == (bytes.clone(), 1));
        assert!(read_state::<Tree>(&bytes[..]).unwrap() == *value);
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_type_with_large_frames_is_refused_before_the_stack_ends() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Fat {
        More(#[serde(deserialize_with = "with_ballast")] Box<Fat>),
    }
    fn with_ballast<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Box<Fat>, D::Error> {
        let ballast = [0u8; 4096];
        std::hint::black_box(&ballast);
        let inner = Deserialize::deserialize(from);
        std::hint::black_box(&ballast);
        inner
    }
    does_not_decode::<Fat>(&b"\x81\xa4More".repeat(FAR));
}
