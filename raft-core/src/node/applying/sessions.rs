//! The replicated table of client sessions (§6.3).
//!
//! Whether a command is applied depends only on the log. It never depends on the size of a
//! response, which two versions of a service may encode differently.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::format::SessionLimits;
use crate::{Error, ErrorKind, Index, LogTime, RequestId, Result, SessionId};

/// What a kept response costs beyond its bytes. It decides what is applied, so like every rule
/// here it is part of the format.
const RESPONSE_OVERHEAD: u64 = 128;

/// What a snapshot holds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Table {
    /// The sum of all the time that leaders wrote into the log.
    clock_millis: u64,
    cache_size: u64,
    sessions: BTreeMap<SessionId, Session>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    lifetime_millis: u64,
    expires_millis: u64,
    /// Numbers up to this are refused: each may have been applied, and no response is kept.
    forgotten: u64,
    responses: BTreeMap<u64, Kept>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Kept {
    index: Index,
    /// `None` until the command is applied, and once the cache has no room for it.
    response: Option<Bytes>,
}

impl Kept {
    fn size(&self) -> u64 {
        RESPONSE_OVERHEAD + self.response.as_ref().map_or(0, |bytes| bytes.len() as u64)
    }
}

impl Table {
    fn kept(&mut self, id: SessionId, sequence: u64) -> Option<&mut Kept> {
        self.sessions.get_mut(&id)?.responses.get_mut(&sequence)
    }
}

pub enum Admitted {
    /// Apply it, and pass the response to [`Sessions::keep`].
    First,
    Copy,
}

/// The table, and what is derived from it.
#[derive(Default)]
pub struct Sessions {
    table: Table,
    by_expiry: BTreeSet<(u64, SessionId)>,
    by_age: BTreeMap<Index, (SessionId, u64)>,
    cached_size: u64,
    /// No response before this entry is kept.
    oldest_kept: Index,
    /// What a skip mark took from the table: the skipped number's refusal, and the responses of
    /// lower ones. No snapshot has it, so it may only improve on `ResponseForgotten`.
    behind_marks: BTreeMap<(SessionId, u64), Result<(Index, Bytes)>>,
}

fn expired(id: SessionId) -> Error {
    let message = format!("session {id} is unknown, closed or expired; open a new one");
    Error::new(ErrorKind::SessionExpired, message)
}

fn forgotten(request: RequestId) -> Error {
    rare!(ResponseForgotten);
    let (id, sequence) = (request.session(), request.sequence());
    let message = format!(
        "session {id} no longer keeps the response to number {sequence}; this copy was not \
         applied, though an earlier one may have been"
    );
    Error::new(ErrorKind::ResponseForgotten, message)
}

