//! Hosts, and what can be done to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::check::require;
use super::disk::{INJECTED_FAILURE, SimStorage, lose_power};
use super::disk_image::Disk;
use super::ledger::{Ledger, Machine};
use super::network::{Network, SimNetwork};
use super::process::Process;
use super::user_machine::UserService;
use super::world::{Violation, World};
use crate::format::{IN_PLACE_VERSION, NEWEST_VERSION};
use crate::node::{Clock, Environment};
use crate::{Config, Error, ErrorKind, MemberRole, NodeId, Raft, Result, Role, Status, Term};

/// Runs `script` in virtual time, and returns the hash of all events.
pub fn run(
    seed: u64,
    events_kept: usize,
    user_service: Option<Arc<dyn UserService>>,
    script: impl AsyncFnOnce(Cluster),
) -> Result<u64, Violation> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    // Otherwise the order of tasks could depend on how long they really take.
    builder.global_queue_interval(31).enable_time().start_paused(true);
    let runtime = builder.build().expect("a runtime with no I/O always builds");
    runtime.block_on(async {
        let world = Arc::new(World::new(seed, events_kept));
        let network = Network::start(world.clone());
        let cluster =
            Cluster { world: world.clone(), network, hosts: Arc::default(), user_service };
        let hosts = cluster.hosts.clone();
        tokio::select! {
            biased;
            () = world.violation.wait(|found| found.as_ref().map(drop)) => {}
            () = script(cluster) => {}
        }
        // A trap refers to the cluster, which would otherwise never be freed.
        let hosts = std::mem::take(&mut *hosts.lock());
        hosts.into_values().filter_map(|host| host.process).for_each(|process| process.kill());
        world.violation.read(Clone::clone).map_or(Ok(world.trace_hash()), Err)
    })
}

pub fn address(id: impl Into<NodeId>) -> String {
    format!("host{}", id.into())
}

/// How a host's node is started.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The id that its node claims, which is the host's own unless a script says otherwise.
    pub node: NodeId,
    pub config: Config,
    pub address: String,
    pub join: Vec<String>,
    pub may_move: bool,
    pub role: MemberRole,
    pub priority: u32,
    /// How fast its clock runs.
    pub speed: f64,
    /// Bytes added to each of its snapshots.
    pub ballast: usize,
    /// Whether its snapshots have a linked file.
    pub links: bool,
    /// Whether its state resumes in place, on a release that can.
    pub in_place: bool,
    /// The newest format that its release knows.
    pub release: u8,
    /// Whether the node may stop for a cause other than its disk.
    pub may_fail: bool,
}

