//! Random materialized views over random writes, against their own queries run afresh.

use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;

use crate::common::{
    Rows, assert_close, batches, context_with, lines, run_all, seeds, sorted_rows,
};

const COLUMNS: &str = "k, g, v, d, period_start, period_end";

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn or_null(rng: &mut Rng, value: String) -> String {
    if rng.u8(..6) == 0 { "NULL".to_owned() } else { value }
}

fn row(rng: &mut Rng) -> String {
    let (from, length) = (rng.i32(0..12), rng.i32(0..8));
    let values = [
        rng.i32(0..5).to_string(),
        pick(rng, &["'a'", "'b'", "'a text of over twelve bytes'"]).to_owned(),
        rng.i32(-2..4).to_string(),
        format!("{}.25", rng.i32(-1..3)),
        (from + length).to_string(),
    ];
    let [k, g, v, d, to] = values.map(|value| or_null(rng, value));
    format!("({k}, {g}, {v}, {d}, {from}, {to}, 0)")
}

fn write(rng: &mut Rng, table: &str) -> String {
    let test =
        pick(rng, &["k = 1", "k > 2", "g = 'a'", "v < 1", "k IS NULL", "period_start % 3 = 0"]);
    let (from, length) = (rng.i32(0..14), rng.i32(1..6));
    let portion = if rng.bool() {
        format!("FOR PORTION OF p FROM {from} TO {}", from + length)
    } else {
        String::new()
    };
    match rng.u8(..8) {
        0..3 => {
            let rows = Vec::from_iter((0..rng.usize(1..5)).map(|_| row(rng)));
            format!("INSERT INTO {table} VALUES {}, {}", rows.join(", "), rows[0])
        }
        3 => format!("DELETE FROM {table} {portion} WHERE {test}"),
        _ => {
            let change = pick(
                rng,
                &[
                    "v = v + 1",
                    "k = (k + 1) % 5",
                    "g = 'b'",
                    "d = NULL",
                    "unread = unread + 1",
                    "v = 0, k = 2",
                ],
            );
            format!("UPDATE {table} {portion} SET {change} WHERE {test}")
        }
    }
}

/// A table, or a query with its columns.
fn input(rng: &mut Rng, depth: usize) -> String {
    match depth {
        0 => pick(rng, &["a", "a", "b"]).to_owned(),
        _ if rng.u8(..3) == 0 => input(rng, 0),
        _ => format!("({})", query(rng, depth - 1)),
    }
}

/// A query with [`COLUMNS`], all of whose steps can be kept up from changes.
fn query(rng: &mut Rng, depth: usize) -> String {
    let (left, right) = (input(rng, depth), input(rng, depth.min(1)));
    let on = pick(
        rng,
        &[
            "x.k = y.k",
            "x.k = y.k AND x.g = y.g",
            "x.v = y.k",
            "x.g = y.g AND x.v < y.v",
            "x.k IS NOT DISTINCT FROM y.k",
            "x.k + 3 < y.k",
        ],
    );
    let keys = pick(rng, &["k", "k, g", "v = k"]);
    let nothing = "CAST(NULL AS DECIMAL(8, 2)) AS d";
    match rng.u8(..14) {
        0 => format!(
            "SELECT {COLUMNS} FROM {left} x WHERE {}",
            pick(rng, &["v > 0", "k <> 2 OR g = 'a'", "period_end IS NULL"])
        ),
        1 => format!(
            "SELECT k % 2 AS k, g, coalesce(v, 7) AS v, d, period_start, period_end FROM {left} x"
        ),
        2 => format!("SELECT {COLUMNS} FROM {left} x UNION ALL SELECT {COLUMNS} FROM {right} y"),
        3 | 4 => format!(
            "SELECT x.k, y.g, y.v, x.d, coalesce(x.period_start, 0) AS period_start, x.period_end FROM {left} x {} JOIN {right} y ON {on}",
            pick(rng, &["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL"])
        ),
        5 => format!(
            "SELECT {COLUMNS} FROM {left} x WHERE {} (SELECT 1 FROM {right} y WHERE {on})",
            pick(rng, &["EXISTS", "NOT EXISTS"])
        ),
        6 => format!(
            "SELECT DISTINCT k, g, 1 AS v, {nothing}, 0 AS period_start, 9 AS period_end FROM {left} x"
        ),
        7 => format!(
            "SELECT k, min(g) AS g, {} AS v, sum(d) AS d, min(period_start) AS period_start, max(period_end) + 20 AS period_end \
             FROM {left} x GROUP BY k {}",
            pick(rng, &["sum(v)", "count(DISTINCT v)", "max(v)"]),
            pick(rng, &["", "HAVING count(*) > 1"])
        ),
        8 | 9 => format!(
            "SELECT left_k AS k, right_g AS g, right_v AS v, left_d AS d, {period} FROM temporal_join({left}, {right}, keys => '{keys}', how => '{}')",
            pick(rng, &["inner", "left", "full"]),
            period = "period_start, period_end",
        ),
        10 => format!(
            "SELECT k, g, v, d, period_start_ AS period_start, period_end_ AS period_end FROM temporal_join({left}, {right}, keys => '{keys}', how => '{}')",
            pick(rng, &["semi", "anti"])
        ),
        11 => format!(
            "SELECT k, 'a' AS g, v, d, period_start, period_end FROM temporal_aggregate({left}, group_by => k, \
             aggregates => '{} AS v, sum(d) AS d'{})",
            pick(rng, &["count(*)", "max(v)", "count(DISTINCT g)"]),
            pick(rng, &["", "", ", range => 2", ", filter => v > 0"])
        ),
        12 => format!(
            "SELECT k, g, 1 AS v, {nothing}, period_start, period_end FROM temporal_coalesce({left}, columns => 'k, g'{})",
            pick(rng, &["", ", gap => 1"])
        ),
        _ => format!(
            "SELECT k, 'b' AS g, 2 AS v, {nothing}, period_start, period_end FROM temporal_{}({left}, {right}, columns => k)",
            pick(rng, &["union", "except", "intersect"])
        ),
    }
}

