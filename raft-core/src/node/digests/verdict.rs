//! From the members' reports to what an operator is told.

use std::time::Duration;

use crate::node::shared::Shared;
use crate::protocol::{Report, Taken};
use crate::{Error, ErrorKind, Index, NodeId, Result, Status, Verification};

/// Whether a difference between the two would be a fault, and not the trace of an upgrade.
fn comparable(a: &Taken, b: &Taken) -> bool {
    a.value == b.value
        || (a.service_version == b.service_version && !a.shape.conflicts_with(&b.shape))
}

pub fn judge(index: Index, reports: &[(NodeId, Report)]) -> Verification {
    let mut found = Verification { index, ..Verification::default() };
    let mut groups = Vec::<Vec<(NodeId, &Taken)>>::new();
    for (id, report) in reports {
        let why = match report {
            Report::Taken(taken) => {
                let fits = |group: &&mut Vec<(_, &Taken)>| {
                    group.iter().all(|(_, it)| comparable(it, taken))
                };
                match groups.iter_mut().find(fits) {
                    Some(group) => group.push((*id, taken)),
                    None => groups.push(vec![(*id, taken)]),
                }
                "its state has another shape, or its service another version"
            }
            Report::Unable(why) => why,
            Report::Applying | Report::Hashing => "it did not finish",
        };
        found.unchecked.insert(*id, why.to_owned());
    }

    let differs =
        |group: &[(NodeId, &Taken)]| group.iter().any(|it| it.1.value != group[0].1.value);
    let group = groups.into_iter().max_by_key(|it| (differs(it), it.len())).unwrap_or_default();
    let is_common =
        |value: &u128| 2 * group.iter().filter(|it| it.1.value == *value).count() > group.len();
    let common = group.iter().map(|(_, taken)| taken.value).find(is_common);
    found.equal = !differs(&group);
    for (id, taken) in group {
        found.unchecked.remove(&id);
        found.digests.insert(id, format!("{:032x}", taken.value));
        found.odd.extend(common.filter(|common| *common != taken.value).map(|_| id));
    }
    found
}

/// What the slowest member spent.
pub fn cost(reports: &[(NodeId, Report)]) -> Duration {
    let millis = reports.iter().map(|(_, report)| match report {
        Report::Taken(taken) => taken.cost_millis,
        _ => 0,
    });
    Duration::from_millis(millis.max().unwrap_or(0).into())
}

pub fn answer(found: &Verification) -> Result<Verification> {
    if !found.digests.is_empty() {
        return Ok(found.clone());
    }
    let causes = found.unchecked.iter().map(|(id, why)| format!("; node {id}: {why}"));
    let message = format!("no member gave a digest{}", causes.collect::<String>());
    Err(Error::new(ErrorKind::Refused, message))
}

pub fn publish(found: &Verification, shared: &Shared) {
    if found.digests.is_empty() {
        return;
    }
    let mut metrics = shared.metrics.lock();
    metrics.verifications += 1;
    metrics.divergences += u64::from(!found.equal);
    drop(metrics);
    if !found.equal {
        tracing::error!(verdict = ?found.to_string(), "replicas differ");
        return shared.status.update(|status| status.divergence = Some(found.clone()));
    }
    let settled = shared.status.update(|status| {
        if found.digests.len() > 1 {
            status.verified_index = found.index;
        }
        let settled = status.divergence.as_ref().is_some_and(|it| clears(found, it, status));
        status.divergence.take_if(|_| settled)
    });
    if settled.is_some() {
        tracing::info!(index = %found.index, "replicas are equal again");
    }
}

/// An alarm must not end merely because the odd member, or all the others, are away.
fn clears(equal: &Verification, alarm: &Verification, status: &Status) -> bool {
    let in_doubt = |id: &&NodeId| alarm.odd.is_empty() || alarm.odd.contains(id);
    let mut suspects = alarm.digests.keys().filter(in_doubt);
    (equal.digests.len() > 1 || equal.unchecked.is_empty())
        && suspects.all(|id| equal.digests.contains_key(id) || status.member(*id).is_none())
}
