//! Starting a node: load, check, restore or resume, listen.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::BoxFuture;
use tracing::Instrument;

use crate::format::{HardState, PartInfo, Profile, seal};
use crate::ids::{Incarnation, Seat};
use crate::link::{Receiver, Transport};
use crate::node::applying::Applier;
use crate::node::driver::{Driver, Started};
use crate::node::links::Incoming;
use crate::node::log_reader::{load, new_log};
use crate::node::resuming::resume;
use crate::node::runtime::{Environment, Tasks, catching, supervised};
use crate::node::service_state::ServiceState;
use crate::node::shared::{Event, Shared};
use crate::node::snapshots::{watch_state, watch_storage};
use crate::protocol::{Joiner, Loaded, Protocol};
use crate::snapshot::Held;
use crate::{
    Config, Error, ErrorKind, LogWrite, NodeId, RaftStorage, Result, Service, StateMachine,
};

/// How much of the snapshot is checked before the node starts. The rest is checked afterwards,
/// so that the time to start does not grow with the state.
const CHECKED_AT_START: u64 = 128 << 20;
/// Keeps that later check to about 128 MiB a second.
const PAUSE_PER_CHUNK: Duration = Duration::from_millis(8);

/// Has the network pass its frames to the node.
pub type Listen =
    Box<dyn FnOnce(Arc<Shared>, Arc<dyn Receiver>) -> BoxFuture<'static, io::Result<()>> + Send>;

pub struct Parts<S: Service> {
    pub id: NodeId,
    pub config: Config,
    pub storage: Arc<dyn RaftStorage>,
    pub network: Arc<dyn Transport>,
    pub listen: Listen,
    pub machine: Arc<dyn StateMachine<Service = S>>,
    pub join: Vec<String>,
    pub may_move: bool,
    pub profile: Profile,
    pub environment: Environment,
}

pub async fn start<S: Service>(parts: Parts<S>) -> Result<(Arc<Shared>, Arc<ServiceState<S>>)> {
    let span = tracing::error_span!("raft", node = %parts.id);
    let (storage, machine) = (parts.storage.clone(), parts.machine.clone());
    let started = assemble(parts).instrument(span).await;
    if started.is_err() {
        machine.close().await;
        storage.close().await;
    }
    started
}

async fn assemble<S: Service>(parts: Parts<S>) -> Result<(Arc<Shared>, Arc<ServiceState<S>>)> {
    let Parts {
        id,
        config,
        storage,
        network,
        listen,
        machine,
        join,
        may_move,
        profile,
        environment,
    } = parts;
    let Environment { seed, clock, newest_version, supervisor } = environment;
    let profile = Profile { wire_versions: [1, newest_version], ..profile };
    let shared = Arc::new(Shared::new(id, config.clone(), clock, seed));
    let mut loaded = open(&*storage, &shared, machine.format()).await?;
    let stored_snapshots = storage.snapshots().await.map_err(Error::storage)?;

    let failed = shared.clone();
    let mut tasks =
        Tasks::new(supervisor.clone(), move |error| failed.notify(Event::Failed(error)));
    let service = Arc::new(ServiceState::new(machine.clone()));
    let mut applier = Applier::new(machine.clone(), shared.clone(), service.clone());
    let resuming = resume(machine.in_place(), &*storage, &mut loaded);
    if let Some((manifest, mark)) = catching(ErrorKind::StateMachine, resuming).await? {
        applier.resume(&manifest, mark)?;
    } else {
        let storage = storage.clone();
        let held = loaded.snapshot.clone().map(|manifest| Held { storage, manifest });
        if let Some(held) = &held {
            verify(held, &mut tasks).await?;
        }
        catching(ErrorKind::StateMachine, applier.restore(held.as_ref())).await?;
    }
    shared.applied_before.store(loaded.bookmark.applied.index.get(), Ordering::Relaxed);
    if let Some(applied) = loaded.bookmark.failed_after {
        applier.apply_singly(applied, loaded.log.last().index);
    }
    tasks.spawn(ErrorKind::Storage, watch_storage(storage.clone(), shared.clone()));
    tasks.spawn(ErrorKind::StateMachine, watch_state(service.clone(), shared.clone()));

    tracing::info!(
        address = ?profile.address,
        storage = ?storage.name(),
        database = loaded.state.database.map(tracing::field::display),
        term = %loaded.state.term,
        last_index = %loaded.log.last().index,
        "starting",
    );
    shared.status.update(|status| status.address = profile.address.to_string());
    let joiner = Joiner::new(join.into_iter().map(Into::into).collect(), may_move);
    let (seed, now) = (shared.random(), clock.now());
    let protocol = Protocol::new(config, profile, S::VERSION, joiner, loaded, seed, now);
    let receiver = Arc::new(Incoming::<S>::new(shared.clone(), newest_version));
    let driver = Driver::new(Started {
        protocol,
        applier,
        stored_snapshots,
        in_place: machine.in_place().is_some(),
        shared: shared.clone(),
        service: service.clone(),
        storage,
        network,
        supervisor: supervisor.clone(),
        tasks,
    });
    let listening = listen(shared.clone(), receiver).await;
    listening
        .map_err(|cause| Error::new(ErrorKind::Network, format!("the network failed: {cause}")))?;
    tokio::spawn(supervised(supervisor.as_deref(), driver.run()));
    Ok((shared, service))
}

/// Loads the storage if it is this node's, or claims it with a new incarnation if it is unused.
async fn open(storage: &dyn RaftStorage, shared: &Shared, format: String) -> Result<Loaded> {
    let Some(loaded) = load(storage, &shared.config).await? else {
        let seat = Seat { id: shared.id, incarnation: Incarnation(shared.random()) };
        let state = HardState::new(seat, format);
        let write = LogWrite { state: Some(seal(&state)), ..LogWrite::default() };
        storage
            .write(write)
            .await
            .map_err(|cause| Error::storage(cause).context(storage.name()))?;
        let log = new_log(&state, None, &shared.config);
        return Ok(Loaded { log, state, snapshot: None, bookmark: Default::default() });
    };
    let (name, state, id) = (storage.name(), &loaded.state, shared.id);
    let message = if state.seat.id != id {
        let owner = state.seat.id;
        format!(
            "{name} belongs to node {owner}, not {id}; start it as node {owner}, or use another \
             storage"
        )
    } else if state.format != format {
        format!(
            "{name} holds the state format {:?}, but this state machine has {format:?}; use the \
             kind of state machine that wrote it",
            state.format,
        )
    } else {
        return Ok(loaded);
    };
    Err(Error::new(ErrorKind::Mismatch, message))
}

async fn verify(held: &Held, tasks: &mut Tasks) -> Result<()> {
    let mut parts = held.manifest.parts.clone();
    parts.sort_by_key(|part| part.size);
    let (mut size, mut later) = (0u64, Vec::<PartInfo>::new());
    for part in parts {
        size = size.saturating_add(part.size);
        if size <= CHECKED_AT_START {
            held.verify(&part).await?;
        } else {
            later.push(part);
        }
    }
    let held = held.clone();
    tasks.spawn(ErrorKind::Storage, async move {
        for part in later {
            let mut chunks = held.read(&part);
            while chunks.try_next().await.map_err(Error::storage)?.is_some() {
                tokio::time::sleep(PAUSE_PER_CHUNK).await;
            }
        }
        Ok(())
    });
    Ok(())
}
