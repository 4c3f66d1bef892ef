//! Marks the branches that the simulator must prove it reaches.

/// Counts a visit when the simulator runs, and is nothing otherwise.
macro_rules! rare {
    ($path:ident) => {{
        #[cfg(feature = "testing")]
        $crate::rare::visit($crate::rare::Rare::$path);
    }};
}

#[cfg(feature = "testing")]
pub(crate) use counting::*;

#[cfg(feature = "testing")]
mod counting {
    use std::cell::RefCell;

    macro_rules! paths {
        ($($path:ident,)*) => {
            #[derive(Clone, Copy, Debug)]
            pub enum Rare { $($path,)* }
            pub const PATHS: &[Rare] = &[$(Rare::$path,)*];
        };
    }

    paths! {
        Truncation, StaleDiskCompletion, AppendRejected, AppendDropped, ReadBackForFollower, ReadBackForApply,
        WindowFull, QuorumLost, VoteRefusedBySticking, FastFailover, LeadershipTransfer,
        TransferGivenUp, SlowDiskHandOver, PreferredLeader, LeaseRead, ProposalOverwritten,
        ForwardDuplicated, ForwardReturned, Overloaded, SnapshotTaken, SnapshotInstalled,
        SnapshotReplacedLog, SnapshotResumed, SnapshotCoveredCall, LogPurged, LogHeldForTransfer,
        JointChange, Rejoin, LeaderRemovedItself, ToldRemoved, ChangeRefused, FoundingRace,
        SessionReplay, SessionExpiry, ResponseForgotten, DifferenceFound,
        MovedUp, MajorityLeft, GaveWay, StalledMachineHandOver, LeftUncommitted,
        EntriesFetched, SnapshotFetched, Relayed, DirectAgain, MoveRecorded, PartLinked,
        DeadlineFired, CursorTooOld, OutOfOrder, Resumed, ResumedAhead, SnapshotLent, PublishedFirst,
    }

    thread_local! {
        static VISITS: RefCell<[u64; PATHS.len()]> = const { RefCell::new([0; PATHS.len()]) };
    }

    pub fn visit(path: Rare) {
        VISITS.with_borrow_mut(|visits| visits[path as usize] += 1);
    }

    /// This thread's visits since the last call, in the order of [`PATHS`].
    pub fn take_visits() -> [u64; PATHS.len()] {
        VISITS.replace([0; PATHS.len()])
    }
}
