//! Runs the Rust blocks of the README and the guides as tests.

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/writing-a-backend.md")]
struct WritingABackend;

#[test]
fn the_readmes_program_has_at_most_50_lines() {
    let lines = include_str!("../../../README.md").lines();
    let program = lines.skip_while(|line| *line != "```rust").skip(1);
    let program: Vec<_> = program.take_while(|line| *line != "```").collect();
    assert!(program.len() <= 50 && program.contains(&"#[tokio::main]"), "{program:#?}");
}
