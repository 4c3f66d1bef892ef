//! Client sessions (§6.3).

use super::stage::*;
use crate::RequestId;
use crate::testing::rig::Write;

const LIFETIME: Duration = Duration::from_secs(2);

async fn found(stage: &Stage) {
    stage
        .found_with_config(3, config().session_timeout(LIFETIME).request_timeout(TIMEOUT * 4))
        .await;
}

fn is_answer(frame: &Frame) -> bool {
    matches!(frame.message(), Message::Answers(_))
}

#[test]
fn command_is_applied_once_through_a_failover() {
    tell(async |stage| {
        found(stage).await;
        let session = stage.node(C).session().await.unwrap();
        let answers = stage.hold(is_answer);
        let kill = async {
            stage.until("A has applied it", || answers.count() > 0).await;
            stage.crash(A, Crash::Kill);
            answers.stop();
        };
        let (response, ()) =
            tokio::join!(stage.checked_write(0, |it| session.propose_indexed(it)), kill);
        assert!(response.is_ok() && reached(Rare::SessionReplay) && stage.applied() == 1);
    });
}

#[test]
fn session_survives_snapshots_and_a_restart_of_every_node() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.isolate(C);
        let request = RequestId::new(stage.node(A).open_session().await.unwrap().id, 1);
        let send =
            async |id| stage.node(id).propose_in_session(request, Write(1000, "once".into())).await;
        let first = send(A).await.unwrap();
        stage.leave_behind(C).await;
        stage.heal();
        stage.settle([C]).await;

        for id in [A, B, C] {
            stage.restart(id).await;
        }
        stage.elect(C).await;
        assert!(stage.view(C).first_log_index > first.index, "C has it only from the snapshot");
        assert_eq!(send(C).await, Ok(first));
    });
}

#[test]
fn wall_clocks_that_jump_expire_nobody() {
    tell(async |stage| {
        found(stage).await;
        let session = stage.node(A).open_session().await.unwrap().id;
        for next in [B, C, A] {
            stage.node(A).transfer_leadership(Some(next.into())).await.unwrap();
            stage.put(next).await;
        }
        // Around the circle, the time in the log must have jumped forward at least once.
        let clocks = [A, B].map(|id| stage.view(id).elections.last().unwrap().unix_millis);
        assert!(Duration::from_millis(clocks[0].abs_diff(clocks[1])) > LIFETIME * 10);
        stage.node(A).keep_session_alive(session).await.unwrap();
    });
}

#[test]
fn live_handle_outlasts_an_unused_session() {
    tell(async |stage| {
        found(stage).await;
        let node = stage.node(B);
        let (live, unused) = (node.session().await.unwrap(), node.open_session().await.unwrap().id);
        sleep(LIFETIME * 3).await;
        assert_refused(node.keep_session_alive(unused).await, ErrorKind::SessionExpired, "expired");
        stage.checked_write(0, |write| live.propose_indexed(write)).await.unwrap();

        drop(live);
        sleep(TIMEOUT).await;
        assert_eq!(stage.metrics(A).sessions, 0);
    });
}

#[test]
fn expiry_says_outcome_unknown_only_if_an_earlier_try_may_have_applied() {
    tell(async |stage| {
        found(stage).await;
        let session = stage.node(B).session().await.unwrap();
        let send = async || stage.checked_write(0, |write| session.propose_indexed(write)).await;
        let answers = stage.hold(is_answer);
        let outage = async {
            stage.until("A has applied it", || answers.count() > 0).await;
            stage.isolate(B);
            stage.until("the session expires", || stage.metrics(A).sessions == 0).await;
            answers.stop();
            stage.heal();
        };
        let error = tokio::join!(send(), outage).0.unwrap_err();
        assert!(error.kind() == ErrorKind::SessionExpired && error.is_outcome_unknown());
        assert_refused(send().await, ErrorKind::SessionExpired, "expired");
    });
}

#[test]
fn copy_gets_its_response_though_the_next_batch_drops_it() {
    tell(async |stage| {
        found(stage).await;
        let handle = stage.node(A).session().await.unwrap();
        let session = handle.id();
        let send = |request: RequestId| {
            let (node, write) = (stage.node(A), Write(1000 + request.sequence(), "once".into()));
            tokio::spawn(async move { node.propose_in_session(request, write).await })
        };
        let first = send(RequestId::new(session, 1)).await.unwrap().unwrap();

        // Both wait behind a stalled command, and so reach the applier together.
        stage.stall_apply(A, true);
        stage.begin_write(A, 0).await;
        sleep(HEARTBEAT).await;
        let batches = stage.log(A).len();
        let copy = send(RequestId::new(session, 1));
        sleep(HEARTBEAT).await;
        let next = send(RequestId::new(session, 2).confirming(1));
        sleep(HEARTBEAT).await;
        assert_eq!(stage.log(A).len(), batches + 2);
        assert_eq!(stage.view(A).commit_index, stage.view(A).last_log_index);

        stage.stall_apply(A, false);
        assert_eq!(copy.await.unwrap(), Ok(first));
        next.await.unwrap().unwrap();
        let late = send(RequestId::new(session, 1)).await.unwrap();
        assert_refused(late, ErrorKind::ResponseForgotten, "no longer keeps");
    });
}
