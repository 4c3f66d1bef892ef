//! The bytes that this release stores beyond the first one's, and what that one makes of them.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::fixtures::Fixture;
use crate::ids::{Incarnation, Seat};
use crate::{DatabaseId, MemberRole, PartName, RequestId};

const FIXTURE: &str = "v2/stored.txt";
const DATABASE: DatabaseId = DatabaseId(0xfedc_ba98_7654_3210_0123_4567_89ab_cdef);
const STAMP: Stamp = Stamp { unix_millis: 1_800_000_000_000, elapsed_millis: 250 };

fn seat() -> Seat {
    Seat { id: 1.into(), incarnation: Incarnation(1000) }
}

fn entry(index: u64) -> LogId {
    LogId { term: 7.into(), index: index.into() }
}

fn state() -> HardState {
    HardState {
        database: Some(DATABASE),
        term: 8.into(),
        vote: Some(seat()),
        promise: Duration::from_millis(1500),
        base: entry(10),
        ..HardState::new(seat(), "counter".into())
    }
}

fn bookmark() -> Bookmark {
    Bookmark { applied: entry(300), failed_after: Some(290.into()) }
}

fn moved_up() -> Arc<Membership> {
    let profile = Profile::new("a:1".into(), MemberRole::Voter, 5, Default::default());
    let profile = Profile { wire_versions: [1, 2], ..profile };
    Arc::new(Membership::of_one(seat(), profile, Versions { service: 3, stored: 2 }))
}

fn move_entry() -> Batch {
    Batch::single(12.into(), 7.into(), STAMP, Body::Membership(moved_up()))
}

fn manifest() -> Manifest {
    let name = PartName::new("state").unwrap();
    Manifest {
        id: 555.into(),
        database: DATABASE,
        format: "counter".into(),
        last: entry(300),
        membership: Logged { index: 12.into(), value: moved_up() },
        parts: vec![PartInfo { name, size: 70_000, checksum: 0xdead_beef, is_file: false }],
        written: 70_000,
    }
}

fn skipped() -> Batch {
    let request = RequestId::new(77.into(), 6).confirming(4);
    let items = [Item::Command("plain".into()), Item::SessionCommand(request, "once".into())];
    let batch = Batch::of_items(13.into(), 7.into(), STAMP, &items);
    batch.skipping(13.into()).unwrap().skipping(14.into()).unwrap()
}

fn ordered() -> Batch {
    let item = Item::OrderedCommand(RequestId::new(77.into(), 6).confirming(4), "next".into());
    Batch::of_items(13.into(), 7.into(), STAMP, &[item])
}

/// In a cluster that has not moved up.
fn in_place() -> Manifest {
    let membership = Membership { versions: Versions::default(), ..Membership::clone(&moved_up()) };
    let membership = Logged { index: 12.into(), value: membership.into() };
    Manifest { membership, parts: Vec::new(), written: 0, ..manifest() }
}

fn checkpoint() -> Checkpoint {
    Checkpoint { id: 555.into(), database: DATABASE, seat: seat(), last: entry(300) }
}

#[test]
fn what_is_stored_keeps_its_bytes() {
    let fixture = Fixture::open(FIXTURE);
    fixture.expect([
        ("state", bookmark().seal_after(1, &state())),
        ("skipped-record", skipped().record().data),
        ("moved-up-state", bookmark().seal_after(2, &state())),
        ("moved-up-record", move_entry().record().data),
        ("moved-up-manifest", manifest().seal()),
        ("ordered-record", ordered().record().data),
        ("in-place-manifest", in_place().seal()),
        ("checkpoint", seal_in(IN_PLACE_VERSION, &checkpoint())),
    ]);
    assert_eq!(Batch::decode(fixture.bytes("ordered-record")), Ok(ordered()));
    assert_eq!(unseal("it", &fixture.bytes("in-place-manifest")), Ok(in_place()));
    assert_eq!(unseal("it", &fixture.bytes("checkpoint")), Ok(checkpoint()));
    for sealed in ["state", "moved-up-state"].map(|name| fixture.bytes(name)) {
        assert_eq!(
            (unseal("it", &sealed), Bookmark::find(&sealed)),
            (Ok(state()), Some(bookmark()))
        );
    }
    assert_eq!(Batch::decode(fixture.bytes("skipped-record")), Ok(skipped()));
    assert_eq!(Batch::decode(fixture.bytes("moved-up-record")), Ok(move_entry()));
    assert_eq!(unseal("it", &fixture.bytes("moved-up-manifest")), Ok(manifest()));
}

#[test]
fn a_bookmark_and_a_skip_mark_need_no_version() {
    let (with, without) = (Fixture::open(FIXTURE).bytes("state"), seal(&state()));
    assert_eq!(unseal_with(1, "it", &with).map(|(state, _)| state), Ok(state()));
    assert_eq!(Bookmark::find(&without), None);
    assert_eq!(skipped().version(), 1);
}

#[test]
fn a_reader_of_version_1_refuses_what_has_moved_up_even_if_the_version_is_damaged() {
    let fixture = Fixture::open(FIXTURE);
    for name in [
        "moved-up-state",
        "moved-up-record",
        "moved-up-manifest",
        "ordered-record",
        "in-place-manifest",
    ] {
        let mut sealed = fixture.bytes(name).to_vec();
        let refusal = unseal_with::<()>(1, name, &sealed).unwrap_err();
        assert!(refusal.message().contains("has format version 2"), "{refusal}");
        sealed[0] = 1;
        assert_eq!(unseal_with::<()>(1, name, &sealed).unwrap_err().kind(), ErrorKind::Corrupt);
    }
}
