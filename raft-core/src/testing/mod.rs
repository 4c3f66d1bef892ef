//! Tests for your own backends and state machines.
