//! Suites that check a backend against its trait's contract.

mod network;
mod parts;
mod rule;
mod saved;
mod state_machine;
mod storage;

pub use network::check_network;
pub use rule::BrokenRule;
pub use state_machine::check_state_machine;
pub use storage::check_storage;
