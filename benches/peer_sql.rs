//! Each query as we write it, and as an expert writes it without us.

use crate::engines::Engine;
use crate::workload::{FIRST_MICROS, MICROS_PER_DAY};

#[derive(Clone, Copy)]
pub enum Motion {
    /// The axis with this prefix slides, and the other stays at its middle.
    One { axis: &'static str, start: i64, slide: i64 },
    /// From the middle, one system tick and then four application ticks, in turn.
    Both,
    /// System time slides by days, on timestamps.
    Daily,
}

#[derive(Clone, Copy)]
pub struct Query {
    pub motion: Motion,
    pub slides: i64,
    /// The middle of both axes, in ticks.
    pub middle: i64,
}

/// 500 days into a timestamp axis.
const MIDDLE_DAY: &str = "TIMESTAMP '2021-05-15 00:00:00'";

fn other(axis: &str) -> &'static str {
    if axis == "sys" { "app" } else { "sys" }
}

fn overlaps(axis: &str, first: impl std::fmt::Display, last: impl std::fmt::Display) -> String {
    format!("{axis}_from <= {last} AND ({axis}_to IS NULL OR {axis}_to > {first})")
}

impl Query {
    pub fn short(axis: &'static str, rows: usize) -> Self {
        let middle = rows as i64 / 2;
        Self { motion: Motion::One { axis, start: middle, slide: 1 }, slides: 1000, middle }
    }

    pub fn long(axis: &'static str, rows: usize, slides: i64) -> Self {
        let slide = (rows as i64 / slides).max(1);
        Self { motion: Motion::One { axis, start: 1, slide }, slides, middle: rows as i64 / 2 }
    }

    /// The table and path arguments of our window functions.
    pub fn arguments(self) -> String {
        let Self { slides, middle, .. } = self;
        let path = match self.motion {
            Motion::One { axis, start, slide } => {
                format!(
                    "{axis}_start => {start}, {axis}_slide => {slide}, {}_start => {middle}",
                    other(axis)
                )
            }
            Motion::Both => format!(
                "sys_start => {middle}, sys_slide => 1, app_start => {middle}, app_slide => 1, ratio => '1:4'"
            ),
            Motion::Daily => format!(
                "sys_start => DATE '2020-01-01', sys_slide => INTERVAL '1 day', app_start => {MIDDLE_DAY}"
            ),
        };
        format!("orders, {path}, slides => {slides}")
    }

    /// `step`, the group if there is one, and the aggregates.
    pub fn ours(self, aggregates: &str, group: Option<&str>) -> String {
        let (key, group_by) = group
            .map_or_else(Default::default, |g| (format!("{g}, "), format!(", group_by => '{g}'")));
        let names = aggregates
            .split(", ")
            .filter_map(|aggregate| aggregate.rsplit(' ').next())
            .collect::<Vec<_>>()
            .join(", ");
        format!(
            "SELECT step, {key}{names} FROM window_aggregate({}, aggregates => '{aggregates}'{group_by})",
            self.arguments()
        )
    }

