use serde::{Deserialize, Serialize};

use crate::Lap;

/// The system that every other is compared with.
pub const OURS: &str = "ours";

/// One run of one system on one row of a table.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Record {
    /// The table's title.
    pub table: String,
    /// What was done.
    pub row: String,
    /// What did it.
    pub system: String,
    /// For a point on a timeline, the seconds since its start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<f64>,
    /// What was measured. Ratios and plots use the first.
    pub figures: Vec<Figure>,
}

/// A measured number.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Figure {
    /// Its column, with the unit.
    pub name: String,
    /// The number.
    pub value: f64,
}

impl Record {
    /// A record with no figures yet.
    pub fn new(table: &str, row: &str, system: &str) -> Self {
        let (table, row, system) = (table.into(), row.into(), system.into());
        Self { table, row, system, at: None, figures: Vec::new() }
    }

    /// Adds a figure.
    #[must_use]
    pub fn with(mut self, name: &str, value: f64) -> Self {
        self.figures.push(Figure { name: name.into(), value });
        self
    }

    /// Adds a lap's rate, latencies and errors.
    #[must_use]
    pub fn with_lap(self, lap: &Lap) -> Self {
        self.with("per second", lap.rate)
            .with("p50 ms", lap.p50_ms)
            .with("p99 ms", lap.p99_ms)
            .with("errors", lap.errors as f64)
    }

    /// Hands it to the suite, as a line of JSON on stdout.
    pub fn emit(&self) {
        println!("{}", serde_json::to_string(self).expect("a record is plain data"));
    }
}
