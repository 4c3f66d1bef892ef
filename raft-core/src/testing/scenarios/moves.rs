//! Members that restart with their storage at other addresses.

use super::stage::*;

/// No host's own name leads anywhere afterwards, unless it is among the new addresses.
async fn restart_at(stage: &Stage, moves: &[(u64, &str)]) {
    let moves: Vec<_> = moves.iter().map(|(id, to)| ((*id).into(), to.to_string())).collect();
    stage.relocate(&moves);
    for (id, _) in &moves {
        stage.network.wires.lock().names.remove(&address(*id));
    }
    stage.network.wires.lock().names.extend(moves.iter().map(|(id, to)| (to.clone(), *id)));
    let join: Vec<_> = stage.ids().into_iter().map(|id| stage.address_of(id)).collect();
    for (id, _) in moves {
        stage.change_setup(id, |setup| setup.join = join.clone());
        stage.start(id).await;
    }
}

async fn until_recorded(stage: &Stage, addresses: [&str; 3]) {
    let has_all = |id| stage.view(id).members.iter().map(|it| &it.address).eq(addresses);
    stage.until("the moves are recorded", || [A, B, C].into_iter().all(has_all)).await;
}

#[test]
fn cluster_whose_addresses_all_change_heals_if_it_may_move() {
    tell(async |stage| {
        stage.found_with(3, |setup| setup.may_move = true).await;
        stage.put(A).await;
        restart_at(stage, &[(A, "x"), (B, "y"), (C, "z")]).await;
        stage.assert_served(&[A, B, C]).await;
        until_recorded(stage, ["x", "y", "z"]).await;
    });
}

#[test]
fn members_that_may_move_can_swap_addresses() {
    tell(async |stage| {
        stage.found_with(3, |setup| setup.may_move = true).await;
        restart_at(stage, &[(B, "host3"), (C, "host2")]).await;
        stage.assert_served(&[A, B, C]).await;
        until_recorded(stage, ["host1", "host3", "host2"]).await;
    });
}

#[test]
fn cluster_that_may_not_move_waits_and_names_the_setting() {
    tell(async |stage| {
        stage.found(3).await;
        restart_at(stage, &[(A, "x"), (B, "y"), (C, "z")]).await;
        stage.until_problem(B, "--may-move").await;
        sleep(TIMEOUT * 20).await;
        assert!(stage.leader().is_none());
    });
}

#[test]
fn operators_change_of_an_address_stands_after_a_move() {
    tell(async |stage| {
        stage.found_with(3, |setup| setup.may_move = true).await;
        restart_at(stage, &[(C, "z")]).await;
        until_recorded(stage, ["host1", "host2", "z"]).await;
        sleep(TIMEOUT * 3).await;
        for (id, alias) in [(A, "p"), (C, "q")] {
            stage.network.wires.lock().names.insert(alias.into(), id.into());
            stage.node(A).set_member(MemberChange::new(id).address(alias)).await.unwrap();
        }
        let last = stage.view(A).last_log_index;
        sleep(TIMEOUT * 20).await;
        until_recorded(stage, ["p", "host2", "q"]).await;
        assert_eq!(stage.view(A).last_log_index, last);
    });
}
