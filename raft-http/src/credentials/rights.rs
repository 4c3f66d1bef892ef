//! What credentials give.

/// What a caller may do. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rights {
    /// The health and liveness routes.
    Stranger,
    /// The service's own routes and the remote client's.
    Client,
    /// Peer links and admin routes.
    Full,
}
