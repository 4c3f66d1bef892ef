//! Nodes whose addresses change, or are not what the cluster has on record.

use super::stage::*;

#[test]
fn name_is_resolved_again_at_each_reconnect() {
    tell(async |stage| {
        stage.found(3).await;
        stage.crash(C, Crash::Kill);
        stage.put(A).await;
        // Host D takes over C's disk and name.
        stage.add_host(D, Setup::new(C, 3, config()));
        stage.replace_disk(D, stage.disk(C));
        stage.start(D).await;
        assert_eq!(stage.get(D, Consistency::Linearizable).await, Ok(1));
        stage.assert_undisturbed();
    });
}

#[test]
fn frame_for_another_node_is_refused() {
    tell(async |stage| {
        stage.found(5).await;
        let point = |names: [u64; 2]| {
            let names = [address(B), address(C)].into_iter().zip(names.map(Into::into));
            stage.network.wires.lock().names.extend(names);
        };
        point([C, B]);
        [B, C].into_iter().for_each(|id| stage.network.report_gone(A.into(), id.into()));
        sleep(HEARTBEAT).await;
        let index = stage.put(A).await.index;
        sleep(TIMEOUT).await;
        for id in [B, C] {
            assert!(stage.metrics(id).frames_rejected > 0 && stage.view(id).last_log_index < index);
        }

        point([B, C]);
        stage.settle([B, C]).await;
        stage.assert_undisturbed();
    });
}

/// Restarts a node under another name. Its old one leads to it only if it stays an alias.
async fn rename(stage: &Stage, id: u64, keep_alias: bool) {
    if !keep_alias {
        stage.network.wires.lock().names.remove(&address(id));
    }
    stage.change_setup(id, |setup| (setup.address, setup.join) = (format!("new{id}"), Vec::new()));
    stage.restart(id).await;
}

#[test]
fn members_recorded_under_aliases_elect_a_leader() {
    tell(async |stage| {
        stage.found(3).await;
        for id in [A, B, C] {
            rename(stage, id, true).await;
        }
        stage.put(C).await;
        assert_eq!(
            (&*stage.view(C).address, &*stage.view(C).member(C).unwrap().address),
            ("new3", "host3")
        );
    });
}

#[test]
fn sole_member_keeps_an_alias_that_it_is_given() {
    tell(async |stage| {
        stage.found(1).await;
        stage.network.wires.lock().names.insert("alias".into(), A.into());
        let change = MemberChange::new(A).address("alias");
        stage.call(A, async |raft| raft.set_member(change).await).await.unwrap();
        let last = stage.view(A).last_log_index;
        sleep(TIMEOUT * 20).await;
        let status = stage.view(A);
        assert_eq!((status.members[0].address.as_str(), status.last_log_index), ("alias", last));
    });
}

#[test]
fn sole_member_records_its_new_address() {
    tell(async |stage| {
        stage.found(1).await;
        rename(stage, A, false).await;
        stage.put(A).await;
        stage.until("it is recorded", || stage.view(A).members[0].address == "new1").await;
    });
}

#[test]
fn node_away_from_its_recorded_address_says_why_it_does_not_stand() {
    tell(async |stage| {
        stage.found(3).await;
        stage.crash(A, Crash::PowerLoss);
        let campaigns = stage.watch_campaigns(C);
        rename(stage, C, false).await;
        stage.network.report_gone(B.into(), C.into());
        stage.until_problem(C, "not at the address").await;
        assert_eq!(campaigns.count(), 0);
    });
}
