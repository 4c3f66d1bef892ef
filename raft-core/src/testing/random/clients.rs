//! Clients that write and read on any node, with and without sessions.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::Instant;

use super::plan::{Plan, QUERIES};
use crate::testing::rig::{Cluster, Ledger, Seen, TOP_SPEED, Write};
use crate::{
    Consistency, Error, ErrorKind, Indexed, NodeId, RequestId, Result, Session, SessionHost,
    SessionId,
};

struct Client {
    cluster: Cluster,
    plan: Plan,
    /// The latest that this client has seen.
    latest: Indexed<Seen>,
    session: Option<Session<Ledger>>,
    /// A session used by hand: its id, its last number, and when its last acknowledged use began.
    manual: Option<(SessionId, u64, Instant)>,
}

pub async fn run(cluster: Cluster, plan: Plan, end: Instant) {
    let latest = Indexed::new(Seen::default(), 0.into());
    let mut client = Client { cluster, plan, latest, session: None, manual: None };
    while Instant::now() < end {
        let world = client.cluster.world.clone();
        let pause = if world.chance(0.3) { 0 } else { client.plan.client_pause };
        tokio::time::sleep(Duration::from_millis(world.draw(0..=pause).max(1))).await;
        let count = world.pick(&[1, 1, 1, 2, 5]);
        let results = match world.draw(0..=9) {
            0..=3 => join_all((0..count).map(|_| client.read(client.node()))).await,
            4..=5 if client.plan.uses_sessions => client.write_in_session(count).await,
            6 if client.plan.uses_sessions => vec![client.write_copies().await],
            _ => {
                let node = client.node();
                join_all((0..count).map(|_| client.cluster.write(node, client.size()))).await
            }
        };
        let seen = results.into_iter().flatten().chain([client.latest.clone()]);
        client.latest = seen.max_by_key(|seen| seen.value.position).unwrap_or(client.latest);
        // This is where a stale read is most likely, and chance alone seldom comes here.
        if let Some(deposed) = client.cluster.deposed_leader() {
            let _ = client.read(deposed).await;
        }
    }
}

fn any_node(cluster: &Cluster) -> NodeId {
    let leader = cluster.leader().filter(|_| cluster.world.chance(0.3));
    leader.unwrap_or_else(|| cluster.world.pick(&cluster.ids()))
}

impl Client {
    fn node(&self) -> NodeId {
        any_node(&self.cluster)
    }

    fn size(&self) -> usize {
        self.cluster.world.draw(0..=self.plan.largest_command) as usize
    }

    async fn read(&self, node: NodeId) -> Result<Indexed<Seen>> {
        let world = &self.cluster.world;
        let kinds =
            [Consistency::Linearizable, Consistency::Lease, Consistency::Stale(self.latest.index)];
        let (consistency, query) = (world.pick(&kinds), world.draw(0..=QUERIES - 1));
        self.cluster.read(node, consistency, query, self.latest.value.position).await
    }

    async fn write_in_session(&mut self, count: u64) -> Vec<Result<Indexed<Seen>>> {
        let patience = self.plan.longest_timeout() * 8;
        let session = match self.session.take() {
            Some(session) => session,
            None => {
                match tokio::time::timeout(patience, Session::open(AnyNode(self.cluster.clone())))
                    .await
                {
                    Ok(Ok(session)) => session.with_call_timeout(patience),
                    _ => return Vec::new(),
                }
            }
        };
        let write =
            |_| self.cluster.checked_write(self.size(), |write| session.propose_indexed(write));
        let results = match self.plan.keeps_order && self.cluster.world.chance(0.7) {
            true => self.cluster.write_in_order(&session, 2 * count, self.size()).await,
            false => join_all((0..count).map(write)).await,
        };
        let expired =
            results.iter().any(|it| matches!(it, Err(e) if e.kind() == ErrorKind::SessionExpired));
        self.session = Some(session).filter(|_| !expired && self.cluster.world.chance(0.9));
        results
    }

