//! What the checks count and find.

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub answered: u64,
    pub not_applied: u64,
    pub unknown: u64,
    /// Operations in histories that the checker has seen.
    pub checked: usize,
    /// Acknowledged writes looked for on every node at the end.
    pub audited: u64,
    /// Changes that reached the watched copy, and how often it listed the store.
    pub watched: u64,
    pub listings: u64,
}

#[derive(Clone, Default)]
pub struct Findings {
    pub violations: Vec<String>,
    pub lost: Vec<String>,
    /// Outages during which a healthy majority did not serve.
    pub unserved: Vec<String>,
    pub crashes: Vec<String>,
    pub growth: Vec<String>,
    /// Signs that the run did not test what it set out to.
    pub gaps: Vec<String>,
}

impl Findings {
    pub fn by_kind(&self) -> [(&str, &[String]); 6] {
        [
            ("violations", &self.violations),
            ("lost_writes", &self.lost),
            ("unserved", &self.unserved),
            ("crashes", &self.crashes),
            ("growth", &self.growth),
            ("gaps", &self.gaps),
        ]
    }

    pub fn is_empty(&self) -> bool {
        self.by_kind().iter().all(|(_, found)| found.is_empty())
    }
}
