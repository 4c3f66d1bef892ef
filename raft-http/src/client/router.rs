//! Finding the cluster, and the node in it to call.

use std::fmt::Display;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hyper::header::HeaderValue;
use hyper::{Method, Response};
use parking_lot::Mutex;
use raft_core::{DatabaseId, Error, ErrorKind, Result, Term};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::Credentials;
use crate::address::Address;
use crate::api::{self, View};
use crate::dial::Names;
use crate::pool::{self, Call, Pool};

/// How long a node has to say what it knows.
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a search goes on for the leader once another member has answered.
const LEADER_WAIT: Duration = Duration::from_millis(200);
/// How often a call that is still waiting checks that its node is still the one to call.
const SUSPICION: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Router {
    pool: Arc<Pool>,
    seeds: Vec<Address>,
    database_id: OnceLock<DatabaseId>,
    known: Mutex<Known>,
    /// Held during a search. It keeps the latest one's end and result for the calls that waited.
    searched: tokio::sync::Mutex<Option<(Instant, Result<Arc<Target>>)>>,
    follower: OnceLock<AbortOnDropHandle<()>>,
}

#[derive(Default)]
struct Known {
    term: Term,
    members: Vec<Address>,
    target: Option<Arc<Target>>,
}

/// The leader, or a member that forwards to it.
pub(super) struct Target {
    pub database_id: DatabaseId,
    address: Address,
    view: View,
}

impl Target {
    fn leads(&self) -> bool {
        self.view.leader == Some(self.view.id)
    }

    fn rank(&self) -> (Term, bool, bool) {
        (self.view.term, self.leads(), self.view.leader.is_some())
    }
}

impl Router {
    pub fn new(
        seeds: Vec<Address>,
        credentials: Credentials,
        database_id: Option<DatabaseId>,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::new(Pool::new(credentials, Some(Names::default()))),
            seeds,
            database_id: database_id.map_or_else(OnceLock::new, OnceLock::from),
            known: Mutex::default(),
            searched: tokio::sync::Mutex::default(),
            follower: OnceLock::new(),
        })
    }

    /// Keeps up with the members even while no call is made, until the router is dropped.
    pub fn follow(self: &Arc<Self>) {
        self.follower
            .get_or_init(|| AbortOnDropHandle::new(tokio::spawn(follow(Arc::downgrade(self)))));
    }

    pub async fn target(&self) -> Result<Arc<Target>> {
        let target = self.known.lock().target.clone();
        match target {
            Some(target) => Ok(target),
            None => self.search().await,
        }
    }

    /// Makes one try. A failure that another node might not have is transient.
    pub async fn call(&self, call: Call) -> Result<Response<Bytes>> {
        let target = self.target().await?;
        let database = HeaderValue::try_from(target.database_id.to_string());
        let database =
            database.map_err(|cause| Error::new(ErrorKind::Internal, cause.to_string()))?;
        let exchange = async {
            let response = self.pool.send(&target.address, call.header(api::DATABASE, database));
            let (head, body) = response.await?.into_parts();
            Ok(Response::from_parts(head, pool::read(body).await?))
        };
        let error: Error = tokio::select! {
            biased;
            result = exchange => match result {
                Ok(response) => return Ok(response),
                Err(error) => error,
            },
            () = self.replaced(&target) => {
                let message = format!("{} stopped answering", target.address);
                Error::new(ErrorKind::LeaderChanged, message).with_outcome_unknown()
            }
        };
        let error = passing(error, &target.address);
        if error.is_transient() && error.kind() != ErrorKind::Overloaded {
            self.distrust(&target);
        }
        Err(error)
    }

    /// Ends once another node is better to call. A frozen node keeps its connections open, and a
    /// plain timeout would also cut off a large command on a slow link.
    async fn replaced(&self, target: &Target) {
        loop {
            sleep(SUSPICION).await;
            let found = Box::pin(self.search()).await;
            if found.is_ok_and(|found| {
                found.view.id != target.view.id && found.view.leader != Some(target.view.id)
            }) {
                return;
            }
        }
    }

    fn distrust(&self, target: &Arc<Target>) {
        self.known.lock().target.take_if(|current| Arc::ptr_eq(current, target));
    }

    async fn search(&self) -> Result<Arc<Target>> {
        let began = Instant::now();
        let mut searched = self.searched.lock().await;
        if let Some((_, result)) = searched.as_ref().filter(|(ended, _)| *ended > began) {
            return result.clone();
        }
        let result = self.ask_everyone().await.map(Arc::new);
        self.known.lock().target = result.as_ref().ok().cloned();
        *searched = Some((Instant::now(), result.clone()));
        result
    }

    /// Asks the seeds, the known members, and the members that those name.
    async fn ask_everyone(&self) -> Result<Target> {
        let mut unasked = [self.known.lock().members.clone(), self.seeds.clone()].concat();
        let (mut asked, mut answers) = (Vec::new(), FuturesUnordered::new());
        let (mut best, mut failures) = (None::<Target>, Vec::new());
        let mut deadline = Instant::now() + 2 * ASK_TIMEOUT;
        loop {
            for address in unasked.drain(..) {
                if !asked.contains(&address) {
                    asked.push(address.clone());
                    answers.push(self.ask(address));
                }
            }
            let Ok(Some((address, view))) = timeout_at(deadline, answers.next()).await else {
                break;
            };
            // A node that was removed still knows who came after it.
            unasked.extend(view.iter().flat_map(addresses));
            match view.and_then(|view| self.accept(&address, view)) {
                Ok(found) if found.leads() && found.view.term >= self.known.lock().term => {
                    best = Some(found);
                    break;
                }
                Ok(found) => {
                    deadline = deadline.min(Instant::now() + LEADER_WAIT);
                    best = best.filter(|best| best.rank() >= found.rank()).or(Some(found));
                }
                Err(error) => {
                    // A new connection resolves the name again, and may reach another node.
                    self.pool.retain(|other| *other != address);
                    failures.push(error);
                }
            }
        }
        let target = best.ok_or_else(|| summarize(&failures))?;
        self.learn(&target.view);
        let members = self.known.lock().members.clone();
        self.pool.retain(|address| *address == target.address || members.contains(address));
        Ok(target)
    }

    async fn ask(&self, address: Address) -> (Address, Result<View>) {
        let silent = |_| Err(Error::new(ErrorKind::Timeout, "no answer"));
        let answer = timeout(ASK_TIMEOUT, self.pool.json::<View>(&address, view_call())).await;
        let view = answer.unwrap_or_else(silent).and_then(|view| match view.database_id {
            Some(theirs) if theirs != *self.database_id.get_or_init(|| theirs) => {
                Err(self.mismatch(theirs))
            }
            _ => Ok(view),
        });
        let view = view.map_err(|error| pool::from_node(&address, error));
        (address, view)
    }

    fn mismatch(&self, theirs: DatabaseId) -> Error {
        let ours = self.database_id.get().unwrap_or(&theirs);
        Error::new(
            ErrorKind::Mismatch,
            format!("it has database {theirs}, but this client's is {ours}"),
        )
    }

    fn accept(&self, address: &Address, view: View) -> Result<Target> {
        let outside =
            || Error::new(ErrorKind::NoLeader, format!("{address} is not a member of a cluster"));
        let database_id = view.database_id.filter(|_| view.serving).ok_or_else(outside)?;
        Ok(Target { database_id, address: address.clone(), view })
    }

    fn learn(&self, view: &View) {
        let mut known = self.known.lock();
        if view.database_id.as_ref() == self.database_id.get()
            && view.term >= known.term
            && !view.members.is_empty()
        {
            known.term = view.term;
            known.members = addresses(view).collect();
        }
    }
}

