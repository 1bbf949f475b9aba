//! The three functions against the oracle.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::prelude::SessionContext;
use fastrand::Rng;

use crate::common::{Rows, rows, sorted_rows};
use crate::oracle::{Call, Row, Step, Table};

pub const EDGES: &str = "step, sys_window_start, sys_window_end, app_window_start, app_window_end";

pub fn text(value: Option<impl ToString>) -> String {
    value.map_or("NULL".to_owned(), |value| value.to_string())
}

fn line(number: usize, step: &Step, rest: impl IntoIterator<Item = String>) -> Vec<String> {
    [number.to_string()].into_iter().chain(step.edges.clone()).chain(rest).collect()
}

pub fn expected_rows(table: &Table, steps: &[Step]) -> Rows {
    let rows = steps.iter().enumerate().flat_map(|(number, step)| {
        step.row_ids
            .iter()
            .map(move |&id| line(number, step, [id.to_string(), text(table.rows[id].group)]))
    });
    rows.collect()
}

pub fn expected_changes(table: &Table, steps: &[Step]) -> Rows {
    let (mut changes, mut before) = (Rows::new(), BTreeSet::new());
    for (number, step) in steps.iter().enumerate() {
        let now: BTreeSet<_> = step.row_ids.iter().copied().collect();
        let signed = before
            .difference(&now)
            .map(|id| (-1, *id))
            .chain(now.difference(&before).map(|id| (1, *id)));
        changes.extend(signed.map(|(sign, id)| {
            line(number, step, [sign.to_string(), id.to_string(), text(table.rows[id].value)])
        }));
        before = now;
    }
    changes
}

pub const AGGREGATES: &str =
    "count(*), count(v), count(DISTINCT v), sum(v), min(v), max(v), max(g)";

fn aggregates(rows: &[&Row]) -> [String; 7] {
    let values = || rows.iter().filter_map(|row| row.value);
    [
        rows.len().to_string(),
        values().count().to_string(),
        values().collect::<BTreeSet<_>>().len().to_string(),
        text(values().reduce(|a, b| a + b)),
        text(values().min()),
        text(values().max()),
        text(rows.iter().filter_map(|row| row.group).max()),
    ]
}

pub fn expected_aggregates(table: &Table, steps: &[Step], grouped: bool) -> Rows {
    let mut expected = Rows::new();
    for (number, step) in steps.iter().enumerate() {
        let mut groups = BTreeMap::from_iter((!grouped).then_some((Vec::new(), Vec::new())));
        for row in step.row_ids.iter().map(|&id| &table.rows[id]) {
            groups.entry(Vec::from_iter(grouped.then(|| text(row.group)))).or_default().push(row);
        }
        expected.extend(
            groups
                .into_iter()
                .map(|(key, rows)| line(number, step, key.into_iter().chain(aggregates(&rows)))),
        );
    }
    expected
}

/// Checks a random call of each function on `t`, which holds `table`. Returns how many rows its windows had.
pub async fn check_a_call(ctx: &SessionContext, table: &Table, rng: &mut Rng, seed: u64) -> usize {
    let call = Call::random(rng, table);
    let (steps, arguments) = (call.steps(table), call.sql());
    // A first step and a limit make the sweep begin midway, and go in short chunks.
    let from_step = if rng.u8(..3) == 0 { rng.usize(..6) } else { 0 };
    let later = |mut rows: Rows| {
        rows.retain(|row| row[0].parse::<usize>().unwrap() >= from_step);
        rows
    };
    let limit = if rng.bool() { rng.usize(1..12) } else { 1_000_000 };
    let first = |rows: Rows| later(rows).into_iter().take(limit).collect::<Rows>();
    let tail = format!("WHERE step >= {from_step} LIMIT {limit}");

    let sql = format!("SELECT {EDGES}, row_id, g FROM window_rows({arguments}) {tail}");
    assert_eq!(rows(ctx, &sql).await, first(expected_rows(table, &steps)), "seed {seed}: {sql}");

    let sql = format!("SELECT {EDGES}, change, row_id, v FROM window_changes({arguments}) {tail}");
    assert_eq!(rows(ctx, &sql).await, first(expected_changes(table, &steps)), "seed {seed}: {sql}");

    let sql =
        format!("SELECT * FROM window_aggregate({arguments}, aggregates => '{AGGREGATES}') {tail}");
    assert_eq!(
        rows(ctx, &sql).await,
        first(expected_aggregates(table, &steps, false)),
        "seed {seed}: {sql}"
    );

    let sql = format!(
        "SELECT * FROM window_aggregate({arguments}, aggregates => '{AGGREGATES}', group_by => g) WHERE step >= {from_step}"
    );
    let mut expected = later(expected_aggregates(table, &steps, true));
    expected.sort();
    assert_eq!(sorted_rows(ctx, &sql).await, expected, "seed {seed}: {sql}");
    steps.iter().map(|step| step.row_ids.len()).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn all_three_functions_agree_with_brute_force() {
    let mut rows_seen = 0;
    for seed in 0..250 {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = table.register(rng);
        for _ in 0..3 {
            rows_seen += check_a_call(&ctx, &table, rng, seed).await;
        }
    }
    assert!(rows_seen > 20_000, "the windows should hold rows, but held only {rows_seen}");
}

#[tokio::test(flavor = "multi_thread")]
async fn all_three_functions_agree_with_brute_force_on_demand() {
    for seed in crate::common::seeds(50) {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = crate::small_cache::on_demand(&table, rng).await;
        for _ in 0..2 {
            check_a_call(&ctx, &table, rng, seed).await;
        }
    }
}
