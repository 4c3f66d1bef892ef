//! Work on the storage of a node that is not running: restoring a backup, recovery, and its log.
//!
//! Each function takes effect in one atomic write. So after a dropped future or a crash it has
//! happened wholly or not at all, though unused snapshot parts may stay until the node cleans up.
//! The caller closes the storage.
//!
//! Any of them can fail with [`Storage`](ErrorKind::Storage), and one that takes an address with
//! [`InvalidRequest`](ErrorKind::InvalidRequest). Addresses are recorded as given: pass the form
//! that [`RaftNetwork::address`](crate::RaftNetwork::address) will have.

mod entries;

use std::sync::Arc;

use tokio::io::AsyncRead;

pub use self::entries::{EntryKind, LogEntry, read_log, skip_entry};
use crate::format::{
    Batch, Body, HardState, Logged, Manifest, Membership, Profile, Stamp, seal_in,
};
use crate::ids::{Incarnation, Seat};
use crate::node::{Environment, load};
use crate::protocol::Loaded;
use crate::{
    BackupInfo, Config, DatabaseId, Error, ErrorKind, Index, LogWrite, Member, MemberRole, NodeId,
    RaftStorage, Result, Term, backup,
};

/// What a storage holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// The node that it belongs to.
    pub id: NodeId,
    /// The database, if the node has joined one.
    pub database_id: Option<DatabaseId>,
    /// The state machine's format name.
    pub format: String,
    /// The latest term that the node saw.
    pub term: Term,
    /// The last entry in its snapshot, or 0.
    pub snapshot_index: Index,
    /// Its last entry. Of two survivors, the one whose last entry has the greater term, or else
    /// the greater index, has lost less.
    pub last_log_index: Index,
    /// The term of that entry.
    pub last_log_term: Term,
    /// The latest membership in its log.
    pub members: Vec<Member>,
}

/// Reads a storage and checks its log. `None` means that no node has used it.
///
/// # Errors
///
/// The storage failed, is damaged or has an unknown version.
pub async fn inspect(storage: &dyn RaftStorage) -> Result<Option<Contents>> {
    Ok(load(storage, &Config::default()).await?.map(|Loaded { state, log, snapshot, .. }| {
        Contents {
            id: state.seat.id,
            database_id: state.database,
            format: state.format,
            term: state.term,
            snapshot_index: snapshot.map_or(Index::default(), |manifest| manifest.last.index),
            last_log_index: log.last().index,
            last_log_term: log.last().term,
            members: log.membership().describe(),
        }
    }))
}

/// Reads a whole backup and checks every byte.
///
/// # Errors
///
/// [`Corrupt`](ErrorKind::Corrupt), or [`Mismatch`](ErrorKind::Mismatch) for an unknown version.
pub async fn verify_backup(backup: impl AsyncRead + Unpin + Send) -> Result<BackupInfo> {
    Ok(backup::read(backup, None).await?.1)
}

/// Makes an empty storage the only member of a new cluster with the backup's state, and returns
/// its new database id. It needs no `init`; empty nodes join it as usual.
///
/// # Errors
///
/// [`AlreadyInitialized`](ErrorKind::AlreadyInitialized) if the storage holds data, and as for
/// [`verify_backup`].
pub async fn restore_cluster(
    storage: &dyn RaftStorage,
    id: impl Into<NodeId>,
    address: &str,
    backup: impl AsyncRead + Unpin + Send,
) -> Result<DatabaseId> {
    let (seat, database) = (new_seat(id.into())?, new_database()?);
    let profile = Profile::new(address.to_owned(), MemberRole::Voter, 0, Default::default());
    profile.check()?;
    let (manifest, _) = unpack(storage, backup).await?;
    let value = Arc::new(Membership::of_one(seat, profile, manifest.membership.versions));
    let membership = Logged { index: manifest.last.index, value };
    publish(storage, seat, &Manifest { database, membership, ..manifest }).await?;
    Ok(database)
}

/// Fills an empty storage from a backup, so that its node needs only the log's tail when it joins
/// the cluster that the backup came from. The id may be new, or that of a member that lost its
/// disk.
///
/// # Errors
///
/// As for [`restore_cluster`].
pub async fn seed_member(
    storage: &dyn RaftStorage,
    id: impl Into<NodeId>,
    backup: impl AsyncRead + Unpin + Send,
) -> Result<BackupInfo> {
    let (manifest, info) = unpack(storage, backup).await?;
    publish(storage, new_seat(id.into())?, &manifest).await?;
    Ok(info)
}

