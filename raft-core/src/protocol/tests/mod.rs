//! One node at a time, against peers that the test plays. These pin the exact times, limits and
//! messages that a whole cluster would hide by recovering.

mod compaction;
mod contacts;
mod election;
mod fetching;
mod founding;
mod health;
mod joining;
mod operations;
mod problems;
mod reads;
mod relay;
mod replication;
mod solo;
mod transfer;