impl Setup {
    /// A voter that joins hosts 1 to `founders`.
    pub fn new(id: impl Into<NodeId>, founders: u64, config: Config) -> Self {
        let node = id.into();
        let (address, join) = (address(node), (1..=founders).map(address).collect());
        Self {
            node,
            config,
            address,
            join,
            may_move: false,
            role: MemberRole::Voter,
            priority: 0,
            speed: 1.0,
            ballast: 0,
            links: false,
            in_place: false,
            release: NEWEST_VERSION,
            may_fail: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// Peers see its links close.
    Kill,
    /// Peers see only silence, and what was not synced is lost.
    PowerLoss,
}

struct Host {
    setup: Setup,
    disk: Disk,
    machine: Arc<Machine>,
    process: Option<Arc<Process>>,
    raft: Option<Raft<Ledger>>,
    /// Why its node last stopped by itself.
    failure: Option<Error>,
}

#[derive(Clone)]
pub struct Cluster {
    pub world: Arc<World>,
    pub network: Arc<Network>,
    hosts: Arc<Mutex<BTreeMap<NodeId, Host>>>,
    pub user_service: Option<Arc<dyn UserService>>,
}

impl Cluster {
    fn host<T>(&self, id: impl Into<NodeId>, use_it: impl FnOnce(&mut Host) -> T) -> T {
        use_it(self.hosts.lock().get_mut(&id.into()).expect("the host was added"))
    }

    pub fn add_host(&self, id: impl Into<NodeId>, setup: Setup) {
        let (id, disk) = (id.into(), Disk::default());
        self.world.invariants.lock().disks.insert(id, vec![disk.clone()]);
        self.hosts.lock().insert(
            id,
            Host { setup, disk, machine: Arc::default(), process: None, raft: None, failure: None },
        );
    }

    pub fn ids(&self) -> Vec<NodeId> {
        self.hosts.lock().keys().copied().collect()
    }

    /// The change takes effect at the next start.
    pub fn change_setup(&self, id: impl Into<NodeId>, change: impl FnOnce(&mut Setup)) {
        self.host(id, |host| change(&mut host.setup));
    }

    pub fn address_of(&self, id: impl Into<NodeId>) -> String {
        self.host(id, |host| host.setup.address.clone())
    }

    pub fn disk(&self, id: impl Into<NodeId>) -> Disk {
        self.host(id, |host| host.disk.clone())
    }

    /// Sets the most milliseconds that the state machine dawdles.
    pub fn slow_apply(&self, id: impl Into<NodeId>, millis: u64) {
        self.host(id, |host| host.machine.slowness.store(millis, Relaxed));
    }

    pub fn stall_apply(&self, id: impl Into<NodeId>, stalled: bool) {
        self.host(id, |host| host.machine.clone()).stalled.update(|it| *it = stalled);
    }

    pub fn machine(&self, id: impl Into<NodeId>) -> Arc<Machine> {
        self.host(id, |host| host.machine.clone())
    }

    #[cfg(test)]
    pub fn failure(&self, id: impl Into<NodeId>) -> Option<Error> {
        self.host(id, |host| host.failure.clone())
    }

    /// The handle of a running node. Calls on it come from outside its process.
    pub fn node(&self, id: impl Into<NodeId>) -> Raft<Ledger> {
        self.host(id, |host| host.raft.clone()).expect("the node runs")
    }

    /// The host's storage, for work while its node is stopped.
    #[cfg(test)]
    pub fn storage(&self, id: impl Into<NodeId>) -> impl crate::RaftStorage {
        let id = id.into();
        SimStorage { disk: self.disk(id), process: Process::new(id, self.world.clone()) }
    }

    /// Works on a stopped node's storage, and cuts the power after `steps`. `None` if it was cut.
    #[cfg(test)]
    pub async fn work_until_power_loss<T>(
        &self,
        id: impl Into<NodeId>,
        steps: u64,
        work: impl AsyncFnOnce(&dyn crate::RaftStorage) -> T,
    ) -> Option<T> {
        let id = id.into();
        let (disk, process) = (self.disk(id), Process::new(id, self.world.clone()));
        let storage = SimStorage { disk: disk.clone(), process: process.clone() };
        let cut = process.clone();
        process.set_trap(steps, move || {
            cut.kill();
            lose_power(&mut disk.lock(), &cut.world);
        });
        let result = process.run(work(&storage)).await;
        process.kill();
        result
    }

    pub fn process(&self, id: impl Into<NodeId>) -> Option<Arc<Process>> {
        self.host(id, |host| host.process.clone())
    }

    /// The status of a node that is running, even if frozen.
    pub fn status(&self, id: impl Into<NodeId>) -> Option<Status> {
        self.host(id, |host| host.raft.as_ref().map(|raft| raft.status()))
    }

    /// Of the running nodes that think they lead, the one with the latest term.
    pub fn leader(&self) -> Option<NodeId> {
        self.leaders().max().map(|(_, id)| id)
    }

    /// A running node that thinks it leads, though another leads a later term.
    pub fn deposed_leader(&self) -> Option<NodeId> {
        self.leaders().min().map(|(_, id)| id).filter(|id| Some(*id) != self.leader())
    }

    fn leaders(&self) -> impl Iterator<Item = (Term, NodeId)> {
        let hosts = self.hosts.lock();
        let leads =
            |status: &Status| (status.role == Role::Leader).then_some((status.term, status.id));
        let leaders =
            hosts.values().filter_map(|host| host.raft.as_ref()?.shared.status.read(leads));
        leaders.collect::<Vec<_>>().into_iter()
    }

    /// Starts the host's node unless it runs. An injected failure or a crash leaves it down.
    pub async fn start(&self, id: impl Into<NodeId>) {
        let id = id.into();
        if self.process(id).is_some() {
            return;
        }
        self.world.note(format!("start {id}"));
        let process = Process::new(id, self.world.clone());
        let (setup, disk, machine) = self.host(id, |host| {
            host.process = Some(process.clone());
            (host.setup.clone(), host.disk.clone(), host.machine.clone())
        });
        let Setup {
            node,
            config,
            address,
            join,
            may_move,
            role,
            priority,
            speed,
            ballast,
            links,
            in_place,
            release,
            ..
        } = setup;
        // An older release refuses a moved-up storage, and the operator starts the newer one.
        let newest_version = release.max(disk.lock().version());
        disk.lock().release = newest_version;
        self.network.wires.lock().names.insert(address.clone(), id);
        let user_machine =
            self.user_service.as_ref().map(|user_service| user_service.user_machine());
        let builder = Raft::builder(node)
            .storage(SimStorage { disk: disk.clone(), process: process.clone() })
            .network(SimNetwork {
                network: self.network.clone(),
                process: process.clone(),
                disk: disk.clone(),
                address,
            })
            .state_machine(Ledger {
                process: process.clone(),
                machine,
                user_machine,
                ballast,
                storage: SimStorage { disk, process: process.clone() },
                links,
                in_place: in_place && newest_version >= IN_PLACE_VERSION,
            })
            .config(config)
            .join(join)
            .may_move(may_move)
            .role(role)
            .priority(priority);
        // Wall clocks are hours apart, and jump at each restart.
        let clock = Clock {
            origin: Instant::now(),
            simulated: Some((speed, self.world.draw(0..=1 << 26))),
        };
        let supervisor = Some(Arc::new(process.clone()) as _);
        let environment =
            Environment { seed: self.world.draw(0..=u64::MAX), clock, newest_version, supervisor };
        match process.run(builder.start_in(environment)).await {
            Some(Ok(raft)) => {
                let (cluster, node) = (self.clone(), crate::Node::clone(&raft));
                self.host(id, |host| host.raft = Some(raft));
                tokio::spawn(async move {
                    if let Some(end) = process.run(node.stopped()).await {
                        cluster.handle_exit(id, end);
                    }
                });
            }
            Some(Err(error)) => self.handle_exit(id, Err(error)),
            None => {}
        }
    }

    fn handle_exit(&self, id: NodeId, end: Result<()>) {
        if let Err(error) = end {
            let hung = error.kind() == ErrorKind::Timeout;
            let may_fail = self.host(id, |host| host.setup.may_fail);
            let expected = hung || may_fail || error.message().contains(INJECTED_FAILURE);
            let rule = "a node stops only for a fault of its disk";
            self.world.check(require(expected, rule, || format!("node {id}: {error}")));
            self.host(id, |host| host.failure = Some(error));
        }
        self.crash(id, Crash::Kill);
    }

    pub fn crash(&self, id: impl Into<NodeId>, how: Crash) {
        let id = id.into();
        let (process, raft) = self.host(id, |host| (host.process.take(), host.raft.take()));
        let Some(process) = process else { return };
        self.world.note(format!("{how:?} {id}"));
        process.kill();
        drop(raft);
        if how == Crash::PowerLoss {
            lose_power(&mut self.disk(id).lock(), &self.world);
            self.network.wires.lock().dark.insert(id);
        }
        self.network.close(id);
    }

    /// Cuts the power just before or after one of the node's next changes to its disk.
    pub fn lose_power_after(&self, id: impl Into<NodeId>, steps: u64) {
        let (id, cluster) = (id.into(), self.clone());
        if let Some(process) = self.process(id) {
            process.set_trap(steps, move || cluster.crash(id, Crash::PowerLoss));
        }
    }

    /// Stops the node, and gives its host an empty disk.
    pub fn wipe(&self, id: impl Into<NodeId>) {
        let (id, disk) = (id.into(), Disk::default());
        self.crash(id, Crash::Kill);
        self.world.note(format!("wipe {id}"));
        disk.lock().latency = self.disk(id).lock().latency;
        self.replace_disk(id, disk);
    }

    pub fn replace_disk(&self, id: impl Into<NodeId>, disk: Disk) {
        let id = id.into();
        self.world.invariants.lock().disks.entry(id).or_default().push(disk.clone());
        self.host(id, |host| host.disk = disk);
    }

    pub fn set_frozen(&self, id: impl Into<NodeId>, frozen: bool) {
        if let Some(process) = self.process(id) {
            self.world.note(format!("{} {}", if frozen { "freeze" } else { "thaw" }, process.id));
            process.set_frozen(frozen);
        }
    }

    /// Kills the nodes, and gives them these addresses for their next start. Their old ones lead
    /// nowhere unless they are among them, but the name of each host still leads to it.
    pub fn relocate(&self, moves: &[(NodeId, String)]) {
        for (id, new) in moves {
            self.crash(*id, Crash::Kill);
            self.world.note(format!("move {id} to {new}"));
            let names = &mut self.network.wires.lock().names;
            names.retain(|_, host| host != id);
            names.extend([(address(*id), *id), (new.clone(), *id)]);
            self.host(*id, |host| host.setup.address = new.clone());
        }
    }

    /// Cuts both directions between two hosts.
    pub fn cut(&self, a: impl Into<NodeId>, b: impl Into<NodeId>) {
        let (a, b) = (a.into(), b.into());
        self.world.note(format!("cut {a}-{b}"));
        self.network.wires.lock().cut.extend([(a, b), (b, a)]);
    }

    #[cfg(test)]
    pub fn isolate(&self, id: impl Into<NodeId>) {
        let id = id.into();
        self.ids().into_iter().filter(|other| *other != id).for_each(|other| self.cut(id, other));
    }

    pub fn heal(&self) {
        self.world.note("heal all links");
        self.network.wires.lock().cut.clear();
    }

    /// Makes a call from inside a node's process, so that it is frozen and killed with it.
    pub async fn call<T, F>(
        &self,
        id: impl Into<NodeId>,
        call: impl FnOnce(Raft<Ledger>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let running = self.host(id, |host| host.process.clone().zip(host.raft.clone()));
        let down = || Error::new(ErrorKind::Network, "the node is down");
        let (process, raft) = running.ok_or_else(down)?;
        process
            .run(async { call(raft).await })
            .await
            .unwrap_or_else(|| Err(down().with_outcome_unknown()))
    }

    /// Does what the first use of something new does.
    pub async fn move_up(&self, id: impl Into<NodeId>) -> Result<()> {
        self.world.invariants.lock().move_up_wanted = true;
        self.call(id, async |raft| raft.shared.require_stored_version(NEWEST_VERSION).await).await
    }

    /// Waits in virtual time. If `holds` is not true within `limit`, the run fails.
    pub async fn until(&self, limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
        let deadline = Instant::now() + limit;
        while !holds() {
            if Instant::now() >= deadline {
                self.give_up(what).await;
            }
            tokio::time::sleep((limit / 1000).max(Duration::from_millis(1))).await;
        }
    }

    /// Fails the run, which never comes back here.
    pub async fn give_up(&self, what: &str) {
        self.world
            .fail("the cluster makes progress", format!("in time, {what}{}", self.describe()));
        std::future::pending().await
    }

    /// Every node's status, each on a new line.
    pub fn describe(&self) -> String {
        let describe = |id: NodeId| {
            format!("\n  {:?}", self.status(id).map(|s| Status { elections: Vec::new(), ..s }))
        };
        self.ids().into_iter().map(describe).collect()
    }
}
