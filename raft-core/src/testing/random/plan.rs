//! What a seed draws. Each switches most things off, so that the rest are seen undisturbed.

use std::time::Duration;

use crate::format::NEWEST_VERSION;
use crate::testing::rig::{Setup, Weather, World};
use crate::{Config, MemberRole, NodeId};

/// How many different queries a user's state machine is asked.
pub const QUERIES: u64 = 16;

/// Declares the faults and their list together, so that none can be left out of the draw.
macro_rules! faults {
    ($($(#[$doc:meta])* $fault:ident,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum Fault { $($(#[$doc])* $fault,)* }
        const FAULTS: &[Fault] = &[$(Fault::$fault,)*];
    };
}

faults! {
    Isolate,
    Split,
    CutOneLink,
    CutOneWay,
    FalseGone,
    Kill,
    PowerLoss,
    PowerLossAtDiskStep,
    PowerLossEverywhere,
    Shutdown,
    Wipe,
    /// Starts a node on an empty disk, and later gives it its own back.
    Unmount,
    /// Isolates a node and restarts all the others at once, so that they forget whom they followed.
    Amnesia,
    /// Restarts some nodes at new addresses, or at each other's.
    Move,
    Freeze,
    SlowApply,
    DiskHang,
    DiskError,
    /// Isolates leader after leader just as it is elected, which leaves logs of many terms.
    Coups,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub founders: u64,
    /// Hosts that wait to be added.
    pub spares: u64,
    pub duration: Duration,
    /// The least election timeout of any node, in milliseconds.
    pub timeout: u64,
    pub weather: Weather,
    pub disk_latency: u64,
    pub faults: Vec<Fault>,
    /// The most milliseconds between faults.
    pub fault_pause: u64,
    pub clients: u64,
    /// The most milliseconds between one client's calls.
    pub client_pause: u64,
    pub largest_command: u64,
    pub uses_sessions: bool,
    pub changes_members: bool,
    pub session_timeout: Duration,
    /// Whether nodes start on the first release now and then.
    pub mixes_releases: bool,
    /// Whether the operator uses something that the first release cannot read.
    pub moves_up: bool,
    pub may_move: bool,
    pub keeps_order: bool,
    pub subscribes: bool,
    /// The most milliseconds that a timer runs, or 0 for none.
    pub timer_span: u64,
    /// The share of hosts whose state resumes in place.
    pub in_place: f64,
    leases: bool,
    priorities: bool,
    tight_limits: bool,
    snapshot_log_size: u64,
    ballast: usize,
}

impl Plan {
    pub fn draw(world: &World) -> Self {
        let founders = world.pick(&[1, 2, 2, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 6, 7]);
        let changes_members = world.chance(0.4);
        let timeout = world.pick(&[150, 250, 400]);
        let sometimes = |rates: &[f64]| if world.chance(0.4) { world.pick(rates) } else { 0.0 };
        let share = world.pick(&[0.15, 0.3, 0.7]);
        let mixes_releases = world.chance(0.25);
        let spares = if changes_members { world.draw(0..=2).min(7 - founders) } else { 0 };
        Self {
            founders,
            spares,
            duration: Duration::from_secs(world.draw(6..=10)),
            timeout,
            weather: Weather {
                delay: world.pick(&[0..=0, 0..=2, 1..=1, 1..=10, 5..=20]),
                ordered: world.chance(0.6),
                loss: sometimes(&[0.01, 0.05, 0.2]),
                duplication: sometimes(&[0.02, 0.2]),
                straggling: sometimes(&[0.01, 0.1]),
            },
            disk_latency: world.pick(&[0, 1, 5, 30]),
            faults: FAULTS.iter().copied().filter(|_| world.chance(share)).collect(),
            fault_pause: timeout * world.pick(&[1, 2, 4, 8]),
            clients: world.draw(1..=4),
            client_pause: world.pick(&[100, 300, 1000]),
            largest_command: world.pick(&[0, 100, 1500]),
            uses_sessions: world.chance(0.5),
            changes_members,
            session_timeout: Duration::from_millis(world.pick(&[400, 2000, 60_000])),
            mixes_releases,
            // A spare has no join addresses to find the others at.
            may_move: spares == 0 && !mixes_releases && world.chance(0.4),
            moves_up: world.chance(0.4),
            keeps_order: world.chance(0.3),
            subscribes: world.chance(0.3),
            timer_span: world.pick(&[0, 0, 0, 0, 0, 0, 200, 3000]),
            in_place: world.pick(&[0.0, 0.0, 0.0, 0.0, 0.5, 1.0]),
            leases: world.chance(0.4),
            priorities: world.chance(0.2),
            tight_limits: world.chance(0.4),
            snapshot_log_size: world.pick(&[1, 1000, 5000, 1 << 26, 1 << 26]),
            ballast: world.pick(&[0, 0, 3000]),
        }
    }

    pub fn longest_timeout(&self) -> Duration {
        Duration::from_millis(2 * self.timeout)
    }

    /// Nodes differ in their settings, and so do one node's restarts.
    pub fn draw_config(&self, world: &World) -> Config {
        let millis = Duration::from_millis;
        let limit =
            |tight: &[u64], roomy| if self.tight_limits { world.pick(tight) } else { roomy };
        let config = Config::default()
            .election_timeout(millis(self.timeout * world.pick(&[2, 2, 3, 4]) / 2))
            .heartbeat(millis(self.timeout / world.draw(3..=4)))
            .request_timeout(millis(self.timeout * world.pick(&[3, 8])))
            .change_timeout(millis(self.timeout * 10))
            .max_command_size(2000)
            .max_queue_size(limit(&[2000, 8000], 1 << 20))
            .max_batch_size(limit(&[300, 1000], 1 << 20))
            .replication_window(limit(&[1, 500, 4000], 1 << 20))
            .log_cache_size(limit(&[0, 1000], 1 << 20))
            .snapshot_log_size(self.snapshot_log_size)
            .lease_reads(self.leases && world.chance(0.9))
            .session_timeout(self.session_timeout)
            .event_history_size(limit(&[1, 500, 4000], 1 << 20))
            .max_sessions(limit(&[3, 100], 100) as u32)
            .session_cache_size(limit(&[1, 400, 4000], 1 << 20));
        if world.chance(0.1) { config.snapshot_rate_limit(20_000) } else { config }
    }

    pub fn draw_release(&self, world: &World) -> u8 {
        if self.mixes_releases && world.chance(0.4) { 1 } else { NEWEST_VERSION }
    }

    pub fn draw_setup(&self, world: &World, id: NodeId) -> Setup {
        let founders = if id.get() <= self.founders { self.founders } else { 0 };
        Setup {
            role: if world.chance(0.1) { MemberRole::Learner } else { MemberRole::Voter },
            priority: if self.priorities { world.draw(0..=2) as u32 } else { 0 },
            // The default `max_clock_drift` allows exactly this much.
            speed: world.pick(&[1.0, 1.0, 1.03, 1.1]),
            ballast: self.ballast,
            links: world.chance(0.3),
            in_place: world.chance(self.in_place),
            may_move: self.may_move,
            release: self.draw_release(world),
            ..Setup::new(id, founders, self.draw_config(world))
        }
    }
}
