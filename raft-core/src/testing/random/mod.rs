//! One seed's run: a drawn cluster under a drawn mix of faults, which must then recover.
//! Then come faults that last, and it must serve in spite of them.

mod clients;
mod digests;
mod faults;
mod lasting;
mod operator;
mod plan;
mod subscriber;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::rig::{Cluster, Crash, Weather};
use crate::format::NEWEST_VERSION;
use crate::{Consistency, Index, NodeId, Status};
use plan::{Plan, QUERIES};

/// How many of the longest election timeouts the cluster gets to serve again and converge.
const RECOVERY: u32 = 100;

pub async fn run_seed(cluster: Cluster) {
    let mut plan = Plan::draw(&cluster.world);
    if cluster.user_service.is_some() {
        // The user's state does not outlive its process, and has the timers.
        (plan.in_place, plan.timer_span) = (0.0, 0);
    }
    cluster.world.timer_span.store(plan.timer_span, Relaxed);
    cluster.world.invariants.lock().move_up_wanted =
        plan.timer_span > 0 || cluster.user_service.is_some();
    cluster.world.note(format!("{plan:?}"));
    cluster.network.wires.lock().weather = Weather::calm(plan.weather.delay.clone());
    for id in (1..=plan.founders + plan.spares).map(NodeId::new) {
        cluster.add_host(id, plan.draw_setup(&cluster.world, id));
        if plan.may_move {
            cluster.relocate(&[(id, format!("first{id}"))]);
        }
        cluster.disk(id).lock().latency = cluster.world.draw(0..=plan.disk_latency);
        cluster.start(id).await;
    }
    cluster.network.wires.lock().weather = plan.weather.clone();
    found(&cluster, &plan).await;

    let end = Instant::now() + plan.duration;
    let mut callers = vec![tokio::spawn(operator::run(cluster.clone(), plan.clone(), end))];
    let client = |_| tokio::spawn(clients::run(cluster.clone(), plan.clone(), end));
    callers.extend((0..plan.clients).map(client));
    callers.push(tokio::spawn(digests::compare_during_faults(cluster.clone(), plan.duration)));
    callers.extend(
        plan.subscribes.then(|| tokio::spawn(subscriber::run(cluster.clone(), plan.clone(), end))),
    );
    faults::run(&cluster, &plan, end).await;

    let limit = plan.longest_timeout() * RECOVERY;
    let answered = || callers.iter().all(|caller| caller.is_finished());
    cluster.until(limit, "every call gets an answer", answered).await;
    for failure in join_all(callers).await.into_iter().filter_map(Result::err) {
        cluster.world.check(Err(("no call panics", failure.to_string())));
    }
    converge(&cluster, limit).await;
    if cluster.world.invariants.lock().can_recover(None) {
        lasting::run(&cluster, &plan).await;
        converge(&cluster, limit).await;
        await_deadline(&cluster, limit).await;
    }
    digests::plant_a_difference(&cluster).await;
}

/// Several nodes may be told to found the cluster at once.
async fn found(cluster: &Cluster, plan: &Plan) {
    let has_database = |id| cluster.status(id).is_some_and(|status| status.database_id.is_some());
    for _ in 0..50 {
        let racers =
            (0..cluster.world.pick(&[1, 1, 2, 3])).map(|_| cluster.world.draw(1..=plan.founders));
        let racers: Vec<_> =
            racers.map(|id| cluster.call(id, async |raft| raft.init().await)).collect();
        join_all(racers).await;
        if cluster.ids().into_iter().any(has_database) {
            return;
        }
        sleep(plan.longest_timeout() * 4).await;
    }
    cluster.give_up("a cluster is founded").await;
}

async fn converge(cluster: &Cluster, limit: Duration) {
    let deadline = Instant::now() + limit;
    loop {
        // With a majority's disks lost, waiting is the right outcome. It must stay safe meanwhile.
        if !cluster.world.invariants.lock().can_recover(None) {
            return sleep(limit / 10).await;
        }
        for id in cluster.ids() {
            upgrade_if_told(cluster, id);
            cluster.start(id).await;
        }
        let Err(lacking) = check_converged(cluster).await else { return };
        if Instant::now() >= deadline {
            cluster.give_up(&lacking).await;
        }
        sleep(limit / 100).await;
    }
}

/// The cluster has converged, and is idle from now on.
async fn await_deadline(cluster: &Cluster, limit: Duration) {
    let is_new = |id| cluster.disk(id).lock().release == NEWEST_VERSION;
    if cluster.ids().into_iter().all(is_new) && cluster.world.invariants.lock().can_recover(None) {
        let has_fired =
            || cluster.leader().is_some_and(|id| cluster.machine(id).state.lock().timer.is_none());
        cluster.until(limit, "a deadline fires", has_fired).await;
    }
}

/// A node that was rolled back as the cluster moved up says so, and the operator acts on that.
fn upgrade_if_told(cluster: &Cluster, id: NodeId) {
    let problem = cluster.status(id).and_then(|status| status.problem);
    if problem.is_some_and(|it| it.contains(&format!("but node {id} runs a release"))) {
        cluster.change_setup(id, |setup| setup.release = NEWEST_VERSION);
        cluster.crash(id, Crash::Kill);
    }
}

async fn check_converged(cluster: &Cluster) -> Result<(), String> {
    let leader = cluster.leader().ok_or("a leader is elected")?;
    let Status { members, joint, .. } = cluster.status(leader).ok_or("the leader runs")?;
    if joint || members.iter().any(|member| member.rejoining) {
        return Err("changes of membership end".into());
    }
    let mut last = Index::default();
    for id in members.iter().map(|member| member.id) {
        last =
            cluster.write(id, 0).await.map_err(|error| format!("node {id} writes: {error}"))?.index;
    }
    // A read that misses an acknowledged write fails the run, so none is lost if these pass.
    for id in members.iter().map(|member| member.id) {
        let (failed, position) = (
            |error| format!("node {id} reads: {error}"),
            cluster.world.history.lock().acknowledged,
        );
        cluster.read(id, Consistency::Linearizable, 0, 0).await.map_err(failed)?;
        for query in 0..QUERIES {
            cluster.read(id, Consistency::Stale(last), query, position).await.map_err(failed)?;
        }
        let queued = cluster.call(id, async |raft| Ok(raft.metrics().queue_bytes)).await;
        if queued != Ok(0) {
            return Err(format!("node {id} frees its queue: {queued:?}"));
        }
    }
    Ok(())
}
