//! The data routes.

mod reply;
mod request;
mod watch;

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use http::{Method, StatusCode};
use raft_core::{Consistency, Index, Indexed, Raft};
use raft_http::{ApiError, Body, Server, check_headers};
use raft_kv::{Action, Answer, Command, Kv, MAX_VALUE_SIZE, Outcome, Query};

pub use self::reply::json_of_bytes;
use self::reply::{Reply, condition_failed, invalid, not_found, wrong_method};
use self::request::{number, parameters};
pub use self::watch::Lines;

const DEFAULT_PAGE_SIZE: usize = 1000;
const NO_ROUTE: &str = "no such route; data is under /kv, /incr, /watch and /sessions";

/// Serves the data routes on the node's own port.
pub fn attach(server: &Server, raft: &Raft<Kv>) {
    let routes = Arc::new(Routes { raft: raft.clone(), server: server.clone() });
    server.attach(move |request| {
        let (routes, (head, body)) = (routes.clone(), request.into_parts());
        async move { routes.route(&head, body).await }
    });
}

struct Routes {
    raft: Raft<Kv>,
    server: Server,
}

impl Routes {
    async fn route(&self, head: &Parts, body: Body) -> Result<Reply, ApiError> {
        let path = head.uri.path().strip_prefix('/').unwrap_or_default();
        let (resource, rest) = path.split_once('/').unwrap_or((path, ""));
        let is_key = matches!(resource, "kv" | "incr") && !rest.is_empty();
        let conditions = [IF_MATCH, IF_NONE_MATCH];
        check_headers(&head.method, &head.headers, if is_key { &conditions } else { &[] })?;
        // The rare routes are boxed, because every request allocates room for the largest future.
        let (key, action) = match (resource, &head.method) {
            ("kv", &Method::GET | &Method::HEAD) if rest.is_empty() => {
                return Box::pin(self.list(head)).await;
            }
            ("kv", &Method::GET | &Method::HEAD) => return self.get(head, rest).await,
            ("kv", &Method::PUT) => {
                let (key, lifetime) = (request::key(rest)?, request::lifetime(head.uri.query())?);
                (key, Action::put(self.server.read_body(body, MAX_VALUE_SIZE).await?, lifetime))
            }
            ("kv", &Method::DELETE) => (request::key(rest)?, Action::Delete),
            ("kv", _) if rest.is_empty() => return Ok(wrong_method("GET, HEAD")),
            ("kv", _) => return Ok(wrong_method("GET, HEAD, PUT, DELETE")),
            ("incr", &Method::POST) => (request::key(rest)?, Action::Increment),
            ("incr", _) => return Ok(wrong_method("POST")),
            ("watch", &Method::GET | &Method::HEAD) if rest.is_empty() => {
                return Box::pin(self.watch(head)).await;
            }
            ("watch", _) if rest.is_empty() => return Ok(wrong_method("GET, HEAD")),
            ("sessions", _) => return Box::pin(self.session(&head.method, rest)).await,
            _ => return Err(not_found(NO_ROUTE)),
        };

        if head.method != Method::PUT {
            parameters(head.uri.query(), [])?;
        }
        let command = Command { key, condition: request::condition(&head.headers)?, action };
        let written = match request::request_id(&head.headers)? {
            None => self.raft.propose_indexed(command).await?,
            Some(id) => Box::pin(self.raft.propose_in_session(id, command)).await?,
        };
        answer_write(written)
    }

    async fn get(&self, head: &Parts, key: &str) -> Result<Reply, ApiError> {
        let (key, condition) = (request::key(key)?, request::condition(&head.headers)?);
        let [consistency, min_index] = parameters(head.uri.query(), ["consistency", "min_index"])?;
        let Indexed { value, index, .. } =
            self.read(Query::Get(key), consistency, min_index).await?;
        let reply = match value {
            Answer::Found(entry) => {
                let version = Some(entry.version);
                if condition.if_match.is_some_and(|wanted| !wanted.contains(version)) {
                    condition_failed(version).into_response()
                } else if condition.if_none_match.is_some_and(|known| known.contains(version)) {
                    reply::not_modified(entry.version)
                } else {
                    reply::value(self.server.admit_answer(entry.value)?, entry.version)
                }
            }
            _ => not_found("no such key").into_response(),
        };
        Ok(reply::read_at(reply, index))
    }

    async fn list(&self, head: &Parts) -> Result<Reply, ApiError> {
        let names = ["prefix", "after", "limit", "consistency", "min_index"];
        let [prefix, after, limit, consistency, min_index] = parameters(head.uri.query(), names)?;
        let limit = limit.map(|limit| number("limit", &limit)).transpose()?;
        let query = Query::List {
            prefix: prefix.unwrap_or_default(),
            after: after.unwrap_or_default(),
            limit: limit.map_or(DEFAULT_PAGE_SIZE, NonZeroUsize::get),
        };
        let Indexed { value, index, cursor, .. } = self.read(query, consistency, min_index).await?;
        let Answer::Keys { keys, more } = value else { unreachable!("a list gives keys") };
        let page = self.server.admit_answer(reply::page(&keys, more, index, cursor))?;
        Ok(reply::read_at(reply::json(page), index))
    }

    async fn read(
        &self,
        query: Query,
        consistency: Option<Bytes>,
        min_index: Option<Bytes>,
    ) -> Result<Indexed<Answer>, ApiError> {
        let min_index = min_index.map(|index| number::<Index>("min_index", &index)).transpose()?;
        let consistency = match consistency.as_deref() {
            None | Some(b"linearizable") => Consistency::Linearizable,
            Some(b"lease") => Consistency::Lease,
            Some(b"stale") => Consistency::Stale(Index::new(0)),
            Some(_) => return Err(invalid("consistency is linearizable, lease or stale")),
        };
        if let Some(index) = min_index {
            Box::pin(self.raft.read_barrier(Consistency::Stale(index))).await?;
        }
        Ok(self.raft.query_with(query, consistency).await?)
    }

    async fn session(&self, method: &Method, path: &str) -> Result<Reply, ApiError> {
        let (id, rest) = path.split_once('/').unwrap_or((path, ""));
        let named = || number("the session", id.as_bytes());
        let session = match (method, id, rest) {
            (&Method::POST, "", "") => self.raft.open_session().await?.id,
            (_, "", "") => return Ok(wrong_method("POST")),
            (&Method::POST, _, "keep-alive") => {
                self.raft.keep_session_alive(named()?).await?;
                named()?
            }
            (_, _, "keep-alive") => return Ok(wrong_method("POST")),
            (&Method::DELETE, _, "") => {
                self.raft.close_session(named()?).await?;
                named()?
            }
            (_, _, "") => return Ok(wrong_method("DELETE")),
            _ => return Err(not_found(NO_ROUTE)),
        };
        Ok(reply::json(format!(r#"{{"session":{session}}}"#)))
    }
}

fn answer_write(Indexed { value, index, .. }: Indexed<Outcome>) -> Result<Reply, ApiError> {
    let conflict = |code, message| Err(ApiError::new(StatusCode::CONFLICT, code, message));
    match value {
        Outcome::Stored | Outcome::Deleted => Ok(reply::written(index)),
        Outcome::Incremented(value) => {
            Ok(reply::json(format!(r#"{{"value":{value},"index":{index}}}"#)))
        }
        Outcome::ConditionFailed(version) => Err(condition_failed(version)),
        Outcome::NotANumber => conflict("not_a_number", "the value is not a 64-bit decimal number"),
        Outcome::Overflow => conflict("overflow", "the number is the largest that 64 bits hold"),
    }
}
