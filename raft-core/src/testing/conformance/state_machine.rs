//! The suite for a [`StateMachine`].

use std::fmt::Debug;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::rule::{BrokenRule, Outcome, Rule, noise, pause};
use super::saved::{ROUND_TRIPS, Saved};
use crate::{BoxError, Context, Index, LogTime, Service, SessionId, Snapshot, StateMachine};

type Machine<S> = dyn StateMachine<Service = S>;

const TELLING_INPUT: Rule = Rule("the suite's commands change what its queries answer");
const ENCODES: Rule = Rule("commands and queries survive encoding");
const FORMAT: Rule = Rule("the format is a fixed name of 1 to 256 bytes");
const RESPONDS: Rule = Rule("each command gets one response");
const DETERMINISTIC: Rule = Rule("the same commands give the same results, however batched");
const WHOLE_COMMANDS: Rule = Rule("a query sees whole commands only");
const FROZEN: Rule = Rule("later commands stay out of a snapshot");
const REPLACES: Rule = Rule("restoring replaces the whole state");
const RESETS: Rule = Rule("restoring no snapshot gives the initial state");
const DEADLINES: Rule = Rule("the next deadline follows from the state");
const RESUMES: Rule = Rule("resuming goes back to the last checkpoint, and gives its mark");
const UNMARKED: Rule = Rule("a new or restored state has no checkpoint");

/// Checks a [`StateMachine`] against its contract.
///
/// Each call of `create` must give a new state machine that shares nothing with the others. The
/// suite runs `commands` in order, some in client sessions that then end, and knows the state only
/// through the responses and the answers to `queries`. So let the queries cover the whole state,
/// and the commands add to it, change it and remove from it.
///
/// It also checks a state that resumes [in place](crate::InPlace), as far as that can be done
/// without a crash. It fires no deadline and sees no event: [`simulate`](crate::testing::simulate) does.
///
/// ```
/// use raft_core::testing::{BrokenRule, check_state_machine};
/// use raft_core::{BoxError, Service, StateMachine};
///
/// async fn conforms<M, S>(new: fn() -> M) -> Result<(), BrokenRule>
/// where
///     M: StateMachine<Service = S>,
///     S: Service<Command = i64, Response = i64, Query = (), Answer = i64>,
/// {
///     check_state_machine(async || Ok::<_, BoxError>(new()), [5, -2, 40, 1], [()]).await
/// }
/// ```
///
/// # Errors
///
/// The first rule that the state machine breaks. A call that fails, or takes a minute, breaks the
/// rule that it was made for. Commands that change no answer are an error too.
///
/// # Panics
///
/// Outside a tokio runtime with a time driver, or if the state machine panics.
///
/// # Cancel safety
///
/// Dropping the future drops the state machines without closing them.
pub async fn check_state_machine<S, M, E>(
    mut create: impl AsyncFnMut() -> Result<M, E>,
    commands: impl IntoIterator<Item = S::Command>,
    queries: impl IntoIterator<Item = S::Query>,
) -> Result<(), BrokenRule>
where
    S: Service<Response: PartialEq + Debug, Answer: PartialEq + Debug>,
    M: StateMachine<Service = S>,
    E: Into<BoxError>,
{
    let commands = commands.into_iter().map(|command| S::encode_command(&command));
    let commands = ENCODES.call("encoding a command", async { commands.collect() }).await?;
    let queries = queries.into_iter().map(|query| S::encode_query(&query));
    let queries = ENCODES.call("encoding a query", async { queries.collect() }).await?;
    let first = RESETS.call("creating", create()).await?;
    let second = RESETS.call("creating", create()).await?;

    let mut story = Story {
        steps: steps(commands),
        queries,
        responses: vec![],
        answers: vec![],
        deadlines: vec![],
    };
    let outcome = async {
        let format = first.format();
        FORMAT.ensure((1..=256).contains(&format.len()), format!("it is {format:?}"))?;
        FORMAT.same("a second state machine", &second.format(), &format)?;
        for machine in [&first, &second] {
            expect_no_checkpoint(machine).await?;
        }
        story.record(&first).await?;
        story.check_batching(&second).await?;
        story.check_snapshots(&first, &second).await?;
        story.check_resuming(&first).await
    };
    let outcome = outcome.await;
    let closed = RESPONDS.wait("close", futures::future::join(first.close(), second.close())).await;
    outcome.and(closed.map(drop))
}

async fn expect_no_checkpoint<S: Service>(machine: &Machine<S>) -> Outcome {
    let Some(in_place) = machine.in_place() else { return Ok(()) };
    UNMARKED.same("resume", &UNMARKED.call("resume", in_place.resume()).await?, &None)
}

