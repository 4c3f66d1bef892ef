//! A network of direct calls: nothing is encoded or copied.

use std::sync::{Arc, OnceLock};

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, VoteRequest,
    VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};

use crate::{Raft, Types};

type Rpc<T> = Result<T, RPCError<Types>>;

#[derive(Clone)]
pub struct Router {
    nodes: Arc<OnceLock<Vec<Raft>>>,
    pipeline: bool,
}

pub struct Peer {
    raft: Raft,
    pipeline: bool,
}

impl Router {
    pub fn new(pipeline: bool) -> Self {
        Self { nodes: Arc::default(), pipeline }
    }

    /// Takes the nodes in order of id, from 0.
    pub fn connect(&self, nodes: Vec<Raft>) {
        self.nodes.get_or_init(|| nodes);
    }
}

impl RaftNetworkFactory<Types> for Router {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Peer {
        let nodes = self.nodes.get().expect("nodes are connected before they are initialized");
        Peer { raft: nodes[target as usize].clone(), pipeline: self.pipeline }
    }
}

fn gone(cause: impl std::error::Error + 'static) -> RPCError<Types> {
    Unreachable::new(&cause).into()
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = u64;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Rpc<AppendEntriesResponse<Types>> {
        self.raft.append_entries(request).await.map_err(gone)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Rpc<BoxStream<'s, Rpc<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        if !self.pipeline {
            return stream_append_sequential(self, requests, option);
        }
        async { Ok(self.raft.stream_append(requests).map_err(gone).boxed()) }.boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        self.raft.vote(request).await.map_err(gone)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, u64>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let installed = self.raft.install_full_snapshot(vote, snapshot).await;
        installed.map_err(|cause| Unreachable::new(&cause).into())
    }
}
