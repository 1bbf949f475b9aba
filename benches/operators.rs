//! The temporal operators against hand-written SQL.
//!
//! Results are too large to hand back, so every engine sums its own up.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use fastrand::Rng;

use crate::Result;
use crate::contest::Contest;
use crate::engines::{Engine, check};
use crate::report::{Figure, Report};
use crate::workload::Workload;

pub const FAR: i64 = 1 << 40;

pub fn stats(values: &str, rows: &str) -> String {
    format!(
        "SELECT count(*), sum(period_start % 1009), sum(coalesce(period_end, {FAR}) % 1013), {values} FROM {rows}"
    )
}

/// A running total of each instant's changes, with neighbours that are equal merged.
pub fn running_totals(axis: &str, groups: &str, filter: &str) -> String {
    let window = if groups.is_empty() {
        "ORDER BY t".to_owned()
    } else {
        format!("PARTITION BY {} ORDER BY t", groups.trim_end_matches(','))
    };
    format!(
        "(SELECT * FROM (SELECT sum(n) OVER w AS n, sum(c) OVER w AS total, t AS period_start, lead(t) OVER w AS period_end FROM \
         (SELECT {groups} t, sum(n) AS n, sum(c) AS c FROM \
         (SELECT {groups} {axis}_from AS t, 1 AS n, cents AS c FROM orders WHERE {filter} UNION ALL \
         SELECT {groups} {axis}_to, -1, -cents FROM orders WHERE {filter} AND {axis}_to IS NOT NULL) e \
         GROUP BY {groups} t HAVING sum(n) <> 0 OR sum(c) <> 0) d WINDOW w AS ({window} ROWS UNBOUNDED PRECEDING)) r WHERE n > 0) q"
    )
}

/// A row begins an island if no earlier one reaches it, and the island ends where those before the next one do.
fn islands(key: &str, axis: &str, filter: &str) -> String {
    format!(
        "(SELECT k, f AS period_start, coalesce(lead(reach) OVER (PARTITION BY k ORDER BY f), last) AS period_end FROM \
         (SELECT k, f, max(e) OVER (PARTITION BY k ORDER BY f ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reach, \
         max(e) OVER (PARTITION BY k) AS last FROM \
         (SELECT {key} AS k, {axis}_from AS f, coalesce({axis}_to, {FAR}) AS e FROM orders WHERE {filter}) p) r \
         WHERE reach IS NULL OR reach < f) q"
    )
}

/// The same by numbering the islands, which a peer may do better.
fn numbered_islands(key: &str, axis: &str, filter: &str) -> String {
    format!(
        "(SELECT k, min(f) AS period_start, max(e) AS period_end FROM \
         (SELECT k, f, e, sum(CASE WHEN reach >= f THEN 0 ELSE 1 END) OVER (PARTITION BY k ORDER BY f) AS island FROM \
         (SELECT k, f, e, max(e) OVER (PARTITION BY k ORDER BY f ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reach FROM \
         (SELECT {key} AS k, {axis}_from AS f, coalesce({axis}_to, {FAR}) AS e FROM orders WHERE {filter}) p) r) i GROUP BY k, island) q"
    )
}

pub async fn aggregates(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::new(Workload::usual(rows))?;
    for (measure, groups, argument) in [
        ("`temporal_aggregate`", "", ""),
        ("`temporal_aggregate`, 100,000 groups", "customer,", ", group_by => customer"),
    ] {
        let ours = format!(
            "temporal_aggregate(orders, over => 'system', aggregates => 'count(*) AS n, sum(cents) AS total'{argument})"
        );
        let sums = |rows: &str| stats("sum(n), sum(total % 1019)", rows);
        contest
            .run(&sums(&ours), |_| vec![sums(&running_totals("sys", groups, "true"))])
            .await?
            .list(measure, report);
    }
    let ours = "(SELECT customer AS k, * FROM temporal_coalesce(orders, over => 'system', columns => customer))";
    let forms =
        [islands, numbered_islands].map(|form| stats("sum(k)", &form("customer", "sys", "true")));
    contest
        .run(&stats("sum(k)", ours), |_| forms.to_vec())
        .await?
        .list("`temporal_coalesce`", report);
    Ok(())
}

/// Two halves, with `side` 0 and 1. A key's versions follow each other; with no keys, a period overlaps about ten.
fn two_histories(rows: usize, versions: Option<usize>) -> Result<Vec<RecordBatch>> {
    let (mut rng, half) = (Rng::with_seed(3), rows / 2);
    let mut all = Vec::with_capacity(rows);
    for side in 0..2 {
        for key in 0..half / versions.unwrap_or(1) {
            let mut from = rng.i64(0..if versions.is_some() { 1000 } else { 100 * half as i64 });
            for _ in 0..versions.unwrap_or(1) {
                let to = from + rng.i64(1..if versions.is_some() { 2000 } else { 1000 });
                all.push([side, key as i64, rng.i64(100..100_000), from, to]);
                from = to;
            }
        }
        rng.shuffle(&mut all[side as usize * half..]);
    }
    let batch = |rows: &[[i64; 5]]| {
        let column = |at: usize| {
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row[at]))) as ArrayRef
        };
        let columns =
            [("side", 0), ("k", 1), ("cents", 2), ("app_from", 3), ("app_to", 4), ("sys_from", 0)];
        let open = ("sys_to", Arc::new(Int64Array::new_null(rows.len())) as ArrayRef);
        RecordBatch::try_from_iter(
            columns.map(|(name, at)| (name, column(at))).into_iter().chain([open]),
        )
    };
    Ok(all.chunks(8192).map(batch).collect::<std::result::Result<_, _>>()?)
}

