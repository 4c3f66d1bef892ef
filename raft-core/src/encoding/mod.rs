//! The default encoding of a service's values.
