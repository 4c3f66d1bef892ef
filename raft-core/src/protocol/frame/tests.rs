//! The bytes of every kind of frame, and what a later wire version relies on.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::fixtures::Fixture;
use crate::format::{
    Batch, Body, Item, LogId, Logged, Manifest, Membership, PartInfo, Profile, SessionLimits,
    Stamp, Versions,
};
use crate::ids::Incarnation;
use crate::protocol::digests::*;
use crate::protocol::message::*;
use crate::{MemberChange, MemberRole, PartName, RequestId};

const DATABASE: DatabaseId = DatabaseId(0x0011_2233_4455_6677_8899_aabb_ccdd_eeff);

fn seat(id: u64) -> Seat {
    Seat { id: id.into(), incarnation: Incarnation(id * 1000) }
}

fn entry(term: u64, index: u64) -> LogId {
    LogId { term: term.into(), index: index.into() }
}

fn profile(address: &str) -> Profile {
    let metadata = [("zone".into(), "north".into())].into();
    let profile = Profile::new(address.into(), MemberRole::Voter, 5, metadata);
    Profile { wire_versions: [1, 1], ..profile }
}

fn error() -> Error {
    Error::new(ErrorKind::NoLeader, "why").with_outcome_unknown().with_leader(Some(3.into()))
}

/// A joint one, with something in every field.
fn membership() -> Arc<Membership> {
    let mut membership =
        Membership::of_one(seat(1), profile("a:1"), Versions { service: 3, stored: 1 });
    membership.enroll(seat(2), profile("b:2"));
    membership.expel(9.into());
    Arc::new(Membership { leaving: [1.into()].into(), ..membership.entering([seat(2)].into()) })
}

fn items() -> Vec<Item> {
    let limits = SessionLimits { lifetime_millis: 90_000, cache_size: 4096, max_sessions: 10 };
    vec![
        Item::Command("plain".into()),
        Item::Open(77.into(), limits),
        Item::SessionCommand(RequestId::new(77.into(), 6).confirming(4), "once".into()),
        Item::KeepAlive(77.into()),
        Item::Close(77.into()),
    ]
}

fn ordered_item() -> Item {
    Item::OrderedCommand(RequestId::new(77.into(), 7).confirming(4), "next".into())
}

fn batches() -> Vec<Batch> {
    let stamp = Stamp { unix_millis: 1_800_000_000_000, elapsed_millis: 250 };
    vec![
        Batch::single(11.into(), 7.into(), stamp, Body::Noop),
        Batch::single(12.into(), 7.into(), stamp, Body::Membership(membership())),
        Batch::of_items(13.into(), 7.into(), stamp, &items()),
    ]
}

fn manifest() -> Arc<Manifest> {
    let name = PartName::new("000009.sst").unwrap();
    Arc::new(Manifest {
        id: 555.into(),
        database: DATABASE,
        format: "counter".into(),
        last: entry(7, 300),
        membership: Logged { index: 12.into(), value: membership() },
        parts: vec![PartInfo { name, size: 70_000, checksum: 0xdead_beef, is_file: true }],
        written: 42,
    })
}

fn raft_messages() -> Vec<(&'static str, Rpc)> {
    let vote = |kind| Rpc::VoteRequest { campaign: 8, kind, last: entry(6, 10) };
    let ticket = |kind| ReadTicket { boot: 900, kind, number: 3 };
    let (round, promise) = (Round(123_456_789), Duration::from_millis(1500));
    let ack = Ack { matched: 17.into(), synced: 12.into(), round, service_version: 4 };
    let (previous, commit) = (entry(6, 10), 9.into());
    vec![
        ("pre-vote-request", vote(VoteKind::Pre)),
        ("vote-request", vote(VoteKind::Real)),
        ("transfer-vote-request", vote(VoteKind::Transfer)),
        ("vote-reply", Rpc::VoteReply { campaign: 8, granted: true }),
        ("append", Rpc::Append { epoch: 2, previous, commit, batches: batches() }),
        ("heartbeat", Rpc::Heartbeat { round, commit, promise }),
        ("ack", Rpc::Ack(ack)),
        ("reject", Rpc::Reject { epoch: 2, hint: entry(5, 4) }),
        ("timeout-now", Rpc::TimeoutNow),
        ("read-request", Rpc::ReadRequest(ticket(ReadKind::Quorum))),
        ("read-reply", Rpc::ReadReply(ticket(ReadKind::Lease), 17.into())),
        ("offer", Rpc::Offer { manifest: manifest(), chunk_size: 1 << 20 }),
    ]
}

