//! Every kind of aggregate against DataFusion's `GROUP BY` over the oracle's windows.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt64Array};
use arrow::datatypes::DataType;
use datafusion::functions_aggregate::min_max::MaxAccumulator;
use datafusion::logical_expr::{Volatility, create_udaf};
use datafusion::prelude::SessionContext;
use fastrand::Rng;

use crate::common::{assert_close, batches, context, lines, text_of, with_accounts};
use crate::oracle::{Call, Step, Table};

const AGGREGATES: &[&str] = &[
    "count(1)",
    "count(NULL)",
    "count(g)",
    "count(DISTINCT g)",
    "count(DISTINCT v * 0.5)",
    "count(*) FILTER (WHERE v > 0)",
    "sum(100 / nullif(v, 0)) FILTER (WHERE v > 0)",
    "sum(DISTINCT v)",
    "sum(v::int)",
    "sum(row_id)",
    "sum(v * 0.1)",
    "sum(v::real)",
    "sum(v::decimal(9, 2) / 3)",
    "sum(v::decimal(50, 3))",
    "sum(arrow_cast(v, 'Duration(s)'))",
    "avg(v)",
    "avg(DISTINCT v)",
    "avg(v * 1e100 + 1e-100)",
    "avg(v::decimal(9, 2))",
    "avg(arrow_cast(v, 'Duration(ms)'))",
    "min(g)",
    "max(arrow_cast(g, 'Utf8View'))",
    "max(arrow_cast(g, 'Dictionary(Int32, Utf8)'))",
    "min(v::real)",
    "max(v * -0.25 + 0.1)",
    "min(v::smallint)",
    "max(row_id)",
    "max(v::decimal(9, 2))",
    "min(v::int::date)",
    "max(arrow_cast(v, 'Timestamp(s, \"Asia/Tokyo\")'))",
    "max(v > 0)",
    "max([v, 1])",
    "var(v)",
    "var_pop(v + 1000)",
    "stddev(v * 0.1)",
    "stddev_pop(v)",
    "median(v)",
    "bit_xor(v)",
    "bool_and(v > -8)",
    "covar_samp(v, row_id)",
    "percentile_cont(0.25) WITHIN GROUP (ORDER BY v)",
    "array_agg(v ORDER BY g DESC, row_id)",
    "string_agg(g, '|' ORDER BY row_id DESC)",
    "first_value(v ORDER BY g, row_id)",
    "last_value(g ORDER BY row_id) FILTER (WHERE v < 3)",
    "sum(v) * 1.0 / count(*)",
    "median(v::real / 3)",
    "median(v::decimal(9, 2) / 7)",
    "median(v::decimal(38, 0) * 11111111111111111111111111111111111111::decimal(38, 0))",
    "median(DISTINCT v)",
    "median(v) FILTER (WHERE g > 'a')",
    "percentile_cont(0.37) WITHIN GROUP (ORDER BY v * 1.5 DESC)",
    "percentile_cont(v::real, 0.999)",
    "corr(v, row_id)",
    "corr(v, length(g))",
    "covar_pop(v * 1e60, length(g))",
    "regr_count(v, length(g))",
    "regr_slope(row_id, v)",
    "regr_intercept(v, length(g))",
    "regr_r2(v, row_id)",
    "regr_avgx(v, length(g)) + 100 * regr_avgy(v, length(g))",
    "regr_sxx(v, row_id)",
    "regr_syy(v, row_id)",
    "regr_sxy(v, row_id)",
    "first_value(g ORDER BY v DESC NULLS LAST, row_id)",
    "last_value(v::decimal(9, 2) ORDER BY g NULLS FIRST, row_id DESC)",
    "first_value(v ORDER BY v * 0.5 DESC) IGNORE NULLS",
    "last_value([v] ORDER BY v::decimal(50, 3), row_id)",
    "bool_or(v > 7)",
    "bit_and(v::smallint | 6::smallint)",
    "bit_or(row_id)",
    "bit_or(arrow_cast(abs(v), 'UInt8'))",
    "bit_xor(DISTINCT v)",
    "approx_distinct(v)",
    "approx_distinct(g)",
    "approx_distinct(v::smallint)",
    "approx_distinct(v::decimal(9, 2))",
    "min(named_struct('g', coalesce(g, ''), 'id', row_id))",
];

