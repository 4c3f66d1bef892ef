//! Keeps a deeply nested value from overflowing the stack.

use std::panic::resume_unwind;
use std::thread;

use tokio::runtime::Handle;

use super::error::{Error, Result};

/// How deep a value may nest.
#[derive(Clone, Copy)]
pub struct Limits {
    /// Arrays and maps. This decides what decodes on every release, so it is part of the format.
    containers: u32,
    /// Those, and variants, options and newtypes.
    levels: u32,
    /// Bytes of stack. A type with large frames would overflow within the other limits.
    stack: usize,
}

impl Limits {
    /// For commands on their way to the log, responses, queries and answers. Threads usually have
    /// twice this stack.
    pub const CALL: Self = Self { containers: 128, levels: 1024, stack: 1 << 20 };

    /// The first release counted only containers, so its logs hold as many other levels as fitted
    /// its stack. Refusing one of those entries would stop every node for good.
    pub const COMMITTED: Self =
        Self { levels: Self::STATE.levels, stack: usize::MAX, ..Self::CALL };

    /// For use within [`on_large_stack`]. It is more than fitted the first release's 2 MiB.
    pub const STATE: Self =
        Self { containers: u32::MAX, levels: 32_768, stack: LARGE_STACK / 4 * 3 };
}

/// Address space: only the part that a value needs becomes memory.
const LARGE_STACK: usize = 128 << 20;

/// No value is refused for its levels or its stack up to here.
const SHALLOW: u32 = 128;

pub fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let runtime = Handle::try_current().ok();
    thread::scope(|scope| {
        let builder = thread::Builder::new().name("raft-encoding".into()).stack_size(LARGE_STACK);
        let worker = builder.spawn_scoped(scope, || {
            // A type's own serde code may expect its caller's runtime.
            let _entered = runtime.as_ref().map(Handle::enter);
            work()
        });
        worker?.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// Where in a value an encoder or a decoder is.
pub struct Depth {
    limits: &'static Limits,
    containers: u32,
    levels: u32,
    stack_start: usize,
}

#[inline]
fn stack_position() -> usize {
    let local = 0u8;
    std::ptr::from_ref(&local).addr()
}

#[cold]
fn too_deep(limit: u32, what: &str) -> Error {
    Error::new(format_args!("depth limit exceeded: it nests more than {limit} {what}"))
}

impl Depth {
    #[inline]
    pub fn new(limits: &'static Limits) -> Self {
        Self { limits, containers: 0, levels: 0, stack_start: stack_position() }
    }

    #[inline]
    pub fn enter(&mut self) -> Result<()> {
        if self.levels >= SHALLOW {
            self.check_room()?;
        }
        self.levels += 1;
        Ok(())
    }

    #[inline]
    pub fn leave(&mut self) {
        self.levels -= 1;
    }

    #[inline]
    pub fn enter_container(&mut self) -> Result<()> {
        if self.containers == self.limits.containers {
            return Err(too_deep(self.containers, "structs, tuples and collections"));
        }
        self.enter()?;
        self.containers += 1;
        Ok(())
    }

    #[inline]
    pub fn leave_container(&mut self) {
        self.containers -= 1;
        self.leave();
    }

    #[cold]
    fn check_room(&self) -> Result<()> {
        if self.levels == self.limits.levels {
            Err(too_deep(self.levels, "levels"))
        } else if stack_position().abs_diff(self.stack_start) > self.limits.stack {
            Err(too_deep(self.levels, "levels, which is all that the stack holds of this type"))
        } else {
            Ok(())
        }
    }
}
