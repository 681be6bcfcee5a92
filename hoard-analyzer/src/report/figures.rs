//! Chooses what each figure of the report plots.

use std::collections::BTreeMap;

use super::Outcome;
use super::chart::{Chart, Shape};
use crate::size::parse_size;
use crate::stats::{Bucket, Count, Day, Studies, Table};

const MEBIBYTE: f64 = 1024.0 * 1024.0;
/// More would be finer than the figure's pixels.
const MAX_DAYS_PLOTTED: usize = 240;

fn share(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

/// Capacities of different kinds share no axis, so each kind has its chart.
pub(super) fn hit_ratios(results: &[Outcome]) -> Vec<Chart> {
    let mut kinds: BTreeMap<&'static str, Vec<(f64, &Outcome)>> = BTreeMap::new();
    for outcome in results {
        let (axis, size) = match (outcome.capacity.strip_suffix('%'), outcome.capacity.parse()) {
            (Some(percent), _) => ("hoard size, of the live bytes", percent.trim().parse().unwrap_or(0.0)),
            (None, Ok(files)) => ("hoard size, in files", files),
            (None, Err(_)) => ("hoard size", parse_size(&outcome.capacity).unwrap_or(0) as f64),
        };
        kinds.entry(axis).or_default().push((size, outcome));
    }
    let chart = |(x_title, mut outcomes): (_, Vec<(f64, &Outcome)>)| {
        outcomes.sort_by(|left, right| left.0.total_cmp(&right.0));
        let positions = distinct(outcomes.iter().map(|(_, outcome)| &outcome.capacity));
        let series = distinct(results.iter().map(|outcome| &outcome.policy)).into_iter().map(|policy| {
            let find = |capacity| results.iter().find(|it| it.policy == policy && &it.capacity == capacity);
            let ratios =
                positions.iter().map(|capacity| find(capacity).map_or(0.0, |it| share(it.hits, it.references)));
            let ratios = ratios.collect();
            (policy, ratios)
        });
        let shape = if positions.len() > 1 { Shape::Lines } else { Shape::Bars };
        Chart { shape, x_title, y_title: "hit ratio, %", series: series.collect(), positions }
    };
    kinds.into_iter().map(chart).collect()
}

fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> Vec<String> {
    let mut seen = Vec::new();
    for name in names {
        if !seen.contains(name) {
            seen.push(name.clone());
        }
    }
    seen
}

pub(super) fn hit_table(results: &[Outcome]) -> Table {
    let rows = results.iter().map(|Outcome { policy, capacity, references, hits }| {
        let ratio = format!("{:.1}%", share(*hits, *references));
        [policy.clone(), capacity.clone(), references.to_string(), hits.to_string(), ratio]
    });
    let headings = ["policy", "capacity", "references", "hits", "hit ratio"];
    Table { title: "Hit ratio against hoard size", headings, rows: rows.collect() }
}

pub(super) fn working_sets(studies: &Studies) -> Vec<Chart> {
    let spans = || studies.days.chunks(studies.days.len().div_ceil(MAX_DAYS_PLOTTED).max(1));
    let most = |measure: fn(&Day) -> f64| spans().map(|days| days.iter().map(measure).fold(0.0, f64::max)).collect();
    let chart = |y_title, all, kept| Chart {
        shape: if studies.days.len() > 7 { Shape::Lines } else { Shape::Bars },
        x_title: if studies.days.len() > MAX_DAYS_PLOTTED {
            "days with accesses, the largest of each few"
        } else {
            "days with accesses"
        },
        y_title,
        positions: spans().map(|days| days[0].date.to_string()).collect(),
        series: vec![("all".to_owned(), most(all)), ("kept".to_owned(), most(kept))],
    };
    let mut charts = vec![chart("files", |day| day.all.files as f64, |day| day.kept.files as f64)];
    if studies.days.iter().any(|day| day.all.bytes > 0) {
        charts.push(chart("MiB", |day| day.all.bytes as f64 / MEBIBYTE, |day| day.kept.bytes as f64 / MEBIBYTE));
    }
    charts
}

pub(super) fn filter_effect(studies: &Studies) -> Vec<Chart> {
    let counts = || studies.filters.iter().map(|filter| filter.count).chain([studies.filtered]);
    let shares = |part: fn(Count) -> u64| counts().map(|count| share(part(count), part(studies.total))).collect();
    vec![Chart {
        shape: Shape::Bars,
        x_title: "filter",
        y_title: "removed, %",
        positions: studies.filters.iter().map(|filter| filter.name.clone()).chain(["all".to_owned()]).collect(),
        series: vec![("files".to_owned(), shares(|it| it.files)), ("accesses".to_owned(), shares(|it| it.accesses))],
    }]
}

pub(super) fn distribution(buckets: &[Bucket]) -> Vec<Chart> {
    let shares = |part: fn(&Bucket) -> u64| {
        let whole = buckets.iter().map(part).sum();
        buckets.iter().map(|bucket| share(part(bucket), whole)).collect()
    };
    vec![Chart {
        shape: Shape::Bars,
        x_title: "",
        y_title: "share of files, %",
        positions: buckets.iter().map(|bucket| bucket.range.replace("up to", "≤")).collect(),
        series: vec![("all".to_owned(), shares(|it| it.files)), ("kept".to_owned(), shares(|it| it.kept_files))],
    }]
}