/// As a node does it: after a checkpoint, if the state resumes in place.
async fn snapshot<S: Service>(rule: Rule, machine: &Machine<S>) -> Outcome<Snapshot> {
    if let Some(in_place) = machine.in_place() {
        RESUMES.call("checkpoint", in_place.checkpoint(noise(0, 100))).await?;
    }
    rule.call("snapshot", machine.snapshot()).await
}

/// A command, or with none the end of the context's session.
type Step = (Context, Option<Bytes>);

/// Two of every three commands are in a session. One session ends halfway, and one at the end.
fn steps(commands: Vec<Bytes>) -> Vec<Step> {
    let (earlier, later) = commands.split_at(commands.len() / 2);
    let mut steps = Vec::new();
    for (session, commands) in [(11, earlier), (12, later)] {
        let session = Some(SessionId::new(session));
        let sessions = [session, session, None].into_iter().cycle();
        steps.extend(sessions.zip(commands.iter().cloned().map(Some)));
        steps.push((session, None));
    }
    let context = |n: u64, session| {
        Context::new(Index::new(2 * n), 1_700_000_000_000 + n, session)
            .with_log_time(LogTime::from_millis(n))
    };
    (1..).zip(steps).map(|(n, (session, command))| (context(n, session), command)).collect()
}

/// The steps, and what they gave when they were applied one at a time.
struct Story<S: Service> {
    steps: Vec<Step>,
    queries: Vec<Bytes>,
    responses: Vec<Option<S::Response>>,
    /// The answers to all queries after each number of steps, from none to all.
    answers: Vec<Vec<S::Answer>>,
    deadlines: Vec<Option<LogTime>>,
}

impl<S: Service<Response: PartialEq + Debug, Answer: PartialEq + Debug>> Story<S> {
    async fn record(&mut self, machine: &Machine<S>) -> Outcome {
        RESETS.call("restore", machine.restore(None)).await?;
        self.answers.push(self.ask(RESPONDS, machine).await?);
        self.deadlines.push(machine.next_deadline());
        for step in 0..self.steps.len() {
            self.responses.extend(self.run(RESPONDS, machine, step..step + 1).await?);
            self.answers.push(self.ask(RESPONDS, machine).await?);
            self.deadlines.push(machine.next_deadline());
        }
        let changed = self.answers.iter().any(|answers| *answers != self.answers[0]);
        TELLING_INPUT.ensure(changed, "no answer ever changed, so nothing can be checked")
    }

    async fn check_batching(&self, machine: &Machine<S>) -> Outcome {
        let end = self.steps.len();
        RESETS.call("restore", machine.restore(None)).await?;
        self.expect(DETERMINISTIC, machine, 0).await?;
        let done = AtomicBool::new(false);
        let applying = async {
            let outcome = self.replay(DETERMINISTIC, machine, 0..end).await;
            done.store(true, Ordering::Relaxed);
            outcome
        };
        let (applied, watched) = futures::future::join(applying, self.watch(machine, &done)).await;
        applied.and(watched)?;

        RESETS.call("restore", machine.restore(None)).await?;
        self.expect(RESETS, machine, 0).await?;
        for start in (0..end).step_by(3) {
            self.replay(DETERMINISTIC, machine, start..end.min(start + 3)).await?;
        }
        Ok(())
    }

    /// Queries until `done`. Each answer must be one that some number of steps gave.
    async fn watch(&self, machine: &Machine<S>, done: &AtomicBool) -> Outcome {
        for round in (1..).take_while(|_| !done.load(Ordering::Relaxed)) {
            for (query, answer) in self.ask(WHOLE_COMMANDS, machine).await?.iter().enumerate() {
                if !self.answers.iter().any(|answers| answers[query] == *answer) {
                    let detail = format!("query {query} gave {answer:?} while a batch was applied");
                    return Err(WHOLE_COMMANDS.broken(detail));
                }
            }
            pause(round).await;
        }
        Ok(())
    }

