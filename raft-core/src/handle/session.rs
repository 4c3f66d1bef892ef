//! The client's half of a session (§6.3): numbering, retrying and keeping alive.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use super::ordered::Queue;
use crate::node::Observable;
use crate::{Error, ErrorKind, Indexed, RequestId, Result, Service, SessionId};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
pub(super) const FIRST_BACKOFF: Duration = Duration::from_millis(2);
pub(super) const LONGEST_BACKOFF: Duration = Duration::from_millis(250);

/// A session that the cluster has just opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OpenedSession {
    /// Its id.
    pub id: SessionId,
    /// How long it outlives its last use.
    pub timeout: Duration,
}

impl OpenedSession {
    /// The values as the cluster gave them.
    pub fn new(id: SessionId, timeout: Duration) -> Self {
        Self { id, timeout }
    }
}

/// A way to reach a cluster: a local [`Raft`](crate::Raft), or a remote client.
///
/// Each method makes one try in bounded time. [`Session`] repeats it while the error is
/// [transient](Error::is_transient), except for [`Stopped`](ErrorKind::Stopped), which means that
/// this host is of no more use.
///
/// An error must be [marked](Error::with_outcome_unknown) unless the try certainly had no effect.
/// Calls may overlap, and any future may be dropped.
#[async_trait]
pub trait SessionHost: Send + Sync + 'static {
    /// The service's types.
    type Service: Service;

    /// Opens a session.
    async fn open(&self) -> Result<OpenedSession>;

    /// Counts as a use of the session.
    async fn keep_alive(&self, session: SessionId) -> Result<()>;

    /// Ends the session.
    async fn close(&self, session: SessionId) -> Result<()>;

    /// Proposes a command, as [`Service::encode_command`] gave it.
    async fn submit(
        &self,
        request: RequestId,
        command: Bytes,
    ) -> Result<Indexed<<Self::Service as Service>::Response>>;

    /// Proposes commands of which each is applied only after every lower number of its session,
    /// and fails with [`OutOfOrder`](ErrorKind::OutOfOrder) if it comes too soon. Returns a result
    /// for each, or one error for all. The default refuses them.
    async fn submit_in_order(
        &self,
        _commands: Vec<(RequestId, Bytes)>,
    ) -> Result<Vec<Result<Indexed<<Self::Service as Service>::Response>>>> {
        Err(Error::new(ErrorKind::Refused, "this session's host does not take ordered commands"))
    }
}

/// Applies each command exactly once, through retries and leader changes.
///
/// Clones share the session, and any number of calls may be under way. It stays alive while a
/// clone exists, and is closed in the background when the last is dropped.
pub struct Session<S: Service> {
    pub(super) inner: Arc<Inner<S>>,
    pub(super) timeout: Duration,
}

pub(super) struct Inner<S: Service> {
    pub id: SessionId,
    pub host: Arc<dyn SessionHost<Service = S>>,
    pub numbers: Observable<Numbers>,
    pub ordered: Queue<S>,
    /// Until when the cluster certainly keeps the session. `None` once it has ended.
    kept_until: Arc<Observable<Option<Instant>>>,
    /// Dropping it tells the keep-alive task to close the session.
    _alive: oneshot::Sender<()>,
}

#[derive(Default)]
pub(super) struct Numbers {
    last: u64,
    open: BTreeSet<u64>,
}

impl Numbers {
    pub fn take(&mut self) -> u64 {
        self.last += 1;
        self.open.insert(self.last);
        self.last
    }

    pub fn confirm(&mut self, sequence: u64) {
        self.open.remove(&sequence);
    }

    /// Running further ahead would push out a response that an earlier call may still need.
    pub fn may_send(&self, sequence: u64) -> bool {
        sequence - self.confirmed() <= RequestId::KEPT_RESPONSES as u64
    }

    pub fn confirmed(&self) -> u64 {
        self.open.first().map_or(self.last, |first| first - 1)
    }
}

