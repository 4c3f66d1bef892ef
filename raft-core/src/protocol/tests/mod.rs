//! One node at a time, against peers that the test plays. These pin the exact times, limits and
//! messages that a whole cluster would hide by recovering.

mod relay;
mod replication;
mod solo;
mod transfer;
