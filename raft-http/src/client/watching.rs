//! Following a cluster from outside. Each request is short and says where the client is, so any
//! member can take the next one.

use bytes::Bytes;
use futures::stream;
use hyper::header::HeaderValue;
use raft_core::{Changes, Digest, Emits, Index, Indexed, Result, Service};
use tokio::time::Instant;

use super::{Client, host, retry, unencodable};
use crate::api::POLL;

impl<S: Service> Client<S> {
    /// Every event after an entry, as [`Raft::subscribe`](raft_core::Raft::subscribe) gives them.
    /// It moves to another member by itself, with no gap and no repeat. It also ends if no member
    /// serves for the client's timeout.
    pub fn subscribe(&self, after: Index) -> Changes<Vec<S::Event>>
    where
        S: Emits,
    {
        let (router, patience) = (self.router.clone(), self.timeout + POLL);
        Changes::of_pages::<S, _>(after, move |after| {
            let router = router.clone();
            async move { retry(Instant::now() + patience, || host::events(&router, after)).await }
        })
    }

    /// The answers to a query, as [`Raft::watch_query`](raft_core::Raft::watch_query) gives them.
    /// It moves to another member by itself, and never back to an older answer. It also ends if no
    /// member serves for the client's timeout.
    ///
    /// While nothing changes, it costs a linearizable read about once a second.
    pub fn watch_query(&self, query: S::Query) -> Changes<S::Answer> {
        let query = S::encode_query(&query).map_err(|cause| unencodable("query", cause));
        let watch = Watch { client: self.clone(), query, tag: None, digest: None };
        Changes::new(stream::unfold(watch, async |mut watch| Some((watch.next().await, watch))))
    }
}

struct Watch<S: Service> {
    client: Client<S>,
    query: Result<Bytes>,
    tag: Option<HeaderValue>,
    /// Two releases may give one answer different tags.
    digest: Option<Digest>,
}

impl<S: Service> Watch<S> {
    async fn next(&mut self) -> Result<Indexed<S::Answer>> {
        let (Client { router, timeout, .. }, query) = (&self.client, self.query.clone()?);
        loop {
            let ask = || host::watch::<S>(router, query.clone(), self.tag.clone());
            let Some((answer, tag)) = retry(Instant::now() + *timeout + POLL, ask).await? else {
                continue;
            };
            let digest = Some(Digest::of_ordered(&answer.value).map_err(host::undecodable)?);
            self.tag = tag;
            if digest != self.digest {
                self.digest = digest;
                return Ok(answer);
            }
        }
    }
}