fn admissions() -> Vec<(&'static str, Admission)> {
    let (token, slot, format) = (900, 2, || "counter".to_owned());
    let hold = Duration::from_secs(15);
    vec![
        ("join", Admission::Join { token, format: format(), profile: profile("a:1") }),
        ("welcome", Admission::Welcome { token }),
        ("redirect", Admission::Redirect { token, leader: "c:3".into() }),
        ("removed", Admission::Removed { index: 12.into() }),
        ("invite", Admission::Invite { token, id: 4.into(), format: format() }),
        ("accept", Admission::Accept { token, profile: profile("a:1") }),
        ("reserve", Admission::Reserve { token, slot, format: format(), hold }),
        ("reserved", Admission::Reserved { token, slot, wants_vote: true }),
        ("contended", Admission::Contended { token, slot, rival: seat(3) }),
        ("release", Admission::Release { token }),
        ("refuse", Admission::Refuse { token: Some(token), error: error() }),
    ]
}

fn other_messages() -> Vec<(&'static str, Message)> {
    let change = |role| MemberChange::new(4).address("d:4").role(role).priority(6);
    let operations = [
        Operation::SetMember(change(MemberRole::Learner).metadata(profile("d:4").metadata)),
        Operation::SetMember(change(MemberRole::Voter)),
        Operation::Remove(4.into()),
        Operation::SetVoters([1.into(), 2.into()].into()),
        Operation::Transfer(Some(2.into())),
    ];
    let operations = operations.map(|operation| Request::Operation(operation.into()));
    let requests = items().into_iter().map(Request::Item).chain(operations).collect();
    let forward = Forward { boot: 900, term: 7.into(), first: 21, oldest: 19, requests };
    let answers = vec![
        (21, Answer::Applied(13.into(), Some("response".into()))),
        (22, Answer::Operated(2.into())),
        (23, Answer::Failed(error())),
        (24, Answer::Returned),
    ];
    let answers = Answers { boot: 900, commit: (7.into(), 17.into()), answers };
    let chunk = ChunkRequest { snapshot: 555.into(), part: 1, offset: 65_536, len: 5 };
    vec![
        ("forward", Message::Forward(forward)),
        ("answers", Message::Answers(answers)),
        ("chunk-request", Message::ChunkRequest(chunk)),
        ("chunk", Message::Chunk(chunk, "bytes".into())),
    ]
}

fn wrap(version: u8, (name, message): (&'static str, Message)) -> (&'static str, Envelope) {
    let from = Peer { seat: seat(1), address: "a:1".into() };
    let is_known = name != "join";
    let (database, to) = (is_known.then_some(DATABASE), is_known.then(|| seat(2)));
    let route = match name {
        "detour" => Route::Through(3.into()),
        "report" => Route::RelayedBy(3.into()),
        _ => Route::Direct,
    };
    let header = Header { version, speaks: [1, version], route };
    (name, Envelope { header, database, from, to, message })
}

fn version_1_messages() -> impl Iterator<Item = (&'static str, Message)> {
    let raft = raft_messages().into_iter().map(|(name, it)| (name, Message::Raft(7.into(), it)));
    let admissions = admissions().into_iter().map(|(name, it)| (name, Message::Admission(it)));
    raft.chain(admissions).chain(other_messages())
}

fn version_2_messages() -> Vec<(&'static str, Message)> {
    let raft = |rpc| Message::Raft(7.into(), rpc);
    let requests = vec![Request::Operation(Operation::MoveUp(2).into())];
    let forward = Forward { boot: 900, term: 7.into(), first: 21, oldest: 19, requests };
    let ordered = Forward { requests: vec![Request::Item(ordered_item())], ..forward.clone() };
    let versions = Versions { service: 3, stored: 2 };
    let body =
        Body::Membership(Arc::new(Membership { versions, ..Membership::clone(&membership()) }));
    let batches = vec![Batch::single(11.into(), 7.into(), Stamp::default(), body)];
    let (previous, commit) = (entry(6, 10), 9.into());
    let (comparison, index) = (Comparison { term: 7.into(), number: 2 }, 40.into());
    let mut shape = crate::digest::Shape::default();
    shape.note(5, 6);
    let taken = Taken { value: 1 << 100, shape, service_version: 3, cost_millis: 8 };
    let reports = [Report::Applying, Report::Taken(taken), Report::Unable("why".into())];
    let reports = (1..).map(Into::into).zip(reports).collect();
    let verdict = DigestMessage::Verdict { comparison, index, reports, tokens: vec![9] };
    let fetched = |piece| raft(Rpc::Fetched { fetch: 8, last: entry(7, 400), piece });
    let ack = Ack { matched: 17.into(), synced: 12.into(), round: Round(5), service_version: 4 };
    let condition = Condition { applied: 9.into(), stalled: true, benched: false };
    let relays_to = Some(Peer { seat: seat(3), address: "c:3".into() });
    let presence = Presence { relays_to, can_vote: true, misplaced: false };
    vec![
        ("report", raft(Rpc::Report(ack, condition))),
        ("behind", raft(Rpc::Behind { campaign: 8, last: entry(7, 400) })),
        ("fetch-request", raft(Rpc::FetchRequest { fetch: 8, after: previous })),
        ("fetched-entries", fetched(Piece::Entries { previous, batches: self::batches() })),
        ("fetched-snapshot", fetched(Piece::Snapshot { manifest: manifest(), chunk_size: 4096 })),
        ("detour", raft(Rpc::Detour)),
        ("probe", Message::Admission(Admission::Probe)),
        ("presence", Message::Admission(Admission::Presence(presence))),
        ("moved", Message::Admission(Admission::Moved)),
        ("digest-ask", Message::Digests(DigestMessage::Ask(9))),
        ("digest-take", Message::Digests(DigestMessage::Take(comparison, index))),
        ("digest-report", Message::Digests(DigestMessage::Report(comparison, Report::Hashing))),
        ("digest-verdict", Message::Digests(verdict)),
        ("move-up", Message::Forward(forward)),
        ("ordered-forward", Message::Forward(ordered)),
        ("moved-up-append", raft(Rpc::Append { epoch: 2, previous, commit, batches })),
    ]
}

fn check_bytes(file: &'static str, samples: Vec<(&'static str, Envelope)>) {
    let fixture = Fixture::open(file);
    fixture.expect(samples.iter().map(|(name, envelope)| (*name, envelope.encode())));
    for (name, envelope) in samples {
        assert_eq!(Envelope::decode(&fixture.bytes(name), 2), Ok(envelope), "{name}");
    }
}