/// Makes a survivor the only member of a new cluster, and returns its new database id, which
/// keeps the old members out. `address` replaces the recorded one.
///
/// **Use it only when a majority is lost for good.** Acknowledged writes that never reached this
/// node are lost, and writes in its log that were never acknowledged take effect.
///
/// # Errors
///
/// [`InvalidRequest`](ErrorKind::InvalidRequest) if the storage has no cluster's data, or has no
/// address for its node and none is given.
pub async fn recover(storage: &dyn RaftStorage, address: Option<&str>) -> Result<DatabaseId> {
    let Loaded { mut state, log, snapshot, .. } = load_member(storage).await?;
    let recorded = log.membership().profile(state.seat.id).cloned();
    let profile = match (recorded, address) {
        (Some(recorded), None) => recorded,
        (Some(recorded), Some(address)) => Profile { address: address.into(), ..recorded },
        (None, Some(address)) => {
            Profile::new(address.into(), MemberRole::Voter, 0, Default::default())
        }
        (None, None) => {
            let message = format!("node {} is not a member, so give its address", state.seat.id);
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
    };
    profile.check()?;

    let database = new_database()?;
    // With a new seat, no membership further back in the log can give this node a second role.
    state.seat = new_seat(state.seat.id)?;
    (state.database, state.term, state.vote) = (Some(database), state.term.next(), None);
    let membership = Membership::of_one(state.seat, profile, log.membership().versions);
    let body = Body::Membership(Arc::new(membership));
    let batch = Batch::single(log.last().index.next(), state.term, Stamp::default(), body);
    let write = LogWrite {
        records: vec![batch.record()],
        state: Some(seal_in(log.membership().versions.stored, &state)),
        manifest: snapshot.map(|old| Manifest { database, ..Manifest::clone(&old) }.seal()),
        ..LogWrite::default()
    };
    storage.write(write).await.map_err(Error::storage)?;
    Ok(database)
}

/// Gives a storage that was put back from a copy a new incarnation. Call it before the node
/// starts: the copy has forgotten votes and acknowledgements, and must not vote until the cluster
/// has caught it up.
///
/// # Errors
///
/// [`InvalidRequest`](ErrorKind::InvalidRequest) if the storage has no cluster's data, and
/// [`Refused`](ErrorKind::Refused) for one of at most two voters, which needs [`recover`].
pub async fn reincarnate(storage: &dyn RaftStorage) -> Result<()> {
    let Loaded { mut state, log, .. } = load_member(storage).await?;
    if log.membership().voters.contains(&state.seat) && log.membership().voters.len() <= 2 {
        let message = "the other voters are no majority, so they could never give this node its \
                       vote back; use `recover` on the node with the latest log. If the cluster has \
                       gained voters since this copy, empty the storage instead";
        return Err(Error::new(ErrorKind::Refused, message));
    }
    state.seat = new_seat(state.seat.id)?;
    let write = LogWrite {
        state: Some(seal_in(log.membership().versions.stored, &state)),
        ..LogWrite::default()
    };
    storage.write(write).await.map_err(Error::storage)
}

fn new_seat(id: NodeId) -> Result<Seat> {
    Ok(Seat { id, incarnation: Incarnation(Environment::real()?.seed) })
}

fn new_database() -> Result<DatabaseId> {
    let half = || Environment::real().map(|environment| u128::from(environment.seed));
    Ok(DatabaseId(half()? << 64 | half()?))
}

async fn load_member(storage: &dyn RaftStorage) -> Result<Loaded> {
    let loaded = load(storage, &Config::default()).await?;
    loaded.filter(|loaded| loaded.log.last().index > Index::default()).ok_or_else(|| {
        let message = format!("{} holds no cluster's data", storage.name());
        Error::new(ErrorKind::InvalidRequest, message)
    })
}

async fn unpack(
    storage: &dyn RaftStorage,
    backup: impl AsyncRead + Unpin + Send,
) -> Result<(Manifest, BackupInfo)> {
    // A node that was started, but never joined a cluster, has nothing to lose.
    if let Some(Contents { id, database_id: Some(database), .. }) = inspect(storage).await? {
        let name = storage.name();
        let message =
            format!("{name} holds node {id} of database {database}; use an empty storage");
        return Err(Error::new(ErrorKind::AlreadyInitialized, message));
    }
    let unpacked = backup::read(backup, Some(storage)).await;
    let kept = unpacked.as_ref().ok().map(|(manifest, _)| manifest.id);
    for id in storage.snapshots().await.map_err(Error::storage)? {
        if Some(id) != kept {
            storage.remove_snapshot(id).await.map_err(Error::storage)?;
        }
    }
    unpacked
}

async fn publish(storage: &dyn RaftStorage, seat: Seat, manifest: &Manifest) -> Result<()> {
    storage.sync_snapshot(manifest.id).await.map_err(Error::storage)?;
    let state = HardState {
        database: Some(manifest.database),
        term: manifest.last.term,
        base: manifest.last,
        ..HardState::new(seat, manifest.format.clone())
    };
    let (state, manifest) =
        (Some(seal_in(manifest.membership.versions.stored, &state)), Some(manifest.seal()));
    storage.write(LogWrite { state, manifest, ..LogWrite::default() }).await.map_err(Error::storage)
}