    /// `columns` of each row that is ever in the window, with the steps `a` and `b` at which it enters and leaves.
    fn spans(self, engine: &Engine, columns: &str) -> String {
        let Self { slides, middle, .. } = self;
        let is_duckdb = matches!(engine, Engine::DuckDb(_));
        let div = if is_duckdb { "//" } else { "/" };
        let far = i64::MAX / 16;
        let step_of = |time: String, start: i64, slide: i64| {
            format!(
                "least((greatest({time}, {start}) - {start} + {slide} - 1) {div} {slide}, {slides} + 1)"
            )
        };
        let (a, b, filter) = match self.motion {
            Motion::One { axis, start, slide } => (
                step_of(format!("{axis}_from"), start, slide),
                step_of(format!("coalesce({axis}_to, {far})"), start, slide),
                [
                    overlaps(other(axis), middle, middle),
                    overlaps(axis, start, start + slide * slides),
                ],
            ),
            Motion::Daily => {
                let micros = |column| {
                    if is_duckdb {
                        format!("epoch_us({column})")
                    } else {
                        format!("CAST({column} AS BIGINT)")
                    }
                };
                (
                    step_of(micros("sys_from"), FIRST_MICROS, MICROS_PER_DAY),
                    step_of(
                        format!("coalesce({}, {far})", micros("sys_to")),
                        FIRST_MICROS,
                        MICROS_PER_DAY,
                    ),
                    [
                        overlaps("app", MIDDLE_DAY, MIDDLE_DAY),
                        overlaps(
                            "sys",
                            "TIMESTAMP '2020-01-01 00:00:00'",
                            "TIMESTAMP '2022-09-27 00:00:00'",
                        ),
                    ],
                )
            }
            Motion::Both => {
                let system = |time: &str| format!("({time} - {middle}) * 5 - 4");
                let application =
                    |time: &str| format!("{time} - {middle} + ({time} - {middle} + 3) {div} 4");
                let (sys_to, app_to) =
                    (format!("coalesce(sys_to, {far})"), format!("coalesce(app_to, {far})"));
                let a = format!("greatest(0, {}, {})", system("sys_from"), application("app_from"));
                let b = format!(
                    "greatest({a}, least({slides} + 1, {}, {}))",
                    system(&sys_to),
                    application(&app_to)
                );
                (
                    a,
                    b,
                    [
                        overlaps("sys", middle, middle + slides / 5),
                        overlaps("app", middle, middle + slides * 4 / 5),
                    ],
                )
            }
        };
        format!("SELECT {a} AS a, {b} AS b, {columns} FROM orders WHERE {}", filter.join(" AND "))
    }

    /// What most people write.
    pub fn range_join(self) -> String {
        let Self { motion: Motion::One { axis, start, slide }, slides, middle } = self else {
            unreachable!("the range join is measured on one axis only")
        };
        format!(
            "SELECT step, count(*), sum(cents)
             FROM (SELECT step, {start} + step * {slide} AS t FROM generate_series(0, {slides}) g(step)) steps
             JOIN (SELECT {axis}_from AS a, coalesce({axis}_to, {}) AS b, cents FROM orders WHERE {} AND {}) rows ON a <= t AND t < b
             GROUP BY step",
            i64::MAX,
            overlaps(other(axis), middle, middle),
            overlaps(axis, start, start + slide * slides),
        )
    }