/// Confirms its number when the call ends, however it ends.
struct OpenNumber<'a>(&'a Observable<Numbers>, u64);

impl Drop for OpenNumber<'_> {
    fn drop(&mut self) {
        self.0.update(|numbers| numbers.confirm(self.1));
    }
}

impl<S: Service> Session<S> {
    /// Opens a session through `host`, trying for up to 30 s. If the future is dropped, an unused
    /// session may stay until it expires.
    ///
    /// # Errors
    ///
    /// The last try's error.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime with its time driver.
    pub async fn open(host: impl SessionHost<Service = S>) -> Result<Self> {
        Self::open_with_call_timeout(Arc::new(host), None).await
    }

    pub(super) async fn open_with_call_timeout(
        host: Arc<dyn SessionHost<Service = S>>,
        call_timeout: Option<Duration>,
    ) -> Result<Self> {
        let call_timeout = call_timeout.unwrap_or(DEFAULT_TIMEOUT).min(LONGEST_TIMEOUT);
        let (sent, OpenedSession { id, timeout }) =
            retry(Instant::now() + call_timeout, || timed(host.open())).await?;
        let lifetime = timeout.clamp(4 * FIRST_BACKOFF, LONGEST_TIMEOUT);
        let kept_until = Arc::<Observable<_>>::default();
        kept_until.update(|until| *until = Some(kept_until_after(sent, lifetime)));
        let keeper = Keeper { host: host.clone(), id, lifetime, kept_until: kept_until.clone() };
        let (_alive, dropped) = oneshot::channel();
        let (numbers, ordered) = (Observable::default(), Queue::new());
        let inner = Arc::new(Inner { id, host, numbers, ordered, kept_until, _alive });
        tokio::spawn(keeper.run(Arc::downgrade(&inner), dropped));
        Ok(Self { inner, timeout: call_timeout })
    }

    /// The id that the state machine sees in [`Context::session`](crate::Context::session).
    pub fn id(&self) -> SessionId {
        self.inner.id
    }

    /// Sets how long each call through this clone keeps trying. The default is 30 s.
    #[must_use]
    pub fn with_call_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// Applies a command exactly once, and returns its response. If the future is dropped, the
    /// command is applied at most once.
    ///
    /// # Errors
    ///
    /// The last try's error, once the timeout is over or the cause is lasting. After
    /// [`SessionExpired`](ErrorKind::SessionExpired), open a new session. The outcome is unknown
    /// if that of any try was.
    pub async fn propose(&self, command: S::Command) -> Result<S::Response> {
        Ok(self.propose_indexed(command).await?.value)
    }

    /// Like [`propose`](Self::propose), and also tells the command's index.
    ///
    /// # Errors
    ///
    /// As for `propose`.
    pub async fn propose_indexed(&self, command: S::Command) -> Result<Indexed<S::Response>> {
        let deadline = Instant::now() + self.timeout;
        let Inner { id, host, numbers, .. } = &*self.inner;
        let encoded = encode_command::<S>(&command)?;
        drop(command);
        let sequence = numbers.update(Numbers::take);
        let _open = OpenNumber(numbers, sequence);

        let room = numbers.wait(|numbers| numbers.may_send(sequence).then_some(()));
        timeout_at(deadline, room).await.map_err(|_| held_up())?;
        retry(deadline, || {
            let request =
                RequestId::new(*id, sequence).confirming(numbers.read(Numbers::confirmed));
            host.submit(request, encoded.clone())
        })
        .await
    }

    /// Waits until the session has ended, or may have: the cluster has not confirmed it for
    /// most of `session_timeout`. Stop using what the session holds then. The future may be
    /// dropped.
    ///
    /// It returns before an expiry, unless this process is paused. A close by somebody else is
    /// noticed at the next keep-alive, within a quarter of the timeout.
    pub async fn lost(&self) {
        let kept_until = &self.inner.kept_until;
        while let Some(until) = kept_until.read(|it| it.filter(|until| Instant::now() < *until)) {
            let _ = timeout_at(until, kept_until.wait(|it| it.is_none().then_some(()))).await;
        }
    }