/// Makes a failure that another node might not have a transient one.
pub(super) fn passing(error: Error, node: impl Display) -> Error {
    if !matches!(error.kind(), ErrorKind::Stopped | ErrorKind::Mismatch | ErrorKind::Storage) {
        return error;
    }
    let passing = Error::new(ErrorKind::Network, format!("{node}: {}", error.message()));
    if error.is_outcome_unknown() { passing.with_outcome_unknown() } else { passing }
}

fn view_call() -> Call {
    Call::new(Method::GET, [api::CLIENT, "view"].concat())
}

fn addresses(view: &View) -> impl Iterator<Item = Address> {
    view.members.iter().filter_map(|member| Address::parse(&member.address).ok())
}

/// The cause is lasting only if every node's is.
fn summarize(failures: &[Error]) -> Error {
    let hopeful = failures.iter().find(|error| error.is_transient()).or(failures.first());
    let kind = hopeful.map(Error::kind).filter(|kind| *kind != ErrorKind::Stopped);
    let causes: Vec<_> = failures.iter().map(Error::message).collect();
    Error::new(
        kind.unwrap_or(ErrorKind::Network),
        format!("no node is usable: {}", causes.join("; ")),
    )
}

/// Keeps one request open at the target, which answers it when the leader or the members change.
async fn follow(router: Weak<Router>) {
    let mut pause = FIRST_PAUSE;
    while let Some(strong) = router.upgrade() {
        let (target, pool) = (strong.target().await, strong.pool.clone());
        drop(strong);
        if let Ok(target) = target {
            let call = view_call().header(api::KNOWN_VIEW, target.view.version);
            let news = pool.json::<View>(&target.address, call).await;
            let Some(router) = router.upgrade() else { return };
            if let Ok(view) = &news {
                router.learn(view);
                pause = FIRST_PAUSE;
            }
            if !(target.leads() && news.is_ok_and(|view| view == target.view)) {
                router.distrust(&target);
            }
        }
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