/// Registers `members`: each `step` with the row ID of each `member` of its window.
pub fn register_members(ctx: &SessionContext, steps: &[Step]) {
    let members = || {
        (0..)
            .zip(steps)
            .flat_map(|(number, step)| step.row_ids.iter().map(move |&id| (number, id as u64)))
    };
    let numbers: ArrayRef =
        Arc::new(Int64Array::from_iter_values(members().map(|(number, _)| number)));
    let row_ids: ArrayRef = Arc::new(UInt64Array::from_iter_values(members().map(|(_, id)| id)));
    ctx.register_batch(
        "members",
        RecordBatch::try_from_iter([("step", numbers), ("member", row_ids)]).unwrap(),
    )
    .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn values_types_and_nulls_are_those_of_group_by() {
    for (seed, aggregate) in (0..).zip(AGGREGATES.iter().cycle().take(4 * AGGREGATES.len())) {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = table.register(rng);
        let has_rows = |call: &Call| {
            call.steps(&table).iter().filter(|step| step.row_ids.len() > 1).count() > 2
        };
        let Some(call) = (0..50).map(|_| Call::random(rng, &table)).find(has_rows) else {
            continue;
        };
        register_members(&ctx, &call.steps(&table));

        let group = rng.choice(["1 = 1", "g", "v % 3", "row_id / 2"]).unwrap();
        let group_by =
            if group == "1 = 1" { String::new() } else { format!(", group_by => '{group} AS k'") };
        let key = if group_by.is_empty() { "true AS k" } else { "k" };
        let ours = format!(
            "SELECT step, {key}, a FROM window_aggregate({}, aggregates => $${aggregate} AS a, count(*) AS n$${group_by}) \
             WHERE n > 0 ORDER BY 1, 2",
            call.sql()
        );
        let theirs = format!(
            "SELECT step, {group} AS k, {aggregate} FROM members JOIN t ON member = row_id GROUP BY 1, 2 ORDER BY 1, 2"
        );
        let (found, expected) = (batches(&ctx, &ours).await, batches(&ctx, &theirs).await);
        assert_eq!(
            found[0].column(2).data_type(),
            expected[0].column(2).data_type(),
            "seed {seed}: {ours}"
        );
        assert_close(&text_of(&found), &text_of(&expected), &format!("seed {seed}: {ours}"));
    }
}

#[tokio::test]
async fn an_empty_window_gives_what_an_empty_table_does() {
    let ctx = Table::random(&mut Rng::with_seed(1)).register(&mut Rng::with_seed(1));
    for aggregate in AGGREGATES {
        let ours = format!(
            "SELECT a FROM window_aggregate(t, filter => v > 99, aggregates => $${aggregate} AS a$$)"
        );
        let theirs = format!("SELECT {aggregate} FROM t WHERE v > 99");
        assert_eq!(lines(&ctx, &ours).await, lines(&ctx, &theirs).await, "{aggregate}");
    }
}

#[tokio::test]
async fn a_user_defined_aggregate_is_used_even_under_a_built_in_name() {
    let ctx = with_accounts(context()).await;
    let accumulator = Arc::new(|_: datafusion::logical_expr::function::AccumulatorArgs| {
        Ok(Box::new(MaxAccumulator::try_new(&DataType::Int64)?) as _)
    });
    let integer = || vec![DataType::Int64];
    ctx.register_udaf(create_udaf(
        "sum",
        integer(),
        DataType::Int64.into(),
        Volatility::Immutable,
        accumulator,
        integer().into(),
    ));
    let sql = "SELECT s FROM window_aggregate(accounts, sys_start => 104, sys_slide => 2, slides => 2, aggregates => 'sum(balance) AS s')";
    assert_eq!(lines(&ctx, sql).await, ["50", "100", "120"]);
}