    async fn check_snapshots(&self, source: &Machine<S>, target: &Machine<S>) -> Outcome {
        let end = self.steps.len();
        for (round, cut) in [end / 2, 0, end / 4, end].into_iter().enumerate() {
            // Storages differ in whether they offer a part's file.
            let with_paths = round % 2 == 0;
            RESETS.call("restore", source.restore(None)).await?;
            self.expect(RESETS, source, 0).await?;
            self.replay(DETERMINISTIC, source, 0..cut).await?;
            let prompt = Saved::read(snapshot(ROUND_TRIPS, source).await?).await?;
            let held = snapshot(FROZEN, source).await?;
            self.replay(FROZEN, source, cut..end).await?;
            let mut held = Saved::read(held).await?;
            held.check_files_against(&prompt)?;

            RESETS.call("restore", target.restore(None)).await?;
            for (rule, saved) in [(ROUND_TRIPS, &prompt), (REPLACES, &prompt), (FROZEN, &held)] {
                rule.call("restore", target.restore(Some(saved.stored(with_paths)))).await?;
                self.expect(rule, target, cut).await?;
                self.replay(rule, target, cut..end).await?;
            }

            // The restored state must stand without the snapshot, and make a good one in turn.
            ROUND_TRIPS.call("restore", target.restore(Some(held.stored(with_paths)))).await?;
            drop(prompt);
            held.release_files();
            self.replay(ROUND_TRIPS, target, cut..end).await?;
            let again = Saved::read(snapshot(ROUND_TRIPS, target).await?).await?;
            again.check_files_against(&held)?;
            ROUND_TRIPS.call("restore", source.restore(Some(again.stored(with_paths)))).await?;
            self.expect(ROUND_TRIPS, source, end).await?;
            expect_no_checkpoint(source).await?;
        }
        Ok(())
    }

    async fn check_resuming(&self, machine: &Machine<S>) -> Outcome {
        let (Some(in_place), end) = (machine.in_place(), self.steps.len()) else { return Ok(()) };
        RESETS.call("restore", machine.restore(None)).await?;
        let mut at = 0;
        for (cut, size) in [(0, 1), (end / 4, 3 << 20), (end / 2, 100), (end, 100)] {
            let mark = noise(cut as u64, size);
            self.replay(RESUMES, machine, at..cut).await?;
            RESUMES.call("checkpoint", in_place.checkpoint(mark.clone())).await?;
            self.replay(RESUMES, machine, cut..end).await?;
            RESUMES.same(
                "resume",
                &RESUMES.call("resume", in_place.resume()).await?,
                &Some(mark),
            )?;
            self.expect(RESUMES, machine, cut).await?;
            at = cut;
        }
        RESETS.call("restore", machine.restore(None)).await?;
        expect_no_checkpoint(machine).await
    }

    /// Applies steps in batches that are as large as they can be. A session's end has no result.
    async fn run(
        &self,
        rule: Rule,
        machine: &Machine<S>,
        steps: Range<usize>,
    ) -> Outcome<Vec<Option<S::Response>>> {
        let mut results = Vec::new();
        for steps in self.steps[steps].chunk_by(|a, b| a.1.is_some() && b.1.is_some()) {
            if let [(context, None)] = steps
                && let Some(session) = context.session()
            {
                rule.call("end_session", machine.end_session(*context, session)).await?;
                results.push(None);
                continue;
            }
            let mut batch = Vec::new();
            for (context, bytes) in steps {
                let command = async { S::decode_command(bytes.clone().unwrap_or_default()) };
                batch.push((*context, ENCODES.call("decoding a command", command).await?));
            }
            let responses = rule.call("apply", machine.apply(batch)).await?;
            RESPONDS.same("counting a batch's responses", &responses.len(), &steps.len())?;
            results.extend(responses.into_iter().map(Some));
        }
        Ok(results)
    }

    /// Applies steps, which must go as they did the first time.
    async fn replay(&self, rule: Rule, machine: &Machine<S>, steps: Range<usize>) -> Outcome {
        for (step, found) in steps.clone().zip(self.run(rule, machine, steps.clone()).await?) {
            if let (Some(found), Some(expected)) = (&found, &self.responses[step]) {
                let index = self.steps[step].0.index();
                rule.same(&format!("the command at index {index}"), found, expected)?;
            }
        }
        self.expect(rule, machine, steps.end).await
    }

    async fn ask(&self, rule: Rule, machine: &Machine<S>) -> Outcome<Vec<S::Answer>> {
        let mut answers = Vec::new();
        for bytes in &self.queries {
            let query = ENCODES.call("decoding a query", async { S::decode_query(bytes.clone()) });
            answers.push(rule.call("query", machine.query(query.await?)).await?);
        }
        Ok(answers)
    }

    /// The state must be the one that this many steps gave.
    async fn expect(&self, rule: Rule, machine: &Machine<S>, steps: usize) -> Outcome {
        for (query, found) in self.ask(rule, machine).await?.iter().enumerate() {
            let what = format!("query {query} after {steps} steps");
            rule.same(&what, found, &self.answers[steps][query])?;
        }
        DEADLINES.same(
            &format!("asking after {steps} steps"),
            &machine.next_deadline(),
            &self.deadlines[steps],
        )
    }
}
