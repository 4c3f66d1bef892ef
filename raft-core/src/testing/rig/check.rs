//! The outcome of checking one rule.

/// The rule, and how it was broken.
pub type Check = Result<(), (&'static str, String)>;

pub fn require(holds: bool, rule: &'static str, detail: impl FnOnce() -> String) -> Check {
    if holds { Ok(()) } else { Err((rule, detail())) }
}
