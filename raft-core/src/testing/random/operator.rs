//! An operator who changes things at random, on any node, at any moment.

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::plan::Plan;
use crate::testing::rig::{Cluster, Ledger, address};
use crate::{MemberChange, MemberRole, Raft, Result};

pub async fn run(cluster: Cluster, plan: Plan, end: Instant) {
    let mut under_way = JoinSet::new();
    let pause = plan.timeout * if plan.changes_members { 5 } else { 25 };
    loop {
        let at = Instant::now() + std::time::Duration::from_millis(cluster.world.draw(1..=pause));
        if at >= end {
            break;
        }
        tokio::time::sleep_until(at).await;
        let (cluster, changes_members) = (cluster.clone(), plan.changes_members);
        let moves_up = plan.moves_up && cluster.world.chance(0.3);
        under_way.spawn(async move {
            let node = cluster.world.pick(&cluster.ids());
            let result = match moves_up {
                true => cluster.move_up(node).await,
                false => cluster.call(node, |raft| operate(&cluster, raft, changes_members)).await,
            };
            cluster.world.note(format!("the operation on {node} ended: {result:?}"));
        });
    }
    under_way.join_all().await;
}

async fn operate(cluster: &Cluster, raft: Raft<Ledger>, changes_members: bool) -> Result<()> {
    let world = &cluster.world;
    let (id, choice) =
        (world.pick(&cluster.ids()), world.draw(0..=if changes_members { 11 } else { 2 }));
    let change = MemberChange::new(id);
    let change = match choice {
        0 => return raft.snapshot().await.map(drop),
        1 | 2 => {
            let to = Some(id).filter(|_| choice == 1);
            world.note(format!("transfer to {to:?} on {}", raft.id()));
            return raft.transfer_leadership(to).await.map(drop);
        }
        3 | 4 => {
            world.note(format!("remove {id} on {}", raft.id()));
            return raft.remove_member(id).await;
        }
        5 | 6 => {
            let members = raft.status().members.into_iter().map(|member| member.id);
            let voters: Vec<_> = members.filter(|_| world.chance(0.6)).collect();
            world.note(format!("set voters {voters:?} on {}", raft.id()));
            return raft.set_voters(voters).await;
        }
        7 => change.role(MemberRole::Learner).priority(world.draw(0..=1) as u32),
        8 => change.role(MemberRole::Voter),
        9 => change.address(address(id)),
        _ => change.address(address(id)).role(MemberRole::Voter),
    };
    world.note(format!("{change:?} on {}", raft.id()));
    raft.set_member(change).await
}
