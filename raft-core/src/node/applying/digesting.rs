//! Taking one digest. Whatever goes wrong leaves this node unchecked, and stops nothing.

use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use crate::node::runtime::{Clock, catching};
use crate::protocol::{Report, Taken};
use crate::{Digest, Error, ErrorKind, Service, StateMachine};

/// A cause is sent to every member, so the state machine's text is cut.
const LONGEST_CAUSE: usize = 300;

fn unable(error: Error) -> Report {
    tracing::warn!(cause = ?error.message(), "took no digest, so this node is unchecked");
    Report::Unable(error.message().chars().take(LONGEST_CAUSE).collect())
}

/// Freezes the state, and returns the work of hashing it. `sessions` is the session table's hash.
pub async fn freeze<S: Service>(
    machine: &dyn StateMachine<Service = S>,
    sessions: u128,
    clock: Clock,
) -> BoxFuture<'static, Report> {
    let began = clock.now();
    let freezing = async { machine.digest().await.map_err(Error::state_machine) };
    let hashing = match catching(ErrorKind::StateMachine, freezing).await {
        Ok(Some(hashing)) => hashing.map(|digest| digest.map_err(Error::state_machine)),
        Ok(None) => return ready(Report::Unable("its state machine has no digest".into())).boxed(),
        Err(error) => return ready(unable(error)).boxed(),
    };
    let taken = move |Digest { value, shape }| {
        let cost_millis = clock.now().since(began).as_millis().try_into().unwrap_or(u32::MAX);
        let (value, service_version) = (value ^ sessions, S::VERSION);
        Report::Taken(Taken { value, shape, service_version, cost_millis })
    };
    catching(ErrorKind::StateMachine, hashing).map(move |it| it.map_or_else(unable, taken)).boxed()
}