    /// The changes to the count `n` and the sum `c` at each step. DataFusion computes a CTE for each
    /// use, so it may do better with the form that reads it once.
    fn deltas(form: Form, key: &str, value: &str) -> String {
        match form {
            Form::Union => format!(
                "SELECT {key}step, sum(n) AS n, sum(c) AS c FROM (SELECT {key}a AS step, 1 AS n, {value} AS c FROM span
                 UNION ALL SELECT {key}b, -1, -{value} FROM span) e GROUP BY {key}step"
            ),
            Form::GroupingSets => format!(
                "SELECT {key}coalesce(a, b) AS step, sum(CASE WHEN b IS NULL THEN n ELSE -n END) AS n,
                   sum(CASE WHEN b IS NULL THEN c ELSE -c END) AS c
                 FROM (SELECT {key}a, b, count(*) AS n, sum({value}) AS c FROM span GROUP BY GROUPING SETS (({key}a), ({key}b))) e
                 GROUP BY {key}coalesce(a, b)"
            ),
        }
    }

    /// `count(*)` and `sum(value)`, as running totals of the changes.
    pub fn sweep(self, engine: &Engine, form: Form, value: &str) -> String {
        format!(
            "WITH span AS ({}), delta AS ({})
             SELECT g.step, sum(coalesce(n, 0)) OVER (ORDER BY g.step) AS n, sum(coalesce(c, 0)) OVER (ORDER BY g.step) AS total
             FROM generate_series(0, {}) g(step) LEFT JOIN delta ON delta.step = g.step",
            self.spans(engine, value),
            Self::deltas(form, "", value),
            self.slides
        )
    }

    /// How each step's count and sum differ from those of the one before, where any row enters or leaves.
    pub fn changes(self, engine: &Engine) -> String {
        format!(
            "WITH span AS (SELECT * FROM ({}) s WHERE a < b) SELECT * FROM ({}) d WHERE step <= {}",
            self.spans(engine, "cents"),
            Self::deltas(Form::GroupingSets, "", "cents"),
            self.slides
        )
    }

    /// A sweep for each group. Each total is repeated until the group's next change, which beats a
    /// grid of all groups and steps.
    pub fn grouped_sweep(self, engine: &Engine, form: Form, group: &str) -> String {
        format!(
            "WITH span AS ({}), delta AS ({}),
             totals AS (SELECT {group}, step AS a, lead(step) OVER w AS b,
                 CAST(sum(n) OVER w AS BIGINT) AS n, CAST(sum(c) OVER w AS BIGINT) AS total
               FROM delta WINDOW w AS (PARTITION BY {group} ORDER BY step ROWS UNBOUNDED PRECEDING))
             SELECT unnest(range(a, b)) AS step, {group}, n, total FROM totals WHERE n > 0",
            self.spans(engine, &format!("{group}, cents")),
            Self::deltas(form, &format!("{group}, "), "cents"),
        )
    }

    /// The count and `other`'s sum of the pairs of one order that are in both windows at a step.
    pub fn joined_sweep(self, other: Self, engine: &Engine, form: Form) -> String {
        format!(
            "WITH span AS (SELECT greatest(x.a, y.a) AS a, least(x.b, y.b) AS b, cents FROM ({}) x JOIN ({}) y
                 ON x.orderkey = y.orderkey AND greatest(x.a, y.a) < least(x.b, y.b)), delta AS ({})
             SELECT * FROM (SELECT g.step, sum(coalesce(n, 0)) OVER (ORDER BY g.step) AS n, sum(coalesce(c, 0)) OVER (ORDER BY g.step) AS total
               FROM generate_series(0, {}) g(step) LEFT JOIN delta ON delta.step = g.step) q WHERE n > 0",
            self.spans(engine, "orderkey"),
            other.spans(engine, "orderkey, cents"),
            Self::deltas(form, "", "cents"),
            self.slides
        )
    }

    /// `max(cents)` by a sparse table: each span is two blocks whose length is a power of two.
    pub fn maximum(self, engine: &Engine) -> String {
        format!(
            "WITH span AS ({}),
             sized AS (SELECT a, b, CAST(1 AS BIGINT) << CAST(floor(log2(b - a + 0.5)) AS BIGINT) AS size, cents FROM span WHERE a < b),
             blocks AS (SELECT coalesce(a, b - size) AS first, size, max(cents) AS cents FROM sized GROUP BY GROUPING SETS ((size, a), (size, b)))
             SELECT step, max(cents) FROM (SELECT unnest(range(first, first + size)) AS step, cents FROM blocks) e GROUP BY step",
            self.spans(engine, "cents")
        )
    }

    /// `count(DISTINCT cents)`: the spans of one value are trimmed until they do not overlap, and then swept.
    pub fn distinct(self, engine: &Engine, form: Form) -> String {
        format!(
            "WITH raw AS ({}),
             span AS (SELECT greatest(a, coalesce(covered, 0)) AS a, b, 0 AS nothing FROM (SELECT a, b,
                 max(b) OVER (PARTITION BY cents ORDER BY a, b DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS covered
               FROM raw WHERE a < b) e WHERE b > coalesce(covered, 0)),
             delta AS ({})
             SELECT g.step, sum(coalesce(n, 0)) OVER (ORDER BY g.step) FROM generate_series(0, {}) g(step) LEFT JOIN delta ON delta.step = g.step",
            self.spans(engine, "cents"),
            Self::deltas(form, "", "nothing"),
            self.slides
        )
    }
}

/// How a sweep adds up the rows that enter and those that leave.
#[derive(Clone, Copy)]
pub enum Form {
    Union,
    GroupingSets,
}

impl Form {
    pub const BOTH: [Self; 2] = [Self::Union, Self::GroupingSets];
}