pub async fn joins(rows: usize, report: &mut Report) -> Result<()> {
    for (measure, versions) in
        [("100 versions a key", Some(100)), ("one version a key", Some(1)), ("no keys", None)]
    {
        let contest = Contest::over(two_histories(rows, versions)?)?;
        let sums = |rows: &str| stats("sum(left_cents - right_cents)", rows);
        let keys = if versions.is_some() { ", keys => k" } else { "" };
        let ours = sums(&format!(
            "temporal_join(orders, orders{keys}) WHERE left_side = 0 AND right_side = 1"
        ));
        let pairs = |from: &str, test: &str| {
            sums(&format!(
                "(SELECT greatest(a.app_from, b.app_from) AS period_start, least(a.app_to, b.app_to) AS period_end, \
                 a.cents AS left_cents, b.cents AS right_cents FROM {from} a JOIN {from} b \
                 ON {test} a.app_from < b.app_to AND b.app_from < a.app_to WHERE a.side = 0 AND b.side = 1) q"
            ))
        };
        let plain = pairs("orders", if versions.is_some() { "a.k = b.k AND" } else { "" });
        // An expert cuts time into bins, joins on the bin, and keeps a pair in the bin where it begins.
        let binned = |peer: &Engine, width: usize| {
            let divide = peer.dialect().div();
            let bins = format!(
                "(SELECT *, unnest(range(app_from {divide} {width}, (app_to - 1) {divide} {width} + 1)) AS bin FROM orders)"
            );
            let key = if versions.is_some() { "a.k = b.k AND" } else { "" };
            pairs(
                &bins,
                &format!(
                    "{key} a.bin = b.bin AND greatest(a.app_from, b.app_from) {divide} {width} = a.bin AND"
                ),
            )
        };
        // With no keys, DataFusion's own plan is a nested loop that would take days.
        let forms = |peer: &Engine| match versions {
            Some(1) => vec![plain.clone()],
            Some(_) => vec![plain.clone(), binned(peer, 4000)],
            None if peer.name() == "DuckDB" => vec![plain.clone(), binned(peer, 1000)],
            None => vec![binned(peer, 1000)],
        };
        let outcome = contest.run(&ours, forms).await?;
        let peers = outcome.peers.clone();
        outcome.list(&format!("`temporal_join`, {measure}"), report);
        let ruled = contest.ours.measure(&plain).await?;
        check(&plain, &ruled.answer, &contest.ours.run(&ours).await?.answer)?;
        report.compare(
            &format!("An ordinary join, {measure}"),
            &Figure::time("", ruled.time),
            peers,
        );
    }
    Ok(())
}

/// Rectangles whose sides are a `share` of each axis, as a query that every engine reads alike.
fn probes(rows: usize, count: usize, share: usize) -> String {
    let (keys, times) = (100_000 / share, rows / share);
    format!(
        "(SELECT id, key_from, key_from + {keys} AS key_to, time_from, time_from + {times} AS time_to FROM \
         (SELECT id, id * 7919 % {} AS key_from, id * 15485863 % {} AS time_from FROM range({count}) r(id)) s)",
        100_000 - keys,
        rows - times
    )
}

pub async fn ranges(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::new(Workload::usual(rows))?;
    let built = contest
        .ours
        .run("CREATE INDEX i ON orders USING range_aggregate (customer) INCLUDE (cents)")
        .await?;
    let ours = |share| {
        format!(
            "SELECT id, count, sum FROM range_aggregate(orders, {}) WHERE count > 0",
            probes(rows, 10_000, share)
        )
    };
    // Joining on a bin of keys spares a peer most of the pairs.
    let binned = |peer: &Engine, share: usize| {
        let (divide, width) =
            (if peer.name() == "DuckDB" { "//" } else { "/" }, 100_000 / share / 4);
        format!(
            "SELECT id, count(*), sum(cents) FROM orders JOIN \
             (SELECT *, unnest(range(key_from {divide} {width}, (key_to - 1) {divide} {width} + 1)) AS bin FROM {} p) b \
             ON customer {divide} {width} = bin AND customer >= key_from AND customer < key_to \
             AND sys_from < time_to AND coalesce(sys_to, {FAR}) > time_from AND coalesce(sys_to, {FAR}) > sys_from GROUP BY id",
            probes(rows, 10_000, share)
        )
    };
    let outcome = contest.run(&ours(100), |peer| vec![binned(peer, 100)]).await?;
    let small = outcome.ours.clone();
    outcome.list("10,000 range aggregates, each over 1% of both axes", report);
    for share in [10_000, 2] {
        let timed = contest.ours.measure(&ours(share)).await?;
        let others = vec![Figure { who: "over 1%".to_owned(), ..small.clone() }];
        report.compare(
            &format!("The same over {}%", 100.0 / share as f64),
            &Figure::time("", timed.time),
            others,
        );
    }
    report.compare(
        "Building that index",
        &Figure::time("", built.time),
        vec![Figure { who: "the 10,000".to_owned(), ..small }],
    );
    Ok(())
}