    /// Sends two copies of one command, with no keep-alives between commands.
    async fn write_copies(&mut self) -> Result<Indexed<Seen>> {
        let (cluster, began) = (&self.cluster, Instant::now());
        let (session, last, used) = match self.manual.take() {
            Some(manual) => manual,
            None => (
                cluster.call(self.node(), async |raft| raft.open_session().await).await?.id,
                0,
                began,
            ),
        };
        let request = RequestId::new(session, last + 1);
        let send = async |write: Write| {
            let copy = async |write| {
                cluster.world.pause(cluster.world.pick(&[0, 0, 300])).await;
                cluster
                    .call(self.node(), async |raft| raft.propose_in_session(request, write).await)
                    .await
            };
            match futures::future::join(copy(write.clone()), copy(write)).await {
                (Ok(first), Ok(second)) if first != second => {
                    let rule = "every copy of a command gets the first response";
                    cluster.world.check(Err((rule, format!("{first:?} and {second:?}"))));
                    Ok(first)
                }
                (Ok(response), _) | (_, Ok(response)) => Ok(response),
                // A copy whose response was forgotten says only that it was not itself applied.
                (Err(first), Err(second)) => {
                    let doubt = |e: &Error| {
                        e.is_outcome_unknown() || e.kind() == ErrorKind::ResponseForgotten
                    };
                    let unknown = doubt(&first) || doubt(&second);
                    Err(first.unknown_if(unknown))
                }
            }
        };
        let result = cluster.checked_write(self.size(), send).await;
        match &result {
            Err(error) if error.kind() == ErrorKind::SessionExpired => {
                if used.elapsed().mul_f64(TOP_SPEED) + Duration::from_millis(2)
                    < self.plan.session_timeout
                {
                    let detail = format!("session {session} lasted {:?}", used.elapsed());
                    cluster.world.check(Err(("a session does not expire early", detail)));
                }
            }
            Err(_) => self.manual = Some((session, last + 1, used)),
            Ok(_) => self.manual = Some((session, last + 1, began)),
        }
        result
    }
}

/// A remote client, which tries another node each time.
struct AnyNode(Cluster);

impl AnyNode {
    async fn call<T, F>(&self, call: impl FnOnce(crate::Raft<Ledger>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.0.call(any_node(&self.0), call).await.map_err(try_another)
    }
}

fn try_another(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Stopped => {
            Error::new(ErrorKind::Network, "stopping").unknown_if(error.is_outcome_unknown())
        }
        _ => error,
    }
}

#[async_trait]
impl SessionHost for AnyNode {
    type Service = Ledger;

    async fn open(&self) -> Result<crate::OpenedSession> {
        self.call(|raft| async move { raft.open().await }).await
    }

    async fn keep_alive(&self, session: SessionId) -> Result<()> {
        self.call(|raft| async move { raft.keep_alive(session).await }).await
    }

    async fn close(&self, session: SessionId) -> Result<()> {
        self.call(|raft| async move { raft.close(session).await }).await
    }

    async fn submit(&self, request: RequestId, command: Bytes) -> Result<Indexed<Seen>> {
        self.call(|raft| async move { raft.submit(request, command).await }).await
    }

    /// Each command may take a way of its own, so that only the cluster keeps their order.
    async fn submit_in_order(
        &self,
        commands: Vec<(RequestId, Bytes)>,
    ) -> Result<Vec<Result<Indexed<Seen>>>> {
        let send = async |group: &[(RequestId, Bytes)]| {
            let sent = self.call(|raft| async move { raft.submit_in_order(group.to_vec()).await });
            let results = sent.await.unwrap_or_else(|error| vec![Err(error); group.len()]);
            results.into_iter().map(|result| result.map_err(try_another))
        };
        let groups = commands.chunks(self.0.world.pick(&[1, 3, usize::MAX])).map(send);
        Ok(join_all(groups.collect::<Vec<_>>()).await.into_iter().flatten().collect())
    }
}