    /// Ends the session now, for every clone. One that has ended already is no error. If the
    /// future is dropped, it may end or not.
    ///
    /// # Errors
    ///
    /// The last try's error. The session then expires by itself.
    pub async fn close(self) -> Result<()> {
        let Inner { id, host, kept_until, .. } = &*self.inner;
        kept_until.update(|until| *until = None);
        match retry(Instant::now() + self.timeout, || host.close(*id)).await {
            Err(error) if error.kind() != ErrorKind::SessionExpired => Err(error),
            _ => Ok(()),
        }
    }
}

pub(super) fn encode_command<S: Service>(command: &S::Command) -> Result<Bytes> {
    S::encode_command(command).map_err(|cause| {
        Error::new(ErrorKind::InvalidRequest, format!("the command does not encode: {cause}"))
    })
}

/// Keeps a session alive, and closes it once its last handle is gone.
struct Keeper<S: Service> {
    host: Arc<dyn SessionHost<Service = S>>,
    id: SessionId,
    lifetime: Duration,
    kept_until: Arc<Observable<Option<Instant>>>,
}

impl<S: Service> Keeper<S> {
    async fn run(self, session: Weak<Inner<S>>, dropped: oneshot::Receiver<()>) {
        tokio::select! {
            biased;
            _ = dropped => {}
            () = self.renew() => {}
        }
        if session.strong_count() == 0 {
            // If this fails, the session expires.
            let _ = self.host.close(self.id).await;
        }
    }

    async fn renew(&self) {
        let period = self.lifetime / 4;
        loop {
            sleep(period).await;
            let renewed = retry(Instant::now() + period, || timed(self.host.keep_alive(self.id)));
            match renewed.await.map_err(|error| error.kind()) {
                Ok((sent, ())) => self.kept_until.update(|until| {
                    *until = until.and(Some(kept_until_after(sent, self.lifetime)))
                }),
                Err(ErrorKind::SessionExpired) => return self.kept_until.update(|it| *it = None),
                Err(ErrorKind::Stopped) => return,
                Err(_) => {}
            }
        }
    }
}

/// The margin covers rounding, a late timer, and clocks that drift by the default 10%.
fn kept_until_after(used: Instant, lifetime: Duration) -> Instant {
    used + lifetime - lifetime / 8
}

/// Also tells when the call began, which is before the cluster can have counted it as a use.
async fn timed<T>(call: impl Future<Output = Result<T>>) -> Result<(Instant, T)> {
    let sent = Instant::now();
    Ok((sent, call.await?))
}

pub(super) fn held_up() -> Error {
    Error::new(ErrorKind::Overloaded, "the session's earlier calls did not end in time")
}

pub(super) fn timed_out() -> Error {
    Error::new(ErrorKind::Timeout, "the session's call timed out").with_outcome_unknown()
}

pub(super) fn is_hopeful(error: &Error) -> bool {
    error.is_transient() && error.kind() != ErrorKind::Stopped
}

async fn retry<T, F>(deadline: Instant, mut attempt: impl FnMut() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let (mut unknown, mut backoff) = (false, FIRST_BACKOFF);
    loop {
        let error = match timeout_at(deadline, attempt()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error,
            Err(_) => timed_out(),
        };
        unknown |= error.is_outcome_unknown();
        if !is_hopeful(&error) || Instant::now() + backoff >= deadline {
            return Err(error.unknown_if(unknown));
        }
        sleep(backoff).await;
        backoff = (backoff * 2).min(LONGEST_BACKOFF);
    }
}

impl<S: Service> Clone for Session<S> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), timeout: self.timeout }
    }
}

impl<S: Service> fmt::Debug for Session<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("id", &self.id()).finish_non_exhaustive()
    }
}