/// A view's query. The last steps here have ways of their own.
fn view_query(rng: &mut Rng) -> String {
    let (rows, table) = (input(rng, 2), input(rng, 0));
    match rng.u8(..12) {
        0 => format!("SELECT g, sum(v) AS a, sum(d) AS b, count(v) AS c FROM {rows} x GROUP BY g"),
        1 => format!("SELECT count(*) AS n, k % 2 AS k, g FROM {rows} x GROUP BY k % 2, g"),
        2 => format!("SELECT sum(v) AS a, count(*) FILTER (WHERE k > 1) AS b FROM {rows} x"),
        3 => format!(
            "SELECT k, avg(v / 7.0) AS a, sum(v * 0.1) AS b FROM {rows} x GROUP BY k HAVING count(*) <> 2"
        ),
        4 => format!("SELECT DISTINCT g FROM {rows} x"),
        5 => format!(
            "SELECT * FROM temporal_aggregate({table}, aggregates => '{}')",
            pick(rng, &["sum(v) AS a", "max(k) AS a", "last_value(g ORDER BY v) AS a"])
        ),
        6 => format!("SELECT * FROM {table} WHERE v <> 1"),
        7 => format!("SELECT DISTINCT ON (k) k, v, g FROM {rows} x ORDER BY k, v DESC, g"),
        _ => query(rng, 2),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    InMemory,
    /// Each refresh is by a new session.
    Reopened,
    OnDemand,
}

fn session() -> SessionContext {
    context_with(SessionConfig::new().with_target_partitions(2))
}

async fn reopened(folder: &str, place: Place) -> SessionContext {
    let (ctx, load) = (session(), if place == Place::OnDemand { "on_demand" } else { "eager" });
    for name in ["a", "b", "view"] {
        let options = format!("OPTIONS ('bitemporal.load' '{load}')");
        batches(&ctx, &format!("CREATE EXTERNAL TABLE {name} STORED AS BITEMPORAL LOCATION '{folder}/{name}/' {options}")).await;
    }
    ctx
}

/// The view's rows in the query's columns, at a time or now.
async fn view_rows(ctx: &SessionContext, columns: usize, clause: &str) -> Rows {
    let mut rows = sorted_rows(ctx, &format!("SELECT * FROM view {clause}")).await;
    rows.iter_mut().for_each(|row| row.truncate(columns));
    rows
}

/// Returns how many of the refreshes were incremental, and how many there were.
async fn check_seed(seed: u64, place: Place) -> (usize, usize) {
    const ROUNDS: usize = 6;
    let (rng, mut ctx, folder) =
        (&mut Rng::with_seed(seed), session(), tempfile::tempdir().unwrap());
    let folder = folder.path().to_str().unwrap();
    let location = |name: &str| {
        if place == Place::InMemory {
            String::new()
        } else {
            format!("LOCATION '{folder}/{name}/'")
        }
    };
    for name in ["a", "b"] {
        let rows = Vec::from_iter((0..rng.usize(1..9)).map(|_| row(rng))).join(", ");
        let script = format!(
            "CREATE TABLE {name} (k INT, g VARCHAR, v BIGINT, d DECIMAL(8, 2), period_start BIGINT, period_end BIGINT, unread INT, \
             PERIOD FOR p (period_start, period_end)) WITH SYSTEM VERSIONING {} OPTIONS ('bitemporal.partition_rows' '16');
             INSERT INTO {name} VALUES {rows}",
            location(name)
        );
        run_all(&ctx, &script).await;
    }
    let query = view_query(rng);
    let (case, time) = (format!("seed {seed}, {place:?}: {query}"), |round: usize| {
        format!("'2020-01-{}'", round + 10)
    });
    let create = format!(
        "SET bitemporal.commit_time = {}; CREATE MATERIALIZED VIEW view {} AS {query}",
        time(0),
        location("view")
    );
    run_all(&ctx, &create).await;
    let columns = ctx.table_provider("view").await.unwrap().schema().fields().len() - 3;

    let (mut states, mut incremental) = (vec![sorted_rows(&ctx, &query).await], 0);
    for round in 1..=ROUNDS {
        for _ in 0..rng.usize(0..5) {
            let table = pick(rng, &["a", "b"]);
            batches(&ctx, &write(rng, table)).await;
        }
        if place != Place::InMemory && (round % 2 == 1 || place == Place::Reopened) {
            ctx = reopened(folder, place).await;
        }
        let before = view_rows(&ctx, columns, "").await;
        batches(&ctx, &format!("SET bitemporal.commit_time = {}", time(round))).await;
        let said = lines(&ctx, "EXPLAIN ANALYZE REFRESH MATERIALIZED VIEW view").await;
        incremental += usize::from(said[0] == "method incremental");
        assert!(said[0] == "method incremental" || said[1].contains("quicker"), "{case}\n{said:?}");
        states.push(sorted_rows(&ctx, &query).await);
        let after = view_rows(&ctx, columns, "").await;
        assert_close(&after, &states[round], &case);
        assert_eq!(said[2], format!("count {}", differences(&before, &after)), "{case}");
    }
    for (round, state) in states.iter().enumerate() {
        // A FOR clause leaves out the rows with an empty application period.
        let past =
            view_rows(&ctx, columns, &format!("FOR SYSTEM_TIME AS OF {}", time(round))).await;
        assert_close(&past, &holding(&ctx, state).await, &case);
    }
    (incremental, ROUNDS)
}

/// Those of the view's `rows` whose application period, if they have one, is not empty.
async fn holding(ctx: &SessionContext, rows: &Rows) -> Rows {
    let start = ctx.table_provider("view").await.unwrap().schema().index_of("period_start").ok();
    rows.iter().filter(|row| start.is_none_or(|at| row[at] != row[at + 1])).cloned().collect()
}

/// How many rows one has and the other lacks, counting those that are there twice.
fn differences(before: &Rows, after: &Rows) -> usize {
    let mut left = before.clone();
    let is_new = |row: &&Vec<String>| {
        left.iter().position(|it| it == *row).map(|at| left.swap_remove(at)).is_none()
    };
    after.iter().filter(is_new).count() + left.len()
}

async fn check_seeds(count: u64, place: Place) {
    let (mut incremental, mut all) = (0, 0);
    for seed in seeds(count) {
        let counts = check_seed(seed + 100_000 * place as u64, place).await;
        (incremental, all) = (incremental + counts.0, all + counts.1);
    }
    assert!(incremental * 10 > all * 9, "only {incremental} of {all} refreshes were incremental");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_equals_its_query_and_keeps_each_past_state() {
    check_seeds(120, Place::InMemory).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_view_goes_on_in_other_sessions() {
    check_seeds(20, Place::Reopened).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_and_its_tables_can_be_on_demand() {
    check_seeds(20, Place::OnDemand).await;
}