impl Sessions {
    pub fn new(table: Table) -> Self {
        let mut sessions = Self::default();
        for (id, session) in &table.sessions {
            sessions.by_expiry.insert((session.expires_millis, *id));
            for (sequence, kept) in &session.responses {
                sessions.by_age.insert(kept.index, (*id, *sequence));
                sessions.cached_size += kept.size();
            }
        }
        Self { table, ..sessions }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn count(&self) -> usize {
        self.table.sessions.len()
    }

    /// How far the log's time must advance for a session to expire.
    pub fn next_expiry(&self) -> Option<Duration> {
        let (expires, _) = self.by_expiry.first()?;
        Some(Duration::from_millis(expires.saturating_sub(self.table.clock_millis)))
    }

    pub fn log_time(&self) -> LogTime {
        LogTime::from_millis(self.table.clock_millis)
    }

    pub fn check_open(&self, id: SessionId) -> Result<()> {
        if self.table.sessions.contains_key(&id) { Ok(()) } else { Err(expired(id)) }
    }

    pub fn advance(&mut self, millis: u64) {
        self.table.clock_millis = self.table.clock_millis.saturating_add(millis);
    }

    /// A full table refuses newcomers, since evicting would break a live client's guarantee.
    pub fn open(&mut self, id: SessionId, limits: SessionLimits) -> Result<()> {
        if self.count() >= limits.max_sessions as usize || self.table.sessions.contains_key(&id) {
            let message = format!("{} sessions are open, which is the limit", self.count());
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        self.table.cache_size = limits.cache_size;
        let (lifetime_millis, responses) = (limits.lifetime_millis, BTreeMap::new());
        let session = Session { lifetime_millis, expires_millis: 0, forgotten: 0, responses };
        self.table.sessions.insert(id, session);
        self.keep_alive(id)
    }

    pub fn keep_alive(&mut self, id: SessionId) -> Result<()> {
        let session = self.table.sessions.get_mut(&id).ok_or_else(|| expired(id))?;
        let expires = self.table.clock_millis.saturating_add(session.lifetime_millis);
        if expires != session.expires_millis {
            self.by_expiry.remove(&(session.expires_millis, id));
            self.by_expiry.insert((expires, id));
            session.expires_millis = expires;
        }
        Ok(())
    }

    pub fn close(&mut self, id: SessionId) -> Result<()> {
        self.forget_through(id, u64::MAX);
        let session = self.table.sessions.remove(&id).ok_or_else(|| expired(id))?;
        self.by_expiry.remove(&(session.expires_millis, id));
        Ok(())
    }

    /// Decides whether the command at `index` is the first copy of `request`.
    pub fn admit(&mut self, request: RequestId, index: Index) -> Result<Admitted> {
        let (id, sequence) = (request.session(), request.sequence());
        self.keep_alive(id)?;
        self.forget_through(id, request.confirmed());
        let session = self.table.sessions.get_mut(&id).ok_or_else(|| expired(id))?;
        if sequence <= session.forgotten {
            return self.replay(request).map(|_| Admitted::Copy);
        }
        if session.responses.contains_key(&sequence) {
            rare!(SessionReplay);
            return Ok(Admitted::Copy);
        }
        session.responses.insert(sequence, Kept { index, response: None });
        self.by_age.insert(index, (id, sequence));
        self.cached_size += RESPONSE_OVERHEAD;
        if session.responses.len() > RequestId::KEPT_RESPONSES
            && let Some((&lowest, _)) = session.responses.first_key_value()
        {
            self.forget_through(id, lowest);
        }
        Ok(Admitted::First)
    }

    /// Fails unless every lower number was applied, or never can be.
    pub fn check_turn(&mut self, request: RequestId) -> Result<()> {
        let (id, sequence) = (request.session(), request.sequence());
        self.forget_through(id, request.confirmed());
        let Session { forgotten, responses, .. } =
            self.table.sessions.get(&id).ok_or_else(|| expired(id))?;
        let earlier = (responses.len() - responses.range(sequence..).count()) as u64;
        if sequence <= forgotten.saturating_add(earlier + 1) || responses.contains_key(&sequence) {
            return Ok(());
        }
        rare!(OutOfOrder);
        let message = format!("number {sequence} of session {id} came before an earlier one");
        Err(Error::new(ErrorKind::OutOfOrder, message))
    }

    /// Undoes [`admit`](Self::admit) for a command that was refused after all.
    pub fn withdraw(&mut self, request: RequestId) {
        let session = self.table.sessions.get_mut(&request.session());
        if let Some(kept) = session.and_then(|it| it.responses.remove(&request.sequence())) {
            self.cached_size -= kept.size();
            self.by_age.remove(&kept.index);
        }
    }

    /// Keeps a response, at the cost of the oldest. Responses come in the order of the log.
    pub fn keep(&mut self, request: RequestId, response: &[u8]) {
        let (size, limit) = (response.len() as u64, self.table.cache_size);
        let kept = self.table.kept(request.session(), request.sequence());
        let Some(kept) = kept.filter(|_| size + RESPONSE_OVERHEAD <= limit) else { return };
        // A slice would keep its whole buffer alive, past any accounting.
        kept.response = Some(Bytes::copy_from_slice(response));
        self.cached_size += size;
        for (index, (id, sequence)) in
            self.by_age.range(self.oldest_kept..=kept.index.max(self.oldest_kept))
        {
            self.oldest_kept = *index;
            if self.cached_size <= limit {
                break;
            }
            let dropped = self.table.kept(*id, *sequence).and_then(|kept| kept.response.take());
            self.cached_size -= dropped.map_or(0, |bytes| bytes.len() as u64);
        }
    }

    /// The first copy's index and response.
    pub fn replay(&self, request: RequestId) -> Result<(Index, Bytes)> {
        let session = self.table.sessions.get(&request.session());
        match session.and_then(|session| session.responses.get(&request.sequence())) {
            Some(Kept { index, response: Some(response) }) => Ok((*index, response.clone())),
            _ => {
                let remembered = self.behind_marks.get(&(request.session(), request.sequence()));
                remembered.cloned().unwrap_or_else(|| Err(forgotten(request)))
            }
        }
    }

    /// Passes over the marked command at `index`, and returns what its caller is told. The table
    /// changes just as in a release that knows no marks.
    pub fn skip(&mut self, mark: RequestId, index: Index) -> Error {
        let message =
            format!("an operator had entry {index} skipped, so its command was not applied");
        let refusal = Error::new(ErrorKind::Refused, message);
        let (id, sequence) = (mark.session(), mark.confirmed());
        if let Some(session) = self.table.sessions.get(&id) {
            for (number, Kept { index, response }) in session.responses.range(..=sequence) {
                let response = response.clone().map(|bytes| ((id, *number), Ok((*index, bytes))));
                self.behind_marks.extend(response);
            }
            // If the entry was a copy, the command has been applied.
            if sequence > session.forgotten && !session.responses.contains_key(&sequence) {
                self.behind_marks.insert((id, sequence), Err(refusal.clone()));
            }
        }
        let admitted = self.admit(mark, index);
        debug_assert!(admitted.is_err());
        refusal
    }

    /// Covers what decides whether commands are applied. Responses may be encoded differently.
    pub fn hash(&self) -> u128 {
        let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
        for (id, session) in &self.table.sessions {
            let kept = session.responses.len() as u64;
            let facts = [id.get(), session.expires_millis, session.forgotten, kept];
            hasher.update(facts.map(u64::to_le_bytes).as_flattened());
        }
        hasher.digest128()
    }

    /// Ends a batch: forgets the oldest numbers once they alone fill half the cache, and returns
    /// the sessions whose time is up, now closed.
    pub fn sweep(&mut self) -> Vec<SessionId> {
        while self.by_age.len() as u64 * RESPONSE_OVERHEAD > self.table.cache_size / 2
            && let Some((_, &(id, sequence))) = self.by_age.first_key_value()
        {
            self.forget_through(id, sequence);
        }
        let now = self.table.clock_millis;
        let due = self.by_expiry.iter().take_while(|(expires, _)| *expires <= now);
        let mut due: Vec<SessionId> = due.map(|(_, id)| *id).collect();
        due.retain(|id| {
            rare!(SessionExpiry);
            self.close(*id).is_ok()
        });
        due
    }

    fn forget_through(&mut self, id: SessionId, sequence: u64) {
        let Some(session) = self.table.sessions.get_mut(&id) else { return };
        session.forgotten = session.forgotten.max(sequence);
        while let Some(entry) =
            session.responses.first_entry().filter(|entry| *entry.key() <= sequence)
        {
            let kept = entry.remove();
            self.cached_size -= kept.size();
            self.by_age.remove(&kept.index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::Fixture;
    use crate::format::{seal, unseal};

    const ID: SessionId = SessionId::new(7);

    fn one_session(cache_size: u64) -> Sessions {
        let mut sessions = Sessions::default();
        let limits = SessionLimits { lifetime_millis: 100, cache_size, max_sessions: 1 };
        sessions.open(ID, limits).unwrap();
        assert_eq!(sessions.open(8.into(), limits).unwrap_err().kind(), ErrorKind::Overloaded);
        sessions
    }

    /// Whether the command was applied, or why it was refused.
    fn send(sessions: &mut Sessions, request: RequestId) -> Result<bool, ErrorKind> {
        let admitted = sessions.admit(request, request.sequence().into());
        let first = matches!(admitted.map_err(|error| error.kind())?, Admitted::First);
        if first {
            sessions.keep(request, b"response");
        }
        sessions.sweep();
        Ok(first)
    }

    #[test]
    fn a_number_whose_response_is_gone_is_never_applied_again() {
        let over_count = (u64::MAX, RequestId::KEPT_RESPONSES as u64 + 1);
        for (cache_size, commands) in [over_count, (4 * RESPONSE_OVERHEAD, 3)] {
            let mut sessions = one_session(cache_size);
            for sequence in 1..=commands {
                assert_eq!(send(&mut sessions, RequestId::new(ID, sequence)), Ok(true));
            }
            let mut sessions = Sessions::new(sessions.table().clone());
            assert_eq!(
                send(&mut sessions, RequestId::new(ID, 1)),
                Err(ErrorKind::ResponseForgotten)
            );
            assert_eq!(send(&mut sessions, RequestId::new(ID, 2)), Ok(false));
        }
    }

    #[test]
    fn the_size_of_responses_does_not_decide_what_is_applied() {
        for size in [0, 4000, 1 << 20] {
            let mut sessions = one_session(10_000);
            for (index, sequence) in (1..).zip([2, 3, 4, 1]) {
                let request = RequestId::new(ID, sequence);
                assert!(matches!(sessions.admit(request, Index::new(index)), Ok(Admitted::First)));
                sessions.keep(request, &vec![0; size]);
                sessions.sweep();
                assert!(sessions.cached_size <= 10_000);
            }
            let copy = RequestId::new(ID, 2);
            assert!(matches!(sessions.admit(copy, Index::new(5)), Ok(Admitted::Copy)));
            assert_eq!(sessions.replay(copy).is_ok(), size == 0);
        }
    }

    /// Replicas of two releases must decide alike, at each limit and in each order of expiry.
    #[test]
    fn a_fixed_log_always_gives_the_same_decisions_and_table() {
        let (mut sessions, mut decisions) = (Sessions::default(), Vec::new());
        // Its own generator, since a crate's may change.
        let mut state = 1u64;
        let mut draw = |below: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) % below
        };
        for index in 1..=600 {
            let id = SessionId::new(draw(5));
            let limits = SessionLimits { lifetime_millis: 40, cache_size: 2000, max_sessions: 4 };
            let request = RequestId::new(id, 1 + index / 20 + draw(4)).confirming(index / 25);
            sessions.advance(draw(9));
            decisions.push(match draw(12) {
                0..3 => u8::from(sessions.open(id, limits).is_ok()),
                3 => 2 + u8::from(sessions.keep_alive(id).is_ok()),
                _ => match sessions.admit(request, index.into()) {
                    Ok(Admitted::First) => {
                        sessions.keep(request, b"r");
                        4
                    }
                    Ok(Admitted::Copy) => 5,
                    Err(error) => 6 + u8::from(error.kind() == ErrorKind::ResponseForgotten),
                },
            });
            decisions.extend(sessions.sweep().iter().map(|id| 0x10 + id.get() as u8));
        }
        assert!((0..8).chain([0x10]).all(|decision| decisions.contains(&decision)));
        assert_eq!(RequestId::KEPT_RESPONSES, 1024);

        let (fixture, table) = (Fixture::open("v1/sessions.txt"), seal(sessions.table()));
        fixture.expect([("decisions", decisions.into()), ("table", table.clone())]);
        assert_eq!(seal(&unseal::<Table>("the table", &fixture.bytes("table")).unwrap()), table);
    }

    #[test]
    fn a_response_that_just_fits_is_kept_at_the_cost_of_the_oldest() {
        let mut sessions = one_session(1000);
        let [first, second] = [1, 2].map(|sequence| RequestId::new(ID, sequence));
        for (request, size) in [(first, 1000 - RESPONSE_OVERHEAD), (second, 10)] {
            sessions.admit(request, request.sequence().into()).unwrap();
            sessions.keep(request, &vec![0; size as usize]);
            assert!(sessions.replay(request).is_ok());
        }
        assert!(sessions.replay(first).is_err());
        assert_eq!(sessions.cached_size, 2 * RESPONSE_OVERHEAD + 10);
    }

    #[test]
    fn a_skipped_number_is_refused_only_if_no_copy_of_it_may_have_been_applied() {
        let forgotten = Err(ErrorKind::ResponseForgotten);
        for (skipped, answer) in
            [(1, forgotten), (2, forgotten), (3, Ok(false)), (4, Err(ErrorKind::Refused))]
        {
            let mut sessions = one_session(u64::MAX);
            send(&mut sessions, RequestId::new(ID, 3).confirming(2)).unwrap();
            sessions.skip(RequestId::new(ID, 0).confirming(skipped), 9.into());
            assert_eq!(send(&mut sessions, RequestId::new(ID, skipped)), answer);
        }
    }

    #[test]
    fn the_hash_follows_what_was_applied_and_not_the_responses() {
        let hash = |sequences: &[u64], response: &[u8]| {
            let mut sessions = one_session(u64::MAX);
            for request in sequences.iter().map(|it| RequestId::new(ID, *it)) {
                sessions.admit(request, request.sequence().into()).unwrap();
                sessions.keep(request, response);
            }
            sessions.hash()
        };
        assert_eq!(hash(&[1], b"one way"), hash(&[1], b"another"));
        assert_ne!(hash(&[1], b""), hash(&[1, 2], b""));
    }

    #[test]
    fn an_ordered_number_waits_until_each_lower_one_is_applied_or_given_up() {
        let mut sessions = one_session(u64::MAX);
        for applied in [1, 3, 9] {
            send(&mut sessions, RequestId::new(ID, applied)).unwrap();
        }
        for (sequence, confirmed, may) in
            [(2, 0, true), (3, 0, true), (4, 0, false), (4, 1, false), (4, 2, true), (5, 2, false)]
        {
            let turn = sessions.check_turn(RequestId::new(ID, sequence).confirming(confirmed));
            assert_eq!(turn.is_ok(), may, "{sequence}, confirming {confirmed}");
        }
    }

    #[test]
    fn confirming_frees_the_responses() {
        let mut sessions = one_session(u64::MAX);
        for sequence in 1..=50 {
            send(&mut sessions, RequestId::new(ID, sequence).confirming(sequence - 1)).unwrap();
        }
        assert_eq!((sessions.by_age.len(), sessions.cached_size), (1, RESPONSE_OVERHEAD + 8));
    }

    #[test]
    fn a_session_lives_for_its_lifetime_after_its_last_use() {
        let mut sessions = one_session(u64::MAX);
        sessions.advance(99);
        assert_eq!(send(&mut sessions, RequestId::new(ID, 1)), Ok(true));
        sessions.advance(99);
        assert_eq!(
            (sessions.sweep(), sessions.next_expiry()),
            (vec![], Some(Duration::from_millis(1)))
        );
        sessions.advance(1);
        assert_eq!((sessions.sweep(), sessions.cached_size), (vec![ID], 0));
        assert_eq!(send(&mut sessions, RequestId::new(ID, 1)), Err(ErrorKind::SessionExpired));
    }
}
