//! Each operator's result at any instant, against the ordinary SQL operator on its inputs at that instant.

use std::sync::Arc;

use arrow::array::record_batch;
use arrow::datatypes as arrow_schema;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::JoinType;
use datafusion::prelude::{SessionConfig, SessionContext, col, lit};
use datafusion_bitemporal::Timeline;
use fastrand::Rng;

use crate::common::{
    assert_close, assert_mentions, batches, context, context_with, error_of, lines, rows,
    sorted_rows, table_named, text_of, with_accounts,
};
use crate::oracle::{OPEN, Period, Row, Table};
use crate::small_cache::{add_on_demand, with_cache};

/// Registers two random inputs, `l` and `r`, and the instants to look at.
struct Case {
    ctx: SessionContext,
    seed: u64,
    /// How an operator is told of its inputs, with `left_period` and `right_period` for two.
    inputs: [&'static str; 2],
    arguments: [String; 2],
}

/// Few enough keys and times that rows are repeated, and touch.
fn random_table(rng: &mut Rng) -> Table {
    let period = |rng: &mut Rng| {
        let from = rng.i64(-8..8);
        Period { from, to: if rng.u8(..5) == 0 { OPEN } else { from + rng.i64(0..6) } }
    };
    let row = |rng: &mut Rng| Row {
        periods: [period(rng), period(rng)],
        group: rng.choice([None, Some("a"), Some("b"), Some("a much longer name")]).unwrap(),
        value: (rng.u8(..5) > 0).then(|| rng.i64(0..3)),
    };
    Table::bitemporal((0..rng.usize(1..40)).map(|_| row(rng)).collect())
}

fn holds(prefix: &str, time: &str) -> String {
    format!("{prefix}_from <= {time} AND ({prefix}_to IS NULL OR {prefix}_to > {time})")
}

async fn with_tables(rng: &mut Rng) -> SessionContext {
    let config = SessionConfig::new().with_batch_size(rng.choice([7, 8192]).unwrap());
    let (config, on_demand) = (config.with_target_partitions(rng.usize(1..4)), rng.u8(..4) == 0);
    let ctx = if on_demand { with_cache(3000, config) } else { context_with(config) };
    batches(&ctx, "SET bitemporal.interval_joins = false").await;
    for name in ["l", "r"] {
        let table = random_table(rng);
        if on_demand {
            add_on_demand(&ctx, name, &table, 20, rng).await;
        } else {
            ctx.register_table(name, Arc::new(table.index(table.batch(rng), true, rng))).unwrap();
        }
    }
    ctx
}

impl Case {
    /// Also makes `l_rows` and `r_rows (g, v, f, e)`: the rows that should count, in the finer type.
    async fn new(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (ctx, as_of) = (with_tables(rng).await, rng.i64(-3..6));
        let (axis, chosen, arguments) = match seed % 5 {
            0 => ("app", "coalesce(sys_to, 100) >= 100".to_owned(), String::new()),
            1 => ("app", holds("sys", &as_of.to_string()), format!(", as_of => {as_of}")),
            2 => (
                "sys",
                holds("app", &as_of.to_string()),
                format!(", over => 'system', as_of => {as_of}"),
            ),
            _ => (
                "sys",
                "coalesce(app_to, 100) > app_from".to_owned(),
                ", over => 'system'".to_owned(),
            ),
        };
        let is_mixed = seed % 5 == 4;
        for (name, ticks) in [("l", "* 86400"), ("r", "* 43200")] {
            let end = format!("nullif({axis}_to, {OPEN})");
            let time = |tick: &str| {
                if is_mixed {
                    format!("to_timestamp_seconds({tick} {ticks})")
                } else {
                    tick.to_owned()
                }
            };
            let (from, to) = (time(&format!("{axis}_from")), time(&end));
            batches(&ctx, &format!("CREATE TABLE {name}_rows AS SELECT g, v, {from} AS f, {to} AS e FROM {name} WHERE {chosen}")).await;
        }
        let instant = if is_mixed { "to_timestamp_seconds(value * 43200)" } else { "value" };
        batches(
            &ctx,
            &format!("CREATE TABLE instants AS SELECT {instant} AS i FROM range(-18, 32)"),
        )
        .await;
        if !is_mixed {
            return Self {
                ctx,
                seed,
                inputs: ["l", "r"],
                arguments: [arguments.clone(), arguments],
            };
        }
        let dates = "(SELECT g, CAST(v AS INT) AS v, CAST(f AS DATE) AS f, coalesce(CAST(e AS DATE), DATE '9999-12-31') AS e FROM l_rows)";
        let arguments = [", period => 'f,e'", ", left_period => 'f,e', right_period => 'f,e'"]
            .map(str::to_owned);
        Self { ctx, seed, inputs: [dates, "r_rows"], arguments }
    }

