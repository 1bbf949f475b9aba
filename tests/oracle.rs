//! Random tables and calls, and their answers by brute force. It shares no code with the product.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;
use fastrand::Rng;

use crate::common::context_with;

pub const OPEN: i64 = i64::MAX;
const PREFIXES: [&str; 2] = ["sys", "app"];
const MATCHES: [&str; 5] = ["at_end", "overlaps", "starts", "ends", "covers"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period {
    pub from: i64,
    pub to: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    /// System time, then application time.
    pub periods: [Period; 2],
    pub group: Option<&'static str>,
    pub value: Option<i64>,
}

pub struct Table {
    pub rows: Vec<Row>,
    pub axes: [bool; 2],
}

impl Table {
    pub fn bitemporal(rows: Vec<Row>) -> Self {
        Self { rows, axes: [true; 2] }
    }

    pub fn random(rng: &mut Rng) -> Self {
        let axes = rng
            .choice([[true, true], [true, true], [true, true], [true, false], [false, true]])
            .unwrap();
        let period = |rng: &mut Rng, exists: bool| {
            let from = rng.i64(-15..15);
            let to = if !exists || rng.u8(..4) == 0 { OPEN } else { from + rng.i64(0..12) };
            Period { from, to }
        };
        let rows = (0..rng.usize(1..120)).map(|_| Row {
            periods: axes.map(|exists| period(rng, exists)),
            group: rng
                .choice([None, Some("a"), Some("b"), Some("a much longer name"), Some("")])
                .unwrap(),
            value: (rng.u8(..6) > 0).then(|| rng.i64(-9..10)),
        });
        Self { rows: rows.collect(), axes }
    }

    /// An open end is written now as NULL and now as the greatest integer, or always in one way.
    pub fn batch(&self, rng: &mut Rng) -> RecordBatch {
        let integers = |values: Vec<Option<i64>>| Arc::new(Int64Array::from(values)) as ArrayRef;
        let mut columns = vec![
            (
                "g".to_owned(),
                Arc::new(self.rows.iter().map(|row| row.group).collect::<StringArray>())
                    as ArrayRef,
            ),
            ("v".to_owned(), integers(self.rows.iter().map(|row| row.value).collect())),
        ];
        for axis in (0..2).filter(|&axis| self.axes[axis]) {
            let sentinels = rng.u8(..3);
            let ends = self.rows.iter().map(|row| {
                Some(row.periods[axis].to).filter(|&to| to != OPEN || rng.u8(..2) < sentinels)
            });
            let starts = self.rows.iter().map(|row| Some(row.periods[axis].from));
            columns.push((format!("{}_from", PREFIXES[axis]), integers(starts.collect())));
            columns.push((format!("{}_to", PREFIXES[axis]), integers(ends.collect())));
        }
        RecordBatch::try_from_iter_with_nullable(
            columns.into_iter().map(|(name, values)| (name, values, true)),
        )
        .unwrap()
    }

    /// Indexes `batch` with small random sizes.
    pub fn index(&self, batch: RecordBatch, history: bool, rng: &mut Rng) -> BitemporalTable {
        let mut builder = BitemporalTable::builder(batch.schema())
            .key(["g", "v"])
            .history(history)
            .partition_rows(rng.choice([1, 5, 30, 200, 2000]).unwrap())
            .checkpoint_interval(rng.usize(1..8));
        if self.axes[0] {
            builder = builder.system_time("sys_from", "sys_to");
        }
        if self.axes[1] {
            builder = builder.application_time("app_from", "app_to");
        }
        let cut = rng.usize(..=batch.num_rows());
        builder.build([batch.slice(0, cut), batch.slice(cut, batch.num_rows() - cut)]).unwrap()
    }

    /// A context with small random batches, in which this table is `t`.
    pub fn register(&self, rng: &mut Rng) -> SessionContext {
        let config = SessionConfig::new().with_batch_size(rng.choice([1, 3, 16, 8192]).unwrap());
        let ctx = context_with(config.with_target_partitions(rng.usize(1..4)));
        ctx.register_table("t", Arc::new(self.index(self.batch(rng), true, rng))).unwrap();
        ctx
    }

    /// The arguments that name its periods, where it is read as a plain table.
    pub fn period_arguments(&self) -> String {
        let all = ["system_time => 'sys_from,sys_to'", "application_time => 'app_from,app_to'"];
        let present = all.into_iter().zip(self.axes).filter(|(_, exists)| *exists);
        present.map(|(argument, _)| argument).collect::<Vec<_>>().join(", ")
    }

    fn timed_rows(&self) -> impl Iterator<Item = (usize, &Row)> {
        self.rows
            .iter()
            .enumerate()
            .filter(|(_, row)| row.periods.iter().all(|period| period.from < period.to))
    }

    fn times(&self, axis: usize) -> Vec<i64> {
        let times =
            self.timed_rows().flat_map(|(_, row)| [row.periods[axis].from, row.periods[axis].to]);
        let mut times: Vec<_> = times.filter(|&time| time != OPEN).collect();
        times.sort_unstable();
        times
    }
}

enum AxisCall {
    Unmentioned,
    All,
    Sliding(Sliding),
}

struct Sliding {
    start: i64,
    gives_start: bool,
    range: i64,
    slide: i64,
    start_slide: i64,
    closed: &'static str,
    matches: Vec<&'static str>,
    until: Option<i64>,
}

impl Sliding {
    fn random(rng: &mut Rng, times: &[i64]) -> Self {
        let closed = rng.choice(["both", "left", "right"]).unwrap();
        let slide = rng.i64(-4..5);
        let start_slide = if rng.u8(..3) == 0 { rng.i64(-4..5) } else { slide };
        let is_backward = slide < 0 || (slide == 0 && start_slide < 0);
        let default_start =
            if is_backward { times.last() } else { times.first() }.filter(|_| rng.u8(..4) == 0);
        Self {
            start: default_start.copied().unwrap_or(rng.i64(-18..18)),
            gives_start: default_start.is_none(),
            range: rng.i64(i64::from(closed != "both")..9),
            slide,
            start_slide,
            closed,
            matches: (0..rng.choice([1, 1, 1, 2]).unwrap())
                .map(|_| rng.choice(MATCHES).unwrap())
                .collect(),
            until: (slide != 0 && rng.u8(..6) == 0).then(|| rng.i64(-25..30)),
        }
    }

    fn edges(&self, made: i64) -> [i64; 2] {
        [self.start + made * self.start_slide, self.start + self.range + made * self.slide]
    }

    fn instants(&self, made: i64) -> [i64; 2] {
        let [start, end] = self.edges(made);
        [start + i64::from(self.closed == "right"), end - i64::from(self.closed == "left")]
    }

    fn holds(&self, made: i64, Period { from, to }: Period) -> bool {
        let [first, last] = self.instants(made);
        first <= last
            && self.matches.iter().all(|&test| match test {
                "at_end" => from <= last && last < to,
                "overlaps" => from <= last && to > first,
                "starts" => first <= from && from <= last,
                "ends" => first <= to && to <= last,
                _ => from <= first && last < to,
            })
    }

    fn has_arrived(&self, made: i64, times: &[i64]) -> bool {
        let ([first, last], [earliest, .., latest]) = (self.instants(made), times) else {
            return times.first().is_none_or(|&only| self.has_arrived(made, &[only, only]));
        };
        match (self.start_slide.signum(), self.slide.signum()) {
            (0, 0) => true,
            (_, 1) => last >= *latest,
            (1, 0) => first >= *latest,
            (-1, _) => first <= *earliest,
            _ => last <= *earliest,
        }
    }
}

pub struct Call {
    axes: [AxisCall; 2],
    ratio: Option<[i64; 2]>,
    slides: Option<usize>,
    least_value: Option<i64>,
}

pub struct Step {
    /// The four window columns, as text.
    pub edges: Vec<String>,
    pub row_ids: Vec<usize>,
    /// The first and last instants of the window on each axis that has one.
    pub instants: [Option<[i64; 2]>; 2],
}

impl Call {
    pub fn random(rng: &mut Rng, table: &Table) -> Self {
        let axes = [0, 1].map(|axis| match rng.u8(..8) {
            _ if !table.axes[axis] => AxisCall::Unmentioned,
            0 => AxisCall::Unmentioned,
            1 => AxisCall::All,
            _ => AxisCall::Sliding(Sliding::random(rng, &table.times(axis))),
        });
        let turns = axes.each_ref().map(|axis| match axis {
            AxisCall::Sliding(s) if s.slide != 0 || s.start_slide != 0 => {
                rng.i64(i64::from(s.until.is_some())..4)
            }
            _ => 0,
        });
        Self {
            axes,
            ratio: (turns != [0, 0] && rng.bool()).then_some(turns),
            slides: rng.bool().then(|| rng.usize(..25)),
            least_value: (rng.u8(..4) == 0).then(|| rng.i64(-5..5)),
        }
    }

    /// The arguments, with the table first.
    pub fn sql(&self) -> String {
        let mut arguments = vec!["t".to_owned()];
        for (axis, p) in self.axes.iter().zip(PREFIXES) {
            match axis {
                AxisCall::Unmentioned => {}
                AxisCall::All => arguments.push(format!("{p}_match => 'all'")),
                AxisCall::Sliding(Sliding {
                    start,
                    gives_start,
                    range,
                    slide,
                    start_slide,
                    closed,
                    matches,
                    until,
                }) => {
                    let matches = matches.join(",");
                    arguments.push(format!("{p}_range => {range}, {p}_slide => {slide}, {p}_closed => '{closed}', {p}_match => '{matches}'"));
                    arguments.extend(gives_start.then(|| format!("{p}_start => {start}")));
                    arguments.extend(
                        (start_slide != slide).then(|| format!("{p}_start_slide => {start_slide}")),
                    );
                    arguments.extend(until.map(|until| format!("{p}_until => {until}")));
                }
            }
        }
        arguments.extend(
            self.ratio.map(|[system, application]| format!("ratio => '{system}:{application}'")),
        );
        arguments.extend(self.slides.map(|slides| format!("slides => {slides}")));
        arguments.extend(self.least_value.map(|least| format!("filter => v >= {least}")));
        arguments.join(", ")
    }

    fn sliding(&self) -> impl Iterator<Item = (usize, &Sliding)> {
        self.axes.iter().enumerate().filter_map(|(axis, call)| match call {
            AxisCall::Sliding(sliding) => Some((axis, sliding)),
            _ => None,
        })
    }

    pub fn steps(&self, table: &Table) -> Vec<Step> {
        let moves = match self.ratio {
            Some([system, application]) => {
                [vec![[1, 0]; system as usize], vec![[0, 1]; application as usize]].concat()
            }
            None => vec![[1, 1]],
        };
        let is_open_ended =
            self.slides.is_none() && self.sliding().all(|(_, sliding)| sliding.until.is_none());
        let (mut steps, mut made) = (Vec::new(), [0, 0]);
        for next in moves.into_iter().cycle() {
            let is_past = |(axis, s): (usize, &Sliding)| {
                s.until.is_some_and(|until| (s.edges(made[axis])[1] - until) * s.slide > 0)
            };
            if self.sliding().any(is_past) {
                break;
            }
            steps.push(self.step(table, made));
            let is_done = |(axis, s): (usize, &Sliding)| {
                self.ratio.is_some_and(|ratio| ratio[axis] == 0)
                    || s.has_arrived(made[axis], &table.times(axis))
            };
            if self.slides == Some(steps.len() - 1)
                || (is_open_ended && self.sliding().all(is_done))
            {
                break;
            }
            made = [made[0] + next[0], made[1] + next[1]];
        }
        steps
    }

    fn step(&self, table: &Table, made: [i64; 2]) -> Step {
        let holds = |row: &Row, axis: usize| match &self.axes[axis] {
            AxisCall::Unmentioned => axis == 1 || row.periods[axis].to == OPEN,
            AxisCall::All => true,
            AxisCall::Sliding(sliding) => sliding.holds(made[axis], row.periods[axis]),
        };
        let passes = |row: &Row| self.least_value.is_none_or(|least| row.value >= Some(least));
        let inside =
            table.timed_rows().filter(|(_, row)| holds(row, 0) && holds(row, 1) && passes(row));
        let edges = [0, 1].into_iter().flat_map(|axis| match &self.axes[axis] {
            AxisCall::Sliding(sliding) => sliding.edges(made[axis]).map(|edge| edge.to_string()),
            _ => ["NULL".to_owned(), "NULL".to_owned()],
        });
        let mut instants = [None; 2];
        self.sliding().for_each(|(axis, it)| instants[axis] = Some(it.instants(made[axis])));
        Step {
            instants,
            edges: edges.collect(),
            row_ids: inside.map(|(row_id, _)| row_id).collect(),
        }
    }
}
