//! Bytes that a release wrote, kept in `fixtures/` as lines of a name and hex digits.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;

pub struct Fixture {
    name: &'static str,
    lines: BTreeMap<String, String>,
}

impl Fixture {
    pub fn open(name: &'static str) -> Self {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name);
        let text = std::fs::read_to_string(path).unwrap();
        let split = |line: &str| line.split_once(' ').map(|(name, hex)| (name.into(), hex.into()));
        Self { name, lines: text.lines().map(|line| split(line).unwrap()).collect() }
    }

    pub fn bytes(&self, name: &str) -> Bytes {
        let hex = &self.lines[name];
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (0..hex.len()).step_by(2).map(byte).collect()
    }

    /// Fails unless the fixture holds exactly these, and shows the lines that they would be.
    #[track_caller]
    pub fn expect(&self, written: impl IntoIterator<Item = (&'static str, Bytes)>) {
        let line = |(name, bytes): (&str, Bytes)| (name.to_owned(), format!("{bytes:x}"));
        let written: BTreeMap<_, _> = written.into_iter().map(line).collect();
        let new = written.iter().filter(|(name, hex)| self.lines.get(*name) != Some(hex));
        let new: String = new.map(|(name, hex)| format!("{name} {hex}\n")).collect();
        let name = self.name;
        assert!(written == self.lines, "a released format never changes, but {name} lacks:\n{new}");
    }
}