    fn call(&self, operator: &str, inputs: usize, arguments: &str) -> String {
        format!(
            "{operator}({}{}, {arguments})",
            self.inputs[..inputs].join(", "),
            self.arguments[inputs - 1]
        )
    }

    /// `ordinary` reads `a` and `b`, which have each input's rows at each instant `i`.
    async fn check(&self, call: &str, columns: &str, ordinary: &str) -> usize {
        let at_each = |rows: &str, from: &str, to: &str| {
            format!("instants JOIN {rows} ON {from} <= i AND ({to} IS NULL OR {to} > i)")
        };
        let ours =
            format!("SELECT i, {columns} FROM {}", at_each(call, "period_start", "period_end"));
        let (a, b) = (at_each("l_rows", "f", "e"), at_each("r_rows", "f", "e"));
        let expected = sorted_rows(
            &self.ctx,
            &format!("WITH a AS (SELECT * FROM {a}), b AS (SELECT * FROM {b}) {ordinary}"),
        )
        .await;
        assert_close(
            &sorted_rows(&self.ctx, &ours).await,
            &expected,
            &format!("seed {}: {call}", self.seed),
        );
        expected.len()
    }

    /// No period is empty, and no two with the same values touch.
    async fn check_is_coalesced(&self, call: &str) {
        let all = rows(&self.ctx, &format!("SELECT * FROM {call}")).await;
        for (values, period) in all.iter().map(|row| row.split_at(row.len() - 2)) {
            let follows = all
                .iter()
                .any(|other| other.starts_with(values) && other[values.len()] == period[1]);
            assert!(
                !follows,
                "seed {}: {call} has {values:?} on both sides of {}",
                self.seed, period[1]
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_and_sets_agree_at_every_instant() {
    const AGGREGATES: &str = "count(*) AS n, sum(v) AS s, max(v) AS m, count(DISTINCT v) AS d, avg(v) AS mean, bit_xor(v) AS x";
    let mut seen = 0;
    for seed in 0..30 {
        let case = Case::new(seed).await;
        let call = case.call(
            "temporal_aggregate",
            1,
            &format!("group_by => g, aggregates => '{AGGREGATES}'"),
        );
        seen += case
            .check(
                &call,
                "g, n, s, m, d, mean, x",
                &format!("SELECT i, g, {AGGREGATES} FROM a GROUP BY i, g"),
            )
            .await;
        case.check_is_coalesced(&call).await;

        let range = if seed % 5 == 4 { "INTERVAL '2 days'" } else { "2" };
        let call = case.call(
            "temporal_aggregate",
            1,
            &format!("range => {range}, filter => v < 2, aggregates => 'min(v) AS m'"),
        );
        let looking_back = format!(
            "SELECT i, min(v) FROM instants JOIN l_rows ON f <= i AND (e IS NULL OR e > i - {range} AND e > f) WHERE v < 2 GROUP BY i"
        );
        case.check(&call, "m", &looking_back).await;
        case.check_is_coalesced(&call).await;

        for (operator, inputs, ordinary) in [
            ("coalesce", 1, "UNION"),
            ("union", 2, "UNION"),
            ("except", 2, "EXCEPT"),
            ("intersect", 2, "INTERSECT"),
        ] {
            let call = case.call(&format!("temporal_{operator}"), inputs, "columns => 'g, v'");
            let second = ["a", "b"][inputs - 1];
            case.check(
                &call,
                "g, v",
                &format!("SELECT i, g, v FROM a {ordinary} SELECT i, g, v FROM {second}"),
            )
            .await;
            case.check_is_coalesced(&call).await;
        }
    }
    assert!(seen > 1000, "only {seen} rows");
}

/// For each `how`: our columns, and the ordinary join of `a` and `b` on `test`, at the instants `at`.
fn joins(at: &[&str], test: &str) -> [(&'static str, &'static str, String); 5] {
    let same = at.iter().map(|at| format!("a.{at} = b.{at} AND ")).collect::<String>();
    let pairs = |how: &str| {
        let instants =
            at.iter().map(|at| format!("coalesce(a.{at}, b.{at}) AS {at}_, ")).collect::<String>();
        format!(
            "SELECT {instants} a.g AS g1, a.v AS v1, b.g, b.v FROM a {how} JOIN b ON {same} {test}"
        )
    };
    let alone = |not: &str| {
        format!(
            "SELECT {}, g, v FROM a WHERE {not} EXISTS (SELECT 1 FROM b WHERE {same} {test})",
            at.join(", ")
        )
    };
    let both = "left_g, left_v, right_g, right_v";
    [
        ("inner", both, pairs("INNER")),
        ("left", both, pairs("LEFT")),
        ("full", both, pairs("FULL")),
        ("semi", "g, v", alone("")),
        ("anti", "g, v", alone("NOT")),
    ]
}

const KEYS: [(&str, &str); 3] = [
    ("", "true"),
    ("keys => 'g', ", "a.g = b.g"),
    ("keys => 'g = g AND v + 1 = v', ", "a.g = b.g AND a.v + 1 = b.v"),
];

#[tokio::test(flavor = "multi_thread")]
async fn joins_agree_at_every_instant() {
    let mut seen = 0;
    for seed in 0..30 {
        let (case, (keys, test)) = (Case::new(seed).await, KEYS[seed as usize % 3]);
        for (how, columns, ordinary) in joins(&["i"], test) {
            let call = case.call("temporal_join", 2, &format!("{keys}how => '{how}'"));
            seen += case.check(&call, columns, &ordinary).await;
            if how == "left" {
                // A filter on the left goes into the join, and one on the right must stay out.
                let filtered =
                    format!("(SELECT * FROM {call} WHERE left_v > 0 AND right_v IS NULL)");
                case.check(
                    &filtered,
                    columns,
                    &format!("{ordinary} WHERE a.v > 0 AND b.v IS NULL"),
                )
                .await;
            }
        }
    }
    assert!(seen > 10_000, "only {seen} rows");
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_over_both_axes_agree_at_every_pair_of_instants() {
    for seed in 0..9 {
        let (ctx, (keys, test)) =
            (with_tables(&mut Rng::with_seed(seed)).await, KEYS[seed as usize % 3]);
        batches(&ctx, "CREATE TABLE instants AS SELECT x.value AS s, y.value AS i FROM range(-8, 14) x, range(-8, 14) y").await;
        let at_each = |name: &str| {
            format!(
                "(SELECT * FROM instants JOIN {name} ON {} AND {})",
                holds("sys", "s"),
                holds("app", "i")
            )
        };
        for (how, columns, ordinary) in joins(&["s", "i"], test) {
            let ours = format!(
                "SELECT s, i, {columns} FROM instants JOIN temporal_join(l, r, {keys} how => '{how}', over => 'both') \
                 ON period_start <= i AND coalesce(period_end, 99) > i AND sys_period_start <= s AND coalesce(sys_period_end, 99) > s"
            );
            let expected = sorted_rows(
                &ctx,
                &format!("WITH a AS {}, b AS {} {ordinary}", at_each("l"), at_each("r")),
            )
            .await;
            assert_eq!(sorted_rows(&ctx, &ours).await, expected, "seed {seed}: {how}");
        }
    }
}

#[tokio::test]
async fn changes_lead_from_one_state_to_the_next() {
    for seed in 0..20 {
        let rng = &mut Rng::with_seed(seed);
        let (ctx, since) = (with_tables(rng).await, rng.i64(-9..8));
        let until = since + rng.i64(0..8);
        let timed = "(SELECT * FROM l WHERE coalesce(sys_to, 100) > sys_from AND coalesce(app_to, 100) > app_from)";
        let input = if seed % 2 == 0 {
            "l".to_owned()
        } else {
            format!("{timed}, period => 'sys_from,sys_to'")
        };
        let call = format!("temporal_changes({input}, since => {since}, until => {until}");
        let recorded = |sign: i8, at: &str| {
            format!(
                "SELECT {sign}, {at}, row_id FROM {timed} WHERE {at} > {since} AND {at} <= {until}"
            )
        };
        assert_eq!(
            sorted_rows(&ctx, &format!("SELECT change, changed_at, row_id FROM {call})")).await,
            sorted_rows(
                &ctx,
                &format!("{} UNION ALL {}", recorded(1, "sys_from"), recorded(-1, "sys_to"))
            )
            .await,
            "seed {seed}"
        );
        let [before, after] = [since, until].map(|time| {
            format!("SELECT row_id FROM {timed} WHERE {}", holds("sys", &time.to_string()))
        });
        assert_eq!(
            sorted_rows(&ctx, &format!("SELECT change, row_id FROM {call}, net => true)")).await,
            sorted_rows(&ctx, &format!("SELECT 1, * FROM ({after} EXCEPT {before}) UNION ALL SELECT -1, * FROM ({before} EXCEPT {after})")).await,
            "seed {seed}"
        );
    }
}

/// Each of 20,000 keys has five periods of 10 that touch, so the rows fill several chunks and units.
const LARGE: &str = "(SELECT value % 20000 AS k, value / 20000 * 10 AS period_start, value / 20000 * 10 + 10 AS period_end FROM range(100000))";

#[tokio::test(flavor = "multi_thread")]
async fn many_rows_are_split_among_units_and_come_back_whole() {
    let ctx = context();
    let summary =
        |call: String| format!("SELECT count(*), sum(period_end - period_start) FROM {call}");
    assert_eq!(
        lines(&ctx, &summary(format!("temporal_coalesce({LARGE})"))).await,
        ["20000 1000000"]
    );
    assert_eq!(
        lines(&ctx, &summary(format!("temporal_aggregate({LARGE}, group_by => k)"))).await,
        ["20000 1000000"]
    );
    assert_eq!(
        lines(&ctx, &summary(format!("temporal_join({LARGE}, {LARGE}, keys => k)"))).await,
        ["100000 1000000"]
    );
    assert_eq!(
        lines(&ctx, &format!("SELECT * FROM temporal_aggregate({LARGE})")).await,
        ["20000 0 50"]
    );

    // In one partition, the second chunk has only the later periods.
    batches(&ctx, "SET datafusion.execution.target_partitions = 1").await;
    let early = format!("temporal_join({LARGE}, (SELECT 0 AS period_start, 5 AS period_end))");
    assert_eq!(lines(&ctx, &summary(early.clone())).await, ["20000 100000"]);
    assert_mentions(
        &lines(&ctx, &format!("EXPLAIN ANALYZE SELECT * FROM {early}")).await.concat(),
        &["chunks_pruned=1"],
    );
}

#[tokio::test]
async fn an_operator_that_neither_fits_in_memory_nor_can_spill_is_refused_and_frees_it() {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(GreedyMemoryPool::new(1 << 20)))
        .with_disk_manager_builder(
            DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled),
        )
        .build_arc()
        .unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    let error = error_of(&ctx, &format!("SELECT * FROM temporal_coalesce({LARGE})")).await;
    assert_mentions(&error, &["Resources exhausted", "BitemporalOperatorExec"]);
    assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
}

#[tokio::test]
async fn the_rust_builders_give_what_sql_does() {
    let ctx = with_accounts(context()).await;
    let table = table_named(&ctx, "accounts").await;
    batches(&ctx, "CREATE INDEX i ON accounts USING range_aggregate (id) INCLUDE (balance)").await;
    let probes = record_batch!(
        ("key_from", Int64, [2]),
        ("key_to", Int64, [9]),
        ("time_from", Int64, [103]),
        ("time_to", Int64, [107])
    );
    ctx.register_batch("probes", probes.unwrap()).unwrap();
    let (all, cities) = (|| table.timeline(&ctx), || [col("city")]);
    let at_106 = || all().as_of(106);
    let plain = Timeline::new(ctx.table("accounts").await.unwrap(), "sys_from", "sys_to").unwrap();
    let max = "(SELECT * FROM accounts FOR VALID_TIME ALL WHERE name = 'Max')";
    for (frame, sql) in [
        (
            all().over_system_time().aggregate(cities(), []),
            "temporal_aggregate(accounts, over => 'system', group_by => city)",
        ),
        (
            at_106().cumulative_aggregate(2, [], []),
            "temporal_aggregate(accounts, as_of => 106, range => 2)",
        ),
        (
            plain.coalesce(cities()),
            "temporal_coalesce(accounts, period => 'sys_from,sys_to', columns => city)",
        ),
        (
            all().over_both_axes().join(all(), JoinType::Left, [(col("id") + lit(1), col("id"))]),
            "temporal_join(accounts, accounts, over => 'both', how => 'left', keys => id + 1 = id)",
        ),
        (
            at_106().union(at_106(), cities()),
            "temporal_union(accounts, accounts, as_of => 106, columns => city)",
        ),
        (
            all().except(all().filter(col("name").eq(lit("Max"))), cities()),
            &format!(
                "temporal_except(accounts, {max}, right_period => 'app_from,app_to', columns => city)"
            ),
        ),
        (all().intersect(all(), []), "temporal_coalesce(accounts)"),
        (all().changes(Some(102.into()), None), "temporal_changes(accounts, since => 102)"),
        (
            all().net_changes(None, Some(107.into())),
            "temporal_changes(accounts, until => 107, net => true)",
        ),
        (
            table.range_aggregate(ctx.table("probes").await.unwrap(), "i"),
            "range_aggregate(accounts, probes)",
        ),
    ] {
        let mut found = text_of(&frame.unwrap().collect().await.unwrap());
        found.sort();
        assert!(!found.is_empty(), "{sql}");
        assert_eq!(found, sorted_rows(&ctx, &format!("SELECT * FROM {sql}")).await, "{sql}");
    }
}
