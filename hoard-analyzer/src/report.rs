//! One self-contained HTML page of figures. Names from a trace appear only in its tables, escaped.

mod chart;
mod figures;

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::stats::{Studies, Table};
use chart::{Chart, DrawError};

const PAGE: &str = include_str!("report/page.html");
const SECTION: &str = include_str!("report/section.html");

/// How one policy did at one capacity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub policy: String,
    /// As it was typed: `100`, `1GiB` or `10%`.
    pub capacity: String,
    pub references: u64,
    pub hits: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error("cannot write the report to {path:?}; check that its folder exists and is writable")]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot draw a figure")]
    Draw(#[from] DrawError),
}

/// Writes the page, with figures of hit ratios if there are `results`.
///
/// For `studies`, give each event of the replay to [`Survey::feed`](crate::stats::Survey::feed) as well, and take
/// what `finish` returns. `results` has an [`Outcome`] for each policy and capacity, in any order.
pub fn write(path: &Path, studies: &Studies, results: &[Outcome]) -> Result<(), ReportError> {
    let sections = [
        (
            "The share of references that found their file in the hoard.",
            figures::hit_ratios(results),
            figures::hit_table(results),
        ),
        (
            "The distinct files of each UTC day. Kept files are those that pass the filters.",
            figures::working_sets(studies),
            studies.day_table(),
        ),
        (
            "An access goes to the first filter that excludes it. A file is removed if all of its accesses are.",
            figures::filter_effect(studies),
            studies.filter_table(),
        ),
        (
            "Files by the time from their first access to their last.",
            figures::distribution(&studies.active_periods),
            studies.active_period_table(),
        ),
        ("Files by their number of accesses.", figures::distribution(&studies.frequencies), studies.frequency_table()),
        ("By top-level folder, before the filters.", Vec::new(), studies.location_table()),
        ("Before the filters. A file counts for each program that opened it.", Vec::new(), studies.program_table()),
    ];
    let mut body = String::new();
    for (note, charts, table) in sections.into_iter().filter(|(_, _, table)| !table.rows.is_empty()) {
        body += &section(note, &charts, &table)?;
    }
    let page = fill(PAGE, &[("summary", &escape(&studies.summary())), ("sections", &body)]);
    fs::write(path, page).map_err(|source| ReportError::Write { path: path.to_owned(), source })
}

fn section(note: &str, charts: &[Chart], table: &Table) -> Result<String, DrawError> {
    let figures = charts.iter().map(Chart::to_svg).collect::<Result<String, _>>()?;
    let headings: String = table.headings.iter().map(|heading| element("th", &escape(heading))).collect();
    let cells = |row: &[String; 5]| row.iter().map(|cell| element("td", &escape(cell))).collect::<String>();
    let rows: String = table.rows.iter().map(|row| element("tr", &cells(row))).collect();
    let values =
        [("title", table.title), ("note", note), ("figures", &figures), ("headings", &headings), ("rows", &rows)];
    Ok(fill(SECTION, &values))
}

/// In one pass, so that a value which looks like a `{{slot}}` stays as it is.
fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let value = |slot| values.iter().find(|(name, _)| *name == slot).map_or("", |(_, value)| value);
    let pieces = template
        .split("{{")
        .map(|piece| piece.split_once("}}").map_or(["", piece], |(slot, rest)| [value(slot), rest]));
    pieces.flatten().collect()
}

fn element(tag: &str, html: &str) -> String {
    format!("<{tag}>{html}</{tag}>")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