#[test]
fn every_kind_of_frame_keeps_its_bytes() {
    check_bytes("v1/frames.txt", version_1_messages().map(|it| wrap(1, it)).collect());
    check_bytes("v2/frames.txt", version_2_messages().into_iter().map(|it| wrap(2, it)).collect());
}

#[test]
fn a_message_needs_the_version_that_brought_it() {
    version_1_messages().for_each(|(name, message)| assert_eq!(message.version(), 1, "{name}"));
    for (name, envelope) in version_2_messages().into_iter().map(|it| wrap(1, it)) {
        assert!(Envelope::decode(&envelope.encode(), 2).is_err(), "{name}");
    }
}

/// A kind that is added without a sample makes its tag valid, and this fail.
#[test]
fn no_kind_of_frame_lacks_a_sample() {
    fn count_kinds<T: for<'a> Deserialize<'a>>() -> usize {
        let unknown = |tag: &u8| {
            matches!(postcard::from_bytes::<T>(&[*tag]), Err(postcard::Error::SerdeDeCustom))
        };
        (0..128).find(unknown).unwrap().into()
    }
    fn count_sampled<T>(samples: impl IntoIterator<Item = T>) -> usize {
        let kinds = samples.into_iter().map(|sample| std::mem::discriminant(&sample));
        kinds.collect::<std::collections::HashSet<_>>().len()
    }
    let all = || version_1_messages().chain(version_2_messages()).map(|(_, message)| message);
    let rpcs = all().filter_map(|it| if let Message::Raft(_, it) = it { Some(it) } else { None });
    let admissions =
        all().filter_map(|it| if let Message::Admission(it) = it { Some(it) } else { None });
    assert_eq!(count_sampled(all()), count_kinds::<Message>());
    assert_eq!(count_sampled(rpcs), count_kinds::<Rpc>());
    assert_eq!(count_sampled(admissions), count_kinds::<Admission>());
    assert_eq!(count_sampled(items().into_iter().chain([ordered_item()])), count_kinds::<Item>());
}

#[test]
fn a_later_release_is_understood_while_it_speaks_a_known_version() {
    let (_, mut join) = wrap(1, version_1_messages().find(|(name, _)| *name == "join").unwrap());
    if let Message::Admission(Admission::Join { profile, .. }) = &mut join.message {
        profile.wire_versions = [1, 3];
        assert_eq!(profile.check(), Ok(()));
    }
    join.header.speaks = [1, 3];
    assert_eq!(Envelope::decode(&join.encode(), 2).as_ref(), Ok(&join));

    (join.header.version, join.header.speaks) = (3, [3, 4]);
    let refusal = Envelope::decode(&join.encode(), 2).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Mismatch);
    assert!(refusal.message().contains("speaks 3 to 4; this node speaks 1 to 2"), "{refusal}");
}
