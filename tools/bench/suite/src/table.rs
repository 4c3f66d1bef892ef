//! Groups runs, and writes their medians as Markdown.

use bench_measure::{OURS, Record};

/// Columns that are summed over the runs. A median would hide one bad run.
const TOTALS: [&str; 2] = ["errors", "elections"];

/// The records that share a title.
pub struct Table<'a> {
    pub title: &'a str,
    pub records: Vec<&'a Record>,
}

/// The runs of one system on one row.
pub struct Runs<'a> {
    pub row: &'a str,
    pub system: &'a str,
    records: Vec<&'a Record>,
}

impl Runs<'_> {
    fn values(&self, column: &str) -> Vec<f64> {
        let figures = self.records.iter().flat_map(|record| &record.figures);
        figures.filter(|figure| figure.name == column).map(|figure| figure.value).collect()
    }

    /// The least, the median and the most.
    pub fn spread(&self, column: &str) -> [f64; 3] {
        let values = self.values(column);
        let extreme = |pick| values.iter().copied().fold(f64::NAN, pick);
        [extreme(f64::min as fn(_, _) -> _), median(values.clone()), extreme(f64::max)]
    }

    fn cell(&self, column: &str) -> String {
        match self.values(column) {
            values if values.is_empty() => String::new(),
            values if TOTALS.contains(&column) => number(values.iter().sum()),
            values => number(median(values)),
        }
    }
}

impl<'a> Table<'a> {
    pub fn all(records: &'a [Record]) -> Vec<Self> {
        let titles = distinct(records.iter().map(|record| record.table.as_str()));
        let of = |title| records.iter().filter(|record| record.table == title).collect();
        titles.into_iter().map(|title| Self { title, records: of(title) }).collect()
    }

    pub fn is_timeline(&self) -> bool {
        self.records[0].at.is_some()
    }

    pub fn columns(&self) -> Vec<&'a str> {
        distinct(self.records.iter().flat_map(|it| &it.figures).map(|it| it.name.as_str()))
    }

    pub fn systems(&self) -> Vec<&'a str> {
        distinct(self.records.iter().map(|record| record.system.as_str()))
    }

    /// Row by row, and system by system.
    pub fn lines(&self) -> Vec<Runs<'a>> {
        let mut lines = Vec::new();
        for row in distinct(self.records.iter().map(|record| record.row.as_str())) {
            for system in self.systems() {
                let own = self.records.iter().filter(|it| it.row == row && it.system == system);
                lines.push(Runs { row, system, records: own.copied().collect() });
            }
        }
        lines.retain(|line| !line.records.is_empty());
        lines
    }

    /// A timeline has only a plot.
    pub fn markdown(&self) -> Option<String> {
        if self.is_timeline() {
            return None;
        }
        let (columns, lines) = (self.columns(), self.lines());
        let (&first, others) = columns.split_first()?;
        let compares = self.systems().len() > 1;
        let mut head = vec!["", "system", first, "range"];
        head.extend(compares.then_some("ours ÷ this").iter().chain(others));
        let rule = format!("|---|---|{}", "--:|".repeat(head.len() - 2));
        let mut text = format!("### {}\n\n| {} |\n{rule}\n", self.title, head.join(" | "));
        for line in &lines {
            let [least, middle, most] = line.spread(first);
            let range = format!("{} to {}", number(least), number(most));
            let mut cells = vec![line.row.into(), line.system.into(), number(middle), range];
            if compares {
                let ours = lines.iter().find(|it| it.row == line.row && it.system == OURS);
                let ratio =
                    ours.filter(|_| line.system != OURS).map(|it| it.spread(first)[1] / middle);
                cells.push(ratio.map(|ratio| format!("{ratio:.2}×")).unwrap_or_default());
            }
            cells.extend(others.iter().map(|column| line.cell(column)));
            text += &format!("| {} |\n", cells.join(" | "));
        }
        Some(text + "\n")
    }
}

/// In order of first appearance.
fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|&name| seen.insert(name)).collect()
}

/// Not a number, if there are no values.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}

/// About three digits of a small number, and a large one in groups of three.
pub fn number(value: f64) -> String {
    if value < 100.0 && value.fract() != 0.0 {
        let decimals = if value < 1.0 { 3 } else { 2 - usize::from(value >= 10.0) };
        return format!("{value:.decimals$}");
    }
    let mut text = format!("{value:.0}");
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_medians_ranges_ratios_and_every_error() {
        let run = |system, rate, errors| {
            Record::new("Title", "row", system).with("rate", rate).with("errors", errors)
        };
        let records = [
            run(OURS, 3000.0, 0.0),
            run("peer", 1000.0, 0.0),
            run(OURS, 1_000_000.0, 7.0),
            run("peer", 2000.0, 0.0),
            run(OURS, 0.25, 0.0),
        ];
        let markdown = Table::all(&records)[0].markdown().unwrap();
        assert!(
            markdown.contains("| row | ours | 3,000 | 0.250 to 1,000,000 |  | 7 |"),
            "{markdown}"
        );
        assert!(
            markdown.contains("| row | peer | 1,500 | 1,000 to 2,000 | 2.00× | 0 |"),
            "{markdown}"
        );
    }
}
