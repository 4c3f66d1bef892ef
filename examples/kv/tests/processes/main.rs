//! End-to-end tests. All but `pairings` run real `raft-kv` processes.

// Some of the support is only for the tests that need Linux.
#![cfg_attr(not(target_env = "gnu"), allow(dead_code, unused_imports))]

mod commands;
mod credentials;
mod disaster;
mod disks;
mod durability;
mod fixtures;
mod identity;
mod lifetimes;
mod membership;
mod moves;
mod pairings;
mod readiness;
mod replicas;
mod routes;
mod sessions;
mod settings;
mod support;
mod watching;

// These read /proc, use all of 127.0.0.0/8, or preload a library into glibc.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod exits;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod names;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod overload;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod pressure;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod recipes;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod runbook;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod volumes;
