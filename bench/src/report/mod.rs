//! Results as Markdown tables and SVG plots.

mod plot;

use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
pub use plot::Plot;

pub struct Table(Vec<String>);

/// A row of a table, from cells of any printable types.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        Self(vec![headings.join(" | "), vec!["---"; headings.len()].join(" | ")])
    }

    pub fn add(&mut self, cells: Vec<String>) {
        self.0.push(cells.join(" | "));
    }

    /// The table, between the comments that mark its place in the docs.
    pub fn section(&self, name: &str) -> String {
        let rows: String = self.0.iter().map(|row| format!("| {row} |\n")).collect();
        format!("{}\n\n{rows}\n{SECTION_END}", section_start(name))
    }
}

const SECTION_END: &str = "<!-- end -->";

fn section_start(name: &str) -> String {
    format!("<!-- cistern-bench {name} -->")
}

pub fn replace_section(page: &Path, name: &str, section: &str) -> Result<()> {
    let text = fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    let text = spliced(&text, name, section)
        .with_context(|| format!("{} has no {} ... {SECTION_END}", page.display(), section_start(name)))?;
    fs::write(page, text).with_context(|| format!("cannot write {}", page.display()))
}

fn spliced(text: &str, name: &str, section: &str) -> Option<String> {
    let (before, rest) = text.split_once(&section_start(name))?;
    Some([before, section, rest.split_once(SECTION_END)?.1].concat())
}

/// Whether a target is met.
pub fn verdict(met: bool) -> &'static str {
    if met { "yes" } else { "**no**" }
}

/// A whole number with its thousands set apart.
pub fn grouped(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", grouped((large / 1000) as f64), large % 1000),
    }
}

pub fn thousands(number: f64) -> String {
    format!("{} k", grouped(number / 1e3))
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn mebibytes(bytes: f64) -> String {
    format!("{:.1} MiB", bytes / MIB)
}

pub const MIB: f64 = 1024.0 * 1024.0;

/// A time in seconds, printed in a unit that suits it.
#[derive(Clone, Copy)]
pub struct Time(pub f64);

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            ..1e-6 => write!(out, "{:.0} ns", self.0 * 1e9),
            ..1e-5 => write!(out, "{:.1} µs", self.0 * 1e6),
            ..1e-3 => write!(out, "{:.0} µs", self.0 * 1e6),
            ..1e-2 => write!(out, "{:.2} ms", self.0 * 1e3),
            _ => write!(out, "{:.0} ms", self.0 * 1e3),
        }
    }
}

/// The value that `share` of the values do not exceed.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() as f64 * share).ceil() as usize).saturating_sub(1)]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_replaces_only_its_namesake() {
        let [node, router] = ["node", "router"].map(|name| Table::new(&["old"]).section(name));
        let new = Table::new(&["new"]).section("node");
        assert_eq!(spliced(&format!("a\n{node}\nb\n{router}"), "node", &new), Some(format!("a\n{new}\nb\n{router}")));
        assert_eq!(spliced(&router, "node", &new), None);
    }

    #[test]
    fn quantiles_are_values_that_were_seen() {
        let values = || (1..=100).rev().map(f64::from);
        assert_eq!([0.0, 0.5, 0.99, 1.0].map(|share| quantile(values(), share)), [1.0, 50.0, 99.0, 100.0]);
    }

    #[test]
    fn thousands_are_set_apart() {
        assert_eq!([999.4, 999.5, 1_002_003.0].map(grouped), ["999", "1,000", "1,002,003"]);
    }
}
