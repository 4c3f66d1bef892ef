//! Scripted tests. Each tells one story on the rig, which checks Raft's rules throughout.

mod addresses;
mod commands;
mod decoders;
mod digests;
mod elections;
mod flow;
mod identity;
mod interceptors;
mod lost_disks;
mod membership;
mod operations;
mod reads;
mod recovery;
mod replication;
mod restarts;
mod sessions;
mod simulator;
mod snapshots;
mod stage;
mod transfers;
mod upgrades;
