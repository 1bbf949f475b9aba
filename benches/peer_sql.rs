//! Each query as we write it, and as an expert writes it without us.

use crate::dialect::Dialect;
use crate::engines::Engine;
use crate::workload::{FIRST_MICROS, MICROS_PER_DAY};

/// What a sweep keeps running totals of, beside the count.
#[derive(Clone, Copy)]
pub enum Total<'a> {
    Sum(&'a str),
    /// Adds the first when a row enters, and takes away the second when it leaves.
    Uneven(&'a str, &'a str),
    Xor(&'a str),
}

impl Total<'_> {
    fn function(self, dialect: Dialect) -> &'static str {
        match self {
            Self::Xor(_) if dialect == Dialect::ClickHouse => "groupBitXor",
            Self::Xor(_) => "bit_xor",
            _ => "sum",
        }
    }

    /// What a row brings when it enters and when it leaves, and the sign of the second.
    fn changes(&self) -> [&str; 3] {
        match *self {
            Self::Sum(value) => [value, value, "-"],
            Self::Uneven(enters, leaves) => [enters, leaves, "-"],
            Self::Xor(value) => [value, value, ""],
        }
    }
}

/// The text that `each` gives for every one of `totals`, with its number.
fn for_each(totals: &[Total], each: impl Fn(usize, &Total) -> String) -> String {
    totals.iter().enumerate().map(|(at, total)| each(at, total)).collect()
}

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
        let dialect = engine.dialect();
        let (is_duckdb, div) = (dialect == Dialect::DuckDb, dialect.div());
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
        let filter = filter.join(" AND ");
        if dialect != Dialect::ClickHouse {
            return format!("SELECT {a} AS a, {b} AS b, {columns} FROM orders WHERE {filter}");
        }
        // It groups by narrow keys with a plain array.
        let narrow = if slides < u16::MAX.into() { "toUInt16" } else { "toUInt32" };
        let sql = format!(
            "SELECT {narrow}({a}) AS a, {narrow}({b}) AS b, {columns} FROM orders WHERE {filter}"
        );
        ["sys_to", "app_to"].into_iter().fold(sql, |sql, end| {
            sql.replace(&format!("{end} IS NULL OR "), "")
                .replace(&format!("coalesce({end}, {far})"), end)
        })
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

    /// The changes to the count `n` and to the totals `c0`, `c1`, .. at each step. DataFusion computes a
    /// CTE for each use, so it may do better with the form that reads it once.
    fn deltas(engine: &Engine, form: Form, key: &str, totals: &[Total]) -> String {
        let dialect = engine.dialect();
        let fold = |value: &dyn Fn(usize, [&str; 3]) -> String| {
            for_each(totals, |at, it| {
                format!(", {}({}) AS c{at}", it.function(dialect), value(at, it.changes()))
            })
        };
        match (form, dialect) {
            (Form::Union, Dialect::ClickHouse) => format!(
                "SELECT {key}step, sum(sign) AS n{} FROM span ARRAY JOIN [a, b] AS step, [1, -1] AS sign GROUP BY {key}step",
                fold(&|_, [enters, leaves, minus]| match enters == leaves {
                    true if minus.is_empty() => enters.to_owned(),
                    true => format!("sign * ({enters})"),
                    false => format!("if(sign > 0, {enters}, -({leaves}))"),
                })
            ),
            (Form::Union, _) => format!(
                "SELECT {key}step, sum(n) AS n{} FROM (SELECT {key}a AS step, 1 AS n{} FROM span
                 UNION ALL SELECT {key}b, -1{} FROM span) e GROUP BY {key}step",
                fold(&|at, _| format!("c{at}")),
                for_each(totals, |at, it| format!(", {} AS c{at}", it.changes()[0])),
                for_each(totals, |at, it| format!(
                    ", {}({}) AS c{at}",
                    it.changes()[2],
                    it.changes()[1]
                )),
            ),
            (Form::GroupingSets, _) => {
                // ClickHouse gives a key that is left out as zero.
                let (step, entering, marks) = match dialect {
                    Dialect::ClickHouse => ("a + b", "lacks_b = 1", ", grouping(b) AS lacks_b"),
                    _ => ("coalesce(a, b)", "b IS NULL", ""),
                };
                let sums = for_each(totals, |at, it| {
                    let ([enters, leaves, _], function) = (it.changes(), it.function(dialect));
                    let other = if enters == leaves {
                        String::new()
                    } else {
                        format!(", {function}({leaves}) AS l{at}")
                    };
                    format!(", {function}({enters}) AS e{at}{other}")
                });
                format!(
                    "SELECT {key}{step} AS step, sum(CASE WHEN {entering} THEN n ELSE -n END) AS n{}
                     FROM (SELECT {key}a, b{marks}, CAST(count(*) AS BIGINT) AS n{sums} FROM span GROUP BY GROUPING SETS (({key}a), ({key}b))) e
                     GROUP BY {key}{step}",
                    fold(&|at, [enters, leaves, minus]| {
                        let left = if enters == leaves { "e" } else { "l" };
                        format!("CASE WHEN {entering} THEN e{at} ELSE {minus}{left}{at} END")
                    })
                )
            }
        }
    }

    /// What follows `WITH span AS (..),` to give each step with its count `n` and totals `c0`, `c1`, ..
    fn running(self, engine: &Engine, form: Form, totals: &[Total]) -> String {
        let (dialect, slides) = (engine.dialect(), self.slides);
        let steps = match dialect {
            Dialect::ClickHouse => {
                format!("(SELECT toInt64(number) AS step FROM numbers({slides} + 1)) g")
            }
            _ => format!("generate_series(0, {slides}) g(step)"),
        };
        format!(
            "delta AS ({}) SELECT g.step AS step, sum(coalesce(n, 0)) OVER w AS n{}
             FROM {steps} LEFT JOIN delta ON delta.step = g.step WINDOW w AS (ORDER BY g.step)",
            Self::deltas(engine, form, "", totals),
            for_each(totals, |at, it| format!(
                ", {}(coalesce(c{at}, 0)) OVER w AS c{at}",
                it.function(dialect)
            )),
        )
    }

    /// The `result` at each step, over the running `totals` of `columns`, as [`Self::running`] names them.
    pub fn totals(
        self,
        engine: &Engine,
        form: Form,
        columns: &str,
        totals: &[Total],
        result: &str,
    ) -> String {
        let (spans, running) = (self.spans(engine, columns), self.running(engine, form, totals));
        format!("SELECT step, {result} FROM (WITH span AS ({spans}), {running}) q")
    }

    /// `count(*)` and `sum(value)`, as running totals of the changes.
    pub fn sweep(self, engine: &Engine, form: Form, value: &str) -> String {
        self.totals(engine, form, value, &[Total::Sum(value)], "n, c0 AS total")
    }

    /// How each step's count and sum differ from those of the one before, where any row enters or leaves.
    pub fn changes(self, engine: &Engine) -> String {
        format!(
            "WITH span AS (SELECT * FROM ({}) s WHERE a < b) SELECT * FROM ({}) d WHERE step <= {}",
            self.spans(engine, "cents"),
            Self::deltas(engine, Form::GroupingSets, "", &[Total::Sum("cents")]),
            self.slides
        )
    }

    /// A sweep for each group. Each total is repeated until the group's next change, which beats a
    /// grid of all groups and steps.
    pub fn grouped_sweep(self, engine: &Engine, form: Form, group: &str) -> String {
        let dialect = engine.dialect();
        let next = match dialect {
            Dialect::ClickHouse => {
                format!(
                    "leadInFrame(step) OVER (PARTITION BY {group} ORDER BY step ROWS BETWEEN CURRENT ROW AND 1 FOLLOWING)"
                )
            }
            _ => "lead(step) OVER w".to_owned(),
        };
        format!(
            "WITH span AS ({}), delta AS ({}),
             totals AS (SELECT {group}, step AS a, {next} AS b,
                 CAST(sum(n) OVER w AS BIGINT) AS n, CAST(sum(c0) OVER w AS BIGINT) AS total
               FROM delta WINDOW w AS (PARTITION BY {group} ORDER BY step ROWS UNBOUNDED PRECEDING))
             {}",
            self.spans(engine, &format!("{group}, cents")),
            Self::deltas(engine, form, &format!("{group}, "), &[Total::Sum("cents")]),
            dialect.each_step(
                ["a", "b"],
                &format!("{group}, n, total"),
                "(SELECT * FROM totals WHERE n > 0) t"
            ),
        )
    }

    /// The count and `other`'s sum of the pairs of one order that are in both windows at a step.
    pub fn joined_sweep(self, other: Self, engine: &Engine, form: Form) -> String {
        format!(
            "SELECT * FROM (WITH span AS (SELECT greatest(x.a, y.a) AS a, least(x.b, y.b) AS b, cents FROM ({}) x JOIN ({}) y
                 ON x.orderkey = y.orderkey AND greatest(x.a, y.a) < least(x.b, y.b)), {}) q WHERE n > 0",
            self.spans(engine, "orderkey"),
            other.spans(engine, "orderkey, cents"),
            self.running(engine, form, &[Total::Sum("cents")]),
        )
    }

    /// The greatest `value`, as `most`, by a sparse table: each span is two blocks whose length is a power of two.
    pub fn maximum(self, engine: &Engine, value: &str) -> String {
        let blocks = match engine.dialect() {
            Dialect::ClickHouse => {
                "sized AS (SELECT a, b, roundToExp2(toUInt16(b - a)) AS size, v FROM span WHERE a < b),
                 blocks AS (SELECT first, size, max(v) AS v FROM sized ARRAY JOIN [a, toUInt16(b - size)] AS first GROUP BY first, size)"
            }
            _ => {
                "sized AS (SELECT a, b, CAST(1 AS BIGINT) << CAST(floor(log2(b - a + 0.5)) AS BIGINT) AS size, v FROM span WHERE a < b),
                 blocks AS (SELECT coalesce(a, b - size) AS first, size, max(v) AS v FROM sized GROUP BY GROUPING SETS ((size, a), (size, b)))"
            }
        };
        format!(
            "WITH span AS ({}), {blocks} SELECT step, max(v) AS most FROM ({}) e GROUP BY step",
            self.spans(engine, &format!("{value} AS v")),
            engine.dialect().each_step(["first", "first + size"], "v", "blocks"),
        )
    }

    /// `count(DISTINCT cents)`: the spans of one value are trimmed until they do not overlap, and then swept.
    pub fn distinct(self, engine: &Engine, form: Form) -> String {
        let covered = match engine.dialect() {
            // Sorting each value's spans in an array beats its window functions. The greatest end so far is an
            // end plus how far it falls short, which `arrayCumSumNonNegative` gives from the differences.
            Dialect::ClickHouse => {
                "SELECT a, b, covered FROM (SELECT arraySort(groupArray(toUInt32(a) * 65536 + b)) AS packed FROM raw WHERE a < b GROUP BY cents)
                 ARRAY JOIN arrayMap(p -> toUInt16(bitShiftRight(p, 16)), packed) AS a, arrayMap(p -> toUInt16(p), packed) AS b,
                   arrayPushFront(arrayPopBack(arrayMap((p, short) -> toUInt16(toUInt16(p) + short), packed,
                     arrayCumSumNonNegative(arrayDifference(arrayMap(p -> -toInt32(toUInt16(p)), packed))))), toUInt16(0)) AS covered"
            }
            _ => {
                "SELECT a, b, max(b) OVER (PARTITION BY cents ORDER BY a, b DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS covered
                 FROM raw WHERE a < b"
            }
        };
        format!(
            "WITH raw AS ({}),
             span AS (SELECT greatest(a, coalesce(covered, 0)) AS a, b FROM ({covered}) e WHERE b > coalesce(covered, 0)), {}",
            self.spans(engine, "cents"),
            self.running(engine, form, &[]),
        )
    }
}

/// How a sweep adds up the rows that enter and those that leave.
#[derive(Clone, Copy)]
pub enum Form {
    /// Each row is made two.
    Union,
    GroupingSets,
}

impl Form {
    pub const BOTH: [Self; 2] = [Self::Union, Self::GroupingSets];
}
