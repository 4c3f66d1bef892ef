//! End-to-end tests. All but `pairings` run real `raft-kv` processes.

mod commands;
mod credentials;
mod disaster;
mod disks;
mod durability;
mod fixtures;
mod identity;
mod membership;
#[cfg(target_os = "linux")] // It reads /proc.
mod overload;
mod pairings;
mod routes;
mod sessions;
mod settings;
mod support;
