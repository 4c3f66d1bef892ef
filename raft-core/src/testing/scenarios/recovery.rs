//! Backups, and the work on a stopped node's storage.

use super::stage::*;
use crate::offline;

#[test]
fn backup_restores_as_a_new_cluster_that_others_can_join() {
    tell(async |stage| {
        stage.found(3).await;
        let index = stage.put(A).await.index;
        let (backup, old) = (stage.backup(C).await, stage.view(A).database_id.unwrap());
        let info = offline::verify_backup(&backup[..]).await.unwrap();
        assert_eq!((info.database_id, info.index, info.size), (old, index, backup.len() as u64));

        [A, B, C].into_iter().for_each(|id| stage.wipe(id));
        stage.world.invariants.lock().forget_history();
        let new = offline::restore_cluster(&stage.storage(B), B, "host2", &backup[..]).await;
        for id in [A, B, C] {
            stage.start(id).await;
        }
        stage.until("all three vote", || stage.voters(C) == [A, B, C]).await;
        assert_eq!(stage.put(C).await.value.position, 2);
        assert!(new.clone().ok() == stage.view(C).database_id && new != Ok(old));
    });
}

#[test]
fn restore_never_overwrites_data() {
    tell(async |stage| {
        stage.found(1).await;
        let backup = stage.backup(A).await;
        stage.put(A).await;
        stage.crash(A, Crash::Kill);

        let storage = stage.storage(A);
        let restored = offline::restore_cluster(&storage, A, "host1", &backup[..]).await;
        assert_refused(restored, ErrorKind::AlreadyInitialized, "disk 1 holds node 1");
        let seeded = offline::seed_member(&storage, A, &backup[..]).await;
        assert_refused(seeded, ErrorKind::AlreadyInitialized, "disk 1 holds node 1");
        stage.start(A).await;
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn backup_with_any_byte_changed_or_missing_leaves_the_storage_empty() {
    tell_once(0, async |stage| {
        stage.found(1).await;
        stage.put(A).await;
        let backup = stage.backup(A).await;
        stage.add_host(B, Setup::new(B, 0, config()));
        let storage = stage.storage(B);

        let mut damaged = vec![[&backup[..], &[0]].concat()];
        for at in 0..backup.len() {
            let mut changed = backup.clone();
            changed[at] ^= 0x10;
            damaged.extend([changed, backup[..at].to_vec()]);
        }
        for bytes in damaged {
            let error = offline::verify_backup(&bytes[..]).await.unwrap_err();
            assert!(matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Mismatch), "{error}");
            assert_eq!(offline::seed_member(&storage, B, &bytes[..]).await, Err(error));
            assert!(
                offline::inspect(&storage).await == Ok(None)
                    && stage.disk(B).lock().parts.is_empty()
            );
        }
        offline::seed_member(&storage, B, &backup[..]).await.unwrap();
    });
}

#[test]
fn recovered_survivor_keeps_its_data_and_old_members_stay_out() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.put(A).await;
        stage.settle([C]).await;
        stage.node(C).snapshot().await.unwrap();
        stage.put(A).await;
        stage.settle([C]).await;
        [A, B, C].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));

        stage.world.invariants.lock().forget_history();
        let database = offline::recover(&stage.storage(C), None).await.unwrap();
        stage.start(C).await;
        assert_eq!(stage.put(C).await.value.position, 3);

        stage.suspend_rules();
        stage.start(A).await;
        stage.until_problem(A, &database.to_string()).await;
        stage.wipe(B);
        stage.start(B).await;
        stage.until("B joins", || stage.voters(B) == [B, C]).await;
        assert_eq!(stage.get(B, Consistency::Linearizable).await, Ok(3));
    });
}

#[test]
fn empty_storage_cannot_be_recovered_or_reincarnated() {
    tell_once(0, async |stage| {
        stage.add_host(A, Setup::new(A, 0, config()));
        let storage = stage.storage(A);
        assert_refused(
            offline::recover(&storage, None).await,
            ErrorKind::InvalidRequest,
            "no cluster",
        );
        assert_refused(
            offline::reincarnate(&storage).await,
            ErrorKind::InvalidRequest,
            "no cluster",
        );
    });
}

#[test]
fn reincarnated_copy_does_not_vote_until_it_has_caught_up() {
    tell(async |stage| {
        stage.found(3).await;
        let copy = stage.disk(C).lock().clone();
        stage.isolate(B);
        stage.put(A).await;
        [A, C].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));

        stage.wipe(C);
        *stage.disk(C).lock() = copy;
        offline::reincarnate(&stage.storage(C)).await.unwrap();
        stage.start(C).await;
        stage.heal();
        let campaigns = stage.watch_campaigns(B);
        sleep(TIMEOUT * 10).await;
        assert!(campaigns.count() > 0 && stage.leader().is_none());

        stage.start(A).await;
        stage.until("C votes again", || stage.view(C).role == Role::Follower).await;
        assert_eq!(stage.get(C, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn one_of_two_voters_is_not_reincarnated() {
    tell(async |stage| {
        stage.found(2).await;
        stage.crash(B, Crash::Kill);
        assert_refused(
            offline::reincarnate(&stage.storage(B)).await,
            ErrorKind::Refused,
            "`recover`",
        );
        stage.start(B).await;
        stage.put(B).await;
    });
}
