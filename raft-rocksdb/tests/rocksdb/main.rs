//! The RocksDB backends, on real folders.

mod child;
mod cluster;
mod damage;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod faults;
mod folders;
mod linked_files;
mod machine;
mod storage;
mod support;
mod table;
mod trials;
