//! Following a state: its events, and the answers to a query.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use tokio::time::{sleep, timeout};

use super::session::is_hopeful;
use crate::node::ServiceState;
use crate::{
    BoxError, Changes, Consistency, Digest, Emits, Error, ErrorKind, EventPage, Index, Indexed,
    Node, Raft, Result, Service,
};

/// A subscriber moves its cursor on this often while there are no events.
const LONGEST_READ: Duration = Duration::from_secs(5);

impl Node {
    /// The next encoded events after an entry, for a route of your own. It waits up to `wait` for
    /// the first, and then returns an empty page. A page has about 64 KiB at most, unless one
    /// entry has more. [`Raft::subscribe`] is the simpler way.
    ///
    /// # Errors
    ///
    /// [`TooOld`](ErrorKind::TooOld) if this node no longer has them all.
    pub async fn read_events(&self, after: Index, wait: Duration) -> Result<EventPage> {
        let shared = &self.shared;
        if !wait.is_zero() {
            let news = shared.history.wait(|history| history.has_news(after).then_some(()));
            let _ = timeout(wait, shared.watching(news)).await;
        }
        let applied = shared.status.read(|status| status.applied_index);
        shared.history.read(|history| history.read(after, applied))
    }
}

impl<S: Service> Raft<S> {
    /// Every [event](Emits) after an entry, in order, with those of one entry together. Start from
    /// a read's [`cursor`](Indexed::cursor), and resume from an item's, on any member.
    ///
    /// It waits while this node lags or is cut off. It ends with [`TooOld`](ErrorKind::TooOld) if
    /// the node lacks some of the events: they have left its `event_history_size`, or lie before
    /// the snapshot that it started from or received. Then read the state again.
    pub fn subscribe(&self, after: Index) -> Changes<Vec<S::Event>>
    where
        S: Emits,
    {
        let node = Node::clone(self);
        Changes::of_pages::<S, _>(after, move |after| {
            let node = node.clone();
            async move { node.read_events(after, LONGEST_READ).await }
        })
    }

    /// The answer to a query, and then another each time that it changes. The first sees every
    /// write acknowledged before it is polled. A reader that is slow skips to the latest.
    ///
    /// It runs the query after each run of commands, so keep that cheap. It waits through
    /// elections, and ends if the query fails or the node stops.
    ///
    /// ```
    #[doc = example!()]
    /// let mut totals = raft.watch_query(());
    /// assert_eq!(totals.recv().await?.value, 0);
    /// raft.propose(5).await?;
    /// assert_eq!(totals.recv().await?.value, 5);
    /// # Ok(()) }
    /// ```
    pub fn watch_query(&self, query: S::Query) -> Changes<S::Answer> {
        let query = S::encode_query(&query).map_err(unconvertible);
        let watch =
            Watch { node: Node::clone(self), service: self.service().clone(), query, last: None };
        Changes::new(stream::unfold(watch, async |mut watch| Some((watch.next().await, watch))))
    }
}

fn unconvertible(cause: BoxError) -> Error {
    Error::new(ErrorKind::InvalidRequest, format!("the query does not survive encoding: {cause}"))
}

struct Watch<S: Service> {
    node: Node,
    service: Arc<ServiceState<S>>,
    /// Encoded, since a query need not be `Clone`.
    query: Result<Bytes>,
    /// The latest answer's cursor and digest.
    last: Option<(Index, Digest)>,
}

impl<S: Service> Watch<S> {
    async fn next(&mut self) -> Result<Indexed<S::Answer>> {
        loop {
            let answer = match self.ask().await {
                Err(error) if is_hopeful(&error) => {
                    sleep(self.node.shared.config.heartbeat_interval()).await;
                    continue;
                }
                answer => answer?,
            };
            let digest = Digest::of_ordered(&answer.value).map_err(Error::state_machine)?;
            let is_news = self.last.as_ref().is_none_or(|(_, last)| *last != digest);
            self.last = Some((answer.cursor, digest));
            if is_news {
                return Ok(answer);
            }
        }
    }

    async fn ask(&self) -> Result<Indexed<S::Answer>> {
        let Self { node, service, query, last } = self;
        let query = S::decode_query(query.clone()?).map_err(unconvertible)?;
        let applied = match last {
            None => node.read_barrier(Consistency::Linearizable).await?,
            Some((seen, _)) => {
                let later = node.wait(|status| Some(status.applied_index).filter(|it| it > seen));
                node.shared.watching(later).await?
            }
        };
        service.query(&node.shared, query, applied).await
    }
}
