//! The other aggregates, the top rows and row IDs: beside our own `sum`, a peer's sweep, and a tenth of the rows.

use std::time::Duration;

use crate::Result;
use crate::contest::Contest;
use crate::engines::{Engine, check, cores, orders_builder};
use crate::peer_sql::{Form, Query, Total};
use crate::report::{Figure, Report};
use crate::workload::Workload;

/// An aggregate that a peer can work out from running totals.
struct FromTotals {
    ours: &'static str,
    totals: &'static [Total<'static>],
    result: &'static str,
}

const X: Total = Total::Sum("cents");
const Y: Total = Total::Sum("cents + customer");
const XY: Total = Total::Sum("cents * (cents + customer)");
const XX: Total = Total::Sum("cents * cents");
const YY: Total = Total::Sum("(cents + customer) * (cents + customer)");

const FROM_TOTALS: [FromTotals; 4] = [
    FromTotals {
        ours: "corr(cents + customer, cents)",
        totals: &[X, Y, XY, XX, YY],
        result: "(c2 - 1e0 * c0 * c1 / n) / sqrt((c3 - 1e0 * c0 * c0 / n) * (c4 - 1e0 * c1 * c1 / n))",
    },
    FromTotals {
        ours: "covar_pop(cents + customer, cents)",
        totals: &[X, Y, XY],
        result: "(c2 - 1e0 * c0 * c1 / n) / n",
    },
    FromTotals {
        ours: "regr_slope(cents + customer, cents)",
        totals: &[X, Y, XY, XX],
        result: "(c2 - 1e0 * c0 * c1 / n) / (c3 - 1e0 * c0 * c0 / n)",
    },
    FromTotals { ours: "bit_xor(cents)", totals: &[Total::Xor("cents")], result: "c0" },
];
const LAST: &str = "last_value(cents ORDER BY sys_from, cents)";
const RANKED: [&str; 3] = [
    "median(cents)",
    "percentile_cont(0.9) WITHIN GROUP (ORDER BY price)",
    "approx_distinct(customer)",
];

fn name_of(aggregate: &str) -> String {
    format!("`{}`", aggregate.split('(').next().unwrap_or(aggregate))
}

fn at_each_step(arguments: &str, aggregate: &str) -> String {
    format!("SELECT step, x FROM window_aggregate({arguments}, aggregates => '{aggregate} AS x')")
}

/// The rows at one instant of each axis.
fn rows_at(system: i64, application: i64) -> String {
    format!(
        "FROM orders WHERE sys_from <= {system} AND (sys_to IS NULL OR sys_to > {system})
         AND app_from <= {application} AND (app_to IS NULL OR app_to > {application})"
    )
}

/// Times `ours`, whose answer must be that of `plain`.
async fn checked(engine: &Engine, ours: &str, oracle: &Engine, plain: &str) -> Result<Duration> {
    let timed = engine.measure(ours).await?;
    check(ours, &timed.answer, &oracle.run(plain).await?.answer)?;
    Ok(timed.time)
}

pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::of_sweeps(Workload::usual(rows))?;
    let (ours, query) = (&contest.ours, Query::long("sys", rows, 1000));
    let arguments = query.arguments();
    let beside_sum = async |measure: &str, figure: &Figure, arguments: &str, report: &Report| {
        let sum = ours.measure(&at_each_step(arguments, "sum(cents)")).await?.time;
        report.compare(measure, figure, vec![Figure::time("our `sum`", sum)]);
        Result::Ok(())
    };

    let mut contests = Vec::new();
    for FromTotals { ours, totals, result } in FROM_TOTALS {
        let forms = |peer: &Engine| {
            Form::BOTH.map(|it| query.totals(peer, it, "cents, customer", totals, result)).to_vec()
        };
        contests.push((
            ours,
            contest.run(&at_each_step(&arguments, ours), forms).await?,
            arguments.clone(),
        ));
    }
    // The order and the value fit in one integer.
    let last = |peer: &Engine| {
        vec![format!(
            "SELECT step, most % 131072 FROM ({}) q",
            query.maximum(peer, "sys_from * 131072 + cents")
        )]
    };
    contests.push((
        LAST,
        contest.run(&at_each_step(&arguments, LAST), last).await?,
        arguments.clone(),
    ));

    // A window's sum is the difference between the sums up to its end and up to its start.
    let (edges, slide) = (Query::long("app", rows, 1000), rows / 1000);
    let windows = Query { slides: 999, ..edges }.arguments();
    let windows =
        format!("{windows}, app_range => {slide}, app_closed => 'left', app_match => 'overlaps'");
    let totals = [X, Total::Uneven("cents * app_from", "cents * coalesce(app_to, 0)")];
    let by_duration = |peer: &Engine| {
        let form = |form| {
            let (columns, up_to) =
                ("cents, app_from, app_to", format!("(1 + step * {slide}) * c0 - c1 AS x"));
            format!(
                "SELECT * FROM (SELECT step - 1 AS first, x - lag(x) OVER (ORDER BY step) AS x FROM ({}) p) q WHERE first >= 0",
                edges.totals(peer, form, columns, &totals, &up_to)
            )
        };
        Form::BOTH.map(form).to_vec()
    };
    let sum = "duration_sum(cents)";
    contests.push((
        sum,
        contest.run(&at_each_step(&windows, sum), by_duration).await?,
        windows.clone(),
    ));
    for (aggregate, outcome, arguments) in contests {
        beside_sum(&name_of(aggregate), &outcome.ours, &arguments, report).await?;
        outcome.list(&name_of(aggregate), report);
    }

    // No peer has a sweep for these, so one step is checked.
    let (stock, middle) = (&contest.peers[0], rows_at(1 + 500 * slide as i64, query.middle));
    for aggregate in RANKED {
        let sql = format!(
            "SELECT max(x) FILTER (WHERE step = 500) FROM ({}) q",
            at_each_step(&arguments, aggregate)
        );
        let time = checked(ours, &sql, stock, &format!("SELECT {aggregate} {middle}")).await?;
        beside_sum(&name_of(aggregate), &Figure::time("ours", time), &arguments, report).await?;
    }
    let top = format!(
        "SELECT sum(cents) FILTER (WHERE step = 500) FROM (SELECT step, cents, orderkey FROM window_rows({arguments})
         QUALIFY row_number() OVER (PARTITION BY step ORDER BY cents DESC, orderkey) <= 10) q"
    );
    let plain =
        format!("SELECT sum(cents) FROM (SELECT cents {middle} ORDER BY cents DESC LIMIT 10) q");
    let time = checked(ours, &top, stock, &plain).await?;
    beside_sum("The top 10", &Figure::time("ours", time), &arguments, report).await?;

    let ids = format!("SELECT count(*), sum(row_id) FROM window_rows({arguments})");
    let swept = format!(
        "SELECT sum(n), sum(x) FROM window_aggregate({arguments}, aggregates => 'count(*) AS n, sum(row_id) AS x')"
    );
    let time = checked(ours, &ids, ours, &swept).await?;
    let count: f64 = ours.run(&swept).await?.answer[0][0].parse()?;
    let measure = format!("{:.0} million row IDs, summed", count / 1e6);
    beside_sum(&measure, &Figure::time("ours", time), &arguments, report).await
}

/// The time of each aggregate in a window and over time. Its value at one instant is checked.
async fn times_at(rows: usize) -> Result<Vec<(String, Duration)>> {
    let batches: Vec<_> = Workload::usual(rows).batches().collect();
    let stock = Engine::stock(&batches)?;
    let ours = Engine::ours(orders_builder(&batches[0]).build(batches)?, cores())?;
    let query = Query::long("sys", rows, 1000);
    let (system, application, mut times) = (1 + rows as i64 / 2, query.middle, Vec::new());
    let others = ["max(cents)", "count(DISTINCT cents)", LAST];
    for aggregate in FROM_TOTALS.iter().map(|it| it.ours).chain(others).chain(RANKED) {
        let plain = format!("SELECT {aggregate} {}", rows_at(system, application));
        let window = at_each_step(&query.arguments(), aggregate);
        let over_time = format!(
            "SELECT max(x) FILTER (WHERE period_start <= {system} AND (period_end > {system} OR period_end IS NULL))
             FROM temporal_aggregate(orders, over => 'system', as_of => {application}, aggregates => '{aggregate} AS x')"
        );
        let window = format!("SELECT max(x) FILTER (WHERE step = 500) FROM ({window}) q");
        for (place, sql) in [("in a window", window), ("over time", over_time)] {
            times.push((
                format!("{} {place}", name_of(aggregate)),
                checked(&ours, &sql, &stock, &plain).await?,
            ));
        }
    }
    Ok(times)
}

pub async fn growth(rows: usize, report: &mut Report) -> Result<()> {
    for ((measure, small), (_, large)) in
        times_at(rows / 10).await?.into_iter().zip(times_at(rows).await?)
    {
        report.compare(
            &measure,
            &Figure::time("a tenth", small),
            vec![Figure::time("all the rows", large)],
        );
    }
    Ok(())
}
