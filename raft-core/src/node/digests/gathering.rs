//! The leader's side of one comparison.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::WIRE_VERSION;
use crate::ids::Seat;
use crate::node::shared::Shared;
use crate::protocol::{Comparison, DigestMessage, Peer, Protocol, Report, Time};
use crate::{Config, Index, Status, Term};

pub const LONGEST_HASHING: Duration = Duration::from_secs(3600);

/// How long a member may be silent, or take to reach the index.
pub fn patience(config: &Config) -> Duration {
    config.request_timeout.0.max(4 * config.election_timeout.0)
}

struct Member {
    peer: Peer,
    report: Report,
    heard_at: Time,
}

pub struct Gathering {
    comparison: Comparison,
    index: Index,
    asked: BTreeSet<(Seat, u64)>,
    members: Vec<Member>,
    began: Time,
    repeat_at: Time,
}

impl Gathering {
    pub fn new(
        number: u64,
        asked: BTreeSet<(Seat, u64)>,
        protocol: &Protocol,
        shared: &Shared,
        now: Time,
    ) -> Self {
        let members = protocol.log().membership().profiles().map(|(seat, profile)| {
            let answers = |status: &Status| {
                status.followers.iter().any(|it| it.id == seat.id && it.reachable)
            };
            let report = if seat == protocol.seat() {
                Report::Applying
            } else if !shared.status.read(answers) {
                Report::Unable("it is unreachable".into())
            } else if !protocol.speaks(seat, WIRE_VERSION) {
                Report::Unable("its release has no digests".into())
            } else {
                Report::Applying
            };
            Member { peer: Peer { seat, address: profile.address.clone() }, report, heard_at: now }
        });
        Self {
            comparison: Comparison { term: protocol.term(), number },
            index: protocol.log().last().index,
            asked,
            members: members.collect(),
            began: now,
            repeat_at: now,
        }
    }

    pub fn term(&self) -> Term {
        self.comparison.term
    }

    pub fn serves(&self, asker: (Seat, u64)) -> bool {
        self.asked.contains(&asker)
    }

    /// Reports may arrive out of order, so a member's never goes back.
    pub fn handle_report(&mut self, from: Seat, comparison: Comparison, report: Report, now: Time) {
        let member = self.members.iter_mut().find(|member| member.peer.seat == from);
        let Some(member) = member.filter(|_| comparison == self.comparison) else { return };
        member.heard_at = now;
        if report != Report::Applying && !matches!(member.report, Report::Taken(_)) {
            member.report = report;
        }
    }

    /// Returns whether it has ended.
    pub fn step(
        &mut self,
        config: &Config,
        now: Time,
        outbox: &mut VecDeque<(Peer, DigestMessage)>,
    ) -> bool {
        let (comparison, index, age) = (self.comparison, self.index, now.since(self.began));
        let mut pending = false;
        for member in &mut self.members {
            let why = match member.report {
                Report::Taken(_) | Report::Unable(_) => continue,
                _ if now.since(member.heard_at) >= patience(config) => "it is unreachable",
                Report::Applying if age >= patience(config) => "it did not reach the entry in time",
                Report::Hashing if age >= LONGEST_HASHING => "its digest took over an hour",
                Report::Applying | Report::Hashing => {
                    pending = true;
                    continue;
                }
            };
            member.report = Report::Unable(why.into());
        }
        if !pending {
            let reports = self.members.iter().map(|it| (it.peer.seat.id, it.report.clone()));
            let reports: Vec<_> = reports.collect();
            outbox.extend(self.members.iter().map(|Member { peer, .. }| {
                let tokens = self.asked.range((peer.seat, 0)..=(peer.seat, u64::MAX));
                let (reports, tokens) = (reports.clone(), tokens.map(|it| it.1).collect());
                (peer.clone(), DigestMessage::Verdict { comparison, index, reports, tokens })
            }));
        } else if now >= self.repeat_at {
            // To those that are done too: it tells their callers to keep waiting.
            self.repeat_at = now + config.election_timeout.0;
            let take = |it: &Member| (it.peer.clone(), DigestMessage::Take(comparison, index));
            outbox.extend(self.members.iter().map(take));
        }
        !pending
    }
}
